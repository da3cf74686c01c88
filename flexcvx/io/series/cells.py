"""What the text of one cell looks like."""

import re
from enum import Enum


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    STAMP = "stamp"
    TEXT = "text"


class StoredNumber(str):
    """A number that a workbook holds as one, so its decimal mark is not in doubt."""


_MISSING = re.compile(r"|-{1,3}|\.{1,3}|\?|#?n[/.]?[ae]\.?|nan|nat|null|none|missing|#nv", re.I)

NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?:[€$£] ?)?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,]|[ '_](?=\d{3}))*)(?P<exponent>[eE][-+]?\d+)?(?P<minus>-)?"
    r" ?(?P<unit>%|[€$£]|°[CF]|[kMG]?Wh?|EUR|USD|GBP|DKK|NOK|SEK|CHF|m/s)?(?(open)\))"
)

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)"
    rf"|\d\d?(?:\.|st|nd|rd|th)?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
    rf"|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}|\d{{8}}(?=T| \d\d:)"
)
_CLOCK = (
    r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?"
    r"|(?<=T)\d\d(?:\d\d){0,2}|(?<=\d )\d\d?\.\d\d(?:\.\d\d)?"
)
_ZONE = (
    r"(?:UTC|GMT)? ?[-+]\d\d(?::?\d\d)?|(?:UTC|GMT) ?[-+]\d|Z|UTC|GMT|[A-Z]{1,3}T(?:/[A-Z]{3}T)?"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?(?P<date>{_DATE})?(?:(?:T|,? |_)?"
    rf"(?P<clock>{_CLOCK}))?(?: ?\(?(?P<zone>{_ZONE})\)?)?",
    re.I,
)
_INTERVAL = re.compile(r" - | to |/(?=\d{4}-\d\d-)|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)")
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'"}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(0xFF01 + offset): chr(0x21 + offset) for offset in range(94)}  # full-width forms
)


def tidy(cell: str) -> str:
    """`cell` without padding, lookalike characters, or a spreadsheet's guards around a value."""
    cell = " ".join((cell if cell.isascii() else cell.translate(_LOOKALIKES)).split())
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def split_stamp(cell: str) -> tuple[str, str, str] | None:
    """The date, clock time and zone of a stamp, or of the start of an interval."""
    parts = [_STAMP.fullmatch(part) for part in _INTERVAL.split(cell, maxsplit=1)]
    start, end = parts[0], parts[-1]
    if not (start and end and (start["date"] or start["clock"])):
        return None
    return start["date"] or "", start["clock"] or "", (start["zone"] or end["zone"] or "").upper()


def is_interval(cell: str) -> bool:
    return bool(_INTERVAL.search(cell))


def kind(cell: str) -> Kind:
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    number = NUMBER.fullmatch(cell)
    # 01.02.2023 is made of a number's characters too.
    if (not number or cell.count(".") == 2) and split_stamp(cell):
        return Kind.STAMP
    return Kind.NUMBER if number else Kind.TEXT
