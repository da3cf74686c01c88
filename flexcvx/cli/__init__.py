"""The command line: arguments, progress and exit status.

Help must be instant, so these files import the rest of the package only inside their functions.
"""

from flexcvx.cli.group import main

__all__ = ["main"]
