"""Models from TOML case files."""

from flexcvx.io.case.reader import read_case

__all__ = ["read_case"]
