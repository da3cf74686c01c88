"""`flexcvx init`."""

import shlex
from importlib.resources import files
from pathlib import Path

import click

from flexcvx import startup
from flexcvx.cli import options
from flexcvx.cli.output import say
from flexcvx.errors import InputError


@click.command()
@click.argument("path", metavar="[FILE]", type=options.PATH, default="case.toml")
def init(path: Path) -> None:
    """Write a commented case to start from, by default case.toml. It never overwrites."""
    startup.finish()
    starter = files(__package__).joinpath("starter.toml").read_bytes()
    if path.is_dir():
        path /= "case.toml"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(starter)
    except OSError as error:
        fault = "exists already" if path.exists() else f"cannot be written ({error.strerror})"
        raise InputError(f"{path}: {fault}; give another name") from None
    say(f"Wrote {path}. Solve it with: flexcvx solve {shlex.quote(str(path))}")
