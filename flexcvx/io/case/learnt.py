"""A terminal value that a case takes from the policy of a cyclic case."""

from collections.abc import Callable
from pathlib import Path

from flexcvx.errors import InputError, located
from flexcvx.io.case.document import load_document
from flexcvx.io.case.tables import Table, check_keys, text
from flexcvx.model import Model, Policy
from flexcvx.units.learnt_value import LearntValue

LEARNT_KEYS = ("case", "policy", "relative")


def read_learnt_value(given: Table, folder: Path, read: Callable[[Path], Model]) -> LearntValue:
    check_keys("terminal", given, LEARNT_KEYS, LEARNT_KEYS[:2])
    case, policy = (folder / text(f"terminal.{key}", given[key]) for key in LEARNT_KEYS[:2])
    if not isinstance(relative := given.get("relative", False), bool):
        raise InputError("terminal.relative: write true or false")
    with located("terminal.case"):
        document = load_document(case)
        if document.get("cyclic") is not True or "terminal" in document:
            raise InputError(f"{case} must have cyclic = true, and no terminal of its own")
        model = read(case)
    with located("terminal.policy"):
        return Policy.load(policy, model).terminal_value(relative=relative)
