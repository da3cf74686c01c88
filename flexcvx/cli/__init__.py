"""The command line: arguments, progress and exit status."""

from flexcvx.cli.group import main

__all__ = ["main"]
