"""Reading a column of numbers, whichever marks they are written with."""

import re
from collections.abc import Collection

import numpy as np

from flexcvx.checks import Floats
from flexcvx.io.series.cells import NUMBER, Kind, StoredNumber, is_missing
from flexcvx.io.series.table import Column, Table
from flexcvx.notices import warn

_CODES = (-999, -999.9, -9999, -9999.9, -99999)
_GROUPING = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other} '_]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?"
    )
    for mark, other in _GROUPING.items()
}


def read_numbers(
    table: Table,
    column: Column,
    *,
    decimal: str | None,
    separator: str | None,
    missing: Collection[str | float] | None = None,
) -> Floats:
    """The column's numbers, with NaN for its missing ones. `missing` adds words and codes."""
    if missing:
        named = {word.casefold() for word in missing if isinstance(word, str)}
        column = column._replace(cells=["" if c.casefold() in named else c for c in column.cells])
    mark = decimal or _decimal_mark(table, column, separator)
    values = np.full(len(column.cells), np.nan)
    units = set()
    for row, cell in enumerate(column.cells):
        match = NUMBER.fullmatch(cell)
        if isinstance(cell, StoredNumber):
            values[row] = float(cell)
        elif match and _FORMS[mark].fullmatch(match["digits"]):
            values[row] = _value(match, mark)
            units.add(match["unit"])
        elif not is_missing(cell):
            problem = "is not a number; correct it, or list it in missing= if it marks a gap"
            if match:
                problem = f"is not a number with the decimal mark {mark!r}; correct it, or decimal="
            raise table.fault(row, f"{cell!r:.60} in column {column.name!r} {problem}")
        if len(units) > 1 and ("%" in units or len(units - {None}) > 1):
            raise table.fault(
                row,
                f"{cell!r} in column {column.name!r} differs in unit from those above; use one",
            )
    for row in np.flatnonzero(np.isinf(values))[:1].tolist():
        raise table.fault(row, f"{column.cells[row]!r:.60} is too large for a number; correct it")
    if missing is not None:
        values[np.isin(values, [code for code in missing if not isinstance(code, str)])] = np.nan
    elif (coded := np.isin(values, _CODES)).any() and not np.any(values[~coded] < -500):
        row = int(coded.argmax())
        warn(
            f"{table.where(row)}: {column.cells[row]!r} in column {column.name!r} was read as a "
            f"number; if it marks a gap, give missing=[{values[row]:g}], and if not, missing=[]"
        )
    return values


def _value(match: re.Match[str], mark: str) -> float:
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    value = float(digits + (match["exponent"] or ""))
    negative = match["sign"] == "-" or match["late_sign"] or match["minus"] or match["open"]
    return (-value if negative else value) / (100 if match["unit"] == "%" else 1)


def _possible_marks(column: Column) -> dict[str, int]:
    """For cells with a mark: the first row that needs '.', ',' or could have either ('.,')."""
    found: dict[str, int] = {}
    for row, cell in enumerate(column.cells):
        has_mark = ("." in cell or "," in cell) and not isinstance(cell, StoredNumber)
        if has_mark and (match := NUMBER.fullmatch(cell)):
            digits = match["digits"]
            marks = "".join(mark for mark, form in _FORMS.items() if form.fullmatch(digits))
            if len(marks) == 2 and (match["exponent"] or re.search(r"[ '_]", digits)):
                marks = "." if "." in digits else ","
            if marks:
                found.setdefault(marks, row)
    return found


def _decimal_mark(table: Table, column: Column, separator: str | None) -> str:
    found = _possible_marks(column)
    doubtful = found.pop(".,", None)
    if found or doubtful is None:
        return min(found, key=found.__getitem__, default=".")
    others = (other for other in table.columns if other.kind is Kind.NUMBER)
    elsewhere = {marks for other in others for marks in _possible_marks(other)} - {".,"}
    if len(elsewhere) == 1:
        return elsewhere.pop()
    cell = column.cells[doubtful]
    if separator == "," and "." in cell and not elsewhere:
        return "."
    mark = "." if "." in cell else ","
    raise table.fault(
        doubtful,
        f"the {mark!r} in {cell!r} (column {column.name!r}) could mark decimals or thousands; "
        f"give decimal={mark!r} for decimals, or decimal={_GROUPING[mark]!r} for thousands",
    )
