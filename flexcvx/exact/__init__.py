"""The exact method: the whole scenario tree as one conic program."""

from flexcvx.exact.extensive import ExtensiveForm, extensive_form
from flexcvx.exact.method import solve
from flexcvx.exact.solvers import Unsolved

__all__ = ["ExtensiveForm", "Unsolved", "extensive_form", "solve"]
