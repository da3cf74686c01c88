"""Where the studies find the case files."""

from pathlib import Path


def case_path(name: str) -> Path:
    """A case from scenarios/, which lies beside this package, and in a wheel inside it."""
    package = Path(__file__).resolve().parent
    home = package if (package / "scenarios").is_dir() else package.parent
    return home / "scenarios" / f"{name}.toml"
