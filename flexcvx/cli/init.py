"""`flexcvx init`."""

import shlex
from importlib.resources import files
from pathlib import Path

import click

from flexcvx import startup
from flexcvx.cli import options
from flexcvx.cli.output import say
from flexcvx.errors import InputError

# A template is NAME.toml, and any tables NAME-*.csv that it reads.
_FILES = {file.name: file for file in files(__package__).joinpath("templates").iterdir()}
_TEMPLATES = sorted(name.removesuffix(".toml") for name in _FILES if name.endswith(".toml"))


@click.command()
@click.argument("path", metavar="[FILE]", type=options.PATH, default="case.toml")
@click.option(
    "--template",
    type=click.Choice(_TEMPLATES),
    default="basic",
    show_default=True,
    help="The kind of site. Any table that it reads is written beside it.",
)
def init(path: Path, template: str) -> None:
    """Write a commented case to start from, by default case.toml. It never overwrites."""
    startup.finish()
    if path.is_dir():
        path /= "case.toml"
    contents = {path: _FILES[f"{template}.toml"].read_bytes()}
    for name in (name for name in _FILES if name.startswith(f"{template}-")):
        table, content = path.parent / name, _FILES[name].read_bytes()
        if table == path:
            raise InputError(f"{path}: is the name of the template's table; give another name")
        if not _holds(table, content):
            contents[table] = content
    _write_new(contents)
    written = ", ".join(map(str, contents))
    say(f"Wrote {written}. Solve it with: flexcvx solve {shlex.quote(str(path))}")


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False


def _write_new(contents: dict[Path, bytes]) -> None:
    """Write every file, or none."""
    made: list[Path] = []
    for path, content in contents.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                made.append(path)
                file.write(content)
        except OSError as error:
            remedy = "choose another folder" if made else "give another name"
            for own in made:
                own.unlink()
            fault = "exists already" if path.exists() else f"cannot be written ({error.strerror})"
            raise InputError(f"{path}: {fault}; {remedy}") from None
