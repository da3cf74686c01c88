"""`flexcvx export`."""

from pathlib import Path

import click

import flexcvx as fx
from flexcvx.cli import options
from flexcvx.cli.input_file import require_toml
from flexcvx.cli.output import say
from flexcvx.errors import InputError
from flexcvx.files import check_writable


@click.command(cls=options.Command)
@options.case
@click.argument("target", metavar="FILE.sof.json", type=options.PATH)
def export(path: Path, target: Path) -> None:
    """Write a case in StochOptFormat, which SDDP.jl reads. End the name in .gz to pack it."""
    require_toml(path)
    if not target.name.endswith((".sof.json", ".sof.json.gz")):
        raise InputError(f"{target}: give a name that ends in .sof.json or .sof.json.gz")
    check_writable(str(target), target)
    fx.write_sof(fx.read_case(path), target)
    say(f"Wrote {target}")
