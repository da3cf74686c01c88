"""What the text of one cell looks like."""

import re
from enum import Enum
from functools import lru_cache
from typing import NamedTuple


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    STAMP = "stamp"
    TEXT = "text"


class StoredNumber(str):
    """A number that a workbook holds as one, so its decimal mark is not in doubt."""


_MISSING = re.compile(r"|-{1,3}|\.{1,3}|\?|#?n[/.]?[ae]\.?|nan|nat|null|none|missing|#nv", re.I)
# Elsewhere these are names and codes: ND is national demand too.
_MISSING_AMONG_VALUES = re.compile(
    r"[#<(\[]?(?:n ?[/.]? ?[abcdeprv]\.?|k\.? ?a\.?|s[/.][do]\.?|nil|void|undefined|unknown|invalid"
    r"|no ?(?:data|value)|not? (?:available|applicable|expected|published)|unavailable|empty|blank"
    r"|keine? (?:daten|wert|angabe)|fehlt|manquante?|(?:non |in)disponible|sin datos?|mangler|null"
    r"|saknas|puuttuu|brak|mq|mm?|x{1,3})[>)\]]?|\\N|[-*/_?]+",
    re.I,
)

NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?:[€$£] ?)?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,]|[ '_](?=\d{3}))*)(?P<exponent>[eE][-+]?\d+)?(?P<minus>-)?"
    r" ?(?P<unit>%|[€$£]|°[CF]|[kMG]?Wh?|EUR|USD|GBP|DKK|NOK|SEK|CHF|m/s)?(?(open)\))"
)

# How each month's name begins in English, German, French, Spanish, Italian, Dutch and Danish.
MONTHS = (
    *("jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "ma[yijg]|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "o[ckt]t", "nov"),
    "d[eé]c|dez|dic|des",
)
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-zû]*\.?"
COMPACT_DATE = r"(?:19|20)\d\d[01]\d[0-3]\d"
_DATE = (
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?[.日]?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}\.?|\d\d)"
    rf"|\d\d?(?:\.|st|nd|rd|th)?[- /]?{_MONTH}[- /,]*(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?"
    rf"|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}"
    rf"|{COMPACT_DATE}(?=[-T :_]\d|\d{{4,6}} ?[A-Z+])"
)
_CLOCK = (
    r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?|\d\d?h\d\d"
    r"|(?<=\d )\d\d?\.\d\d(?:\.\d\d)?|(?<=\d[-T :_])(?:\d\d(?:\d\d){0,2}|\d)"
    r"|(?<=^\d{8})\d{4}(?:\d\d)?"
)
_ZONE = (
    r"(?:UTC|GMT)? ?[-+]\d\d(?::?\d\d)?|(?:UTC|GMT) ?[-+]\d|Z|UTC|GMT|[A-Z]{1,3}T(?:/[A-Z]{3}T)?"
    r"|MES?Z|MSK|[A-Z]{4,}/[A-Z_]+|[ABX*]|(?:summer|winter|daylight|standard) ?time"
    r"|(?:sommer|winter)zeit"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?(?P<date>{_DATE})?"
    rf"(?:(?:T|,? (?:kl\.? |at |HE ?)?|_|(?<=\d):|(?<=\d{{8}})-)?(?P<clock>{_CLOCK})(?: Uhr)?)?"
    rf"(?: ?\(?(?P<zone>{_ZONE})\)?(?:(?<=\d) ?(?:[A-Z]{{3,4}}|\[[\w/]+\]|\([A-Z ]+\)))?)?",
    re.I,
)
_MARKED_HOUR = re.compile(r"(?<=\d)([AB])(:\d\d(?::\d\d)?)")  # 2A:00 and 2B:00
_INTERVAL = re.compile(
    r" - (?!\d\d?:[\d:]+$)|(?<=:\d\d) - |(?<=[A-Z)]) - | to | bis |/(?=\d{4}-\d\d-)"
    r"|(?<=:\d\d)-(?=\d\d\.\d\d\.\d{4}|\d{4}-\d\d-)|(?<=^\d\d:\d\d)-(?=\d\d:\d\d$)"
)
_KILO = re.compile(r"([kKM](?=W)|(?<![a-zA-Z])[kKmM][ _-])([wW][hH]?)(?![a-z])")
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


class Parts(NamedTuple):
    date: str
    clock: str
    zone: str  # or a mark that tells a doubled hour's passes apart
    end_date: str = ""
    end_clock: str = ""


def split_stamp(cell: str) -> Parts | None:
    """The parts of a stamp, or of an interval."""
    if "A:" in cell or "B:" in cell:
        cell = _MARKED_HOUR.sub(r"\2 \1", cell)
    parts = [
        _STAMP.fullmatch(part.replace(" - ", " ")) for part in _INTERVAL.split(cell, maxsplit=1)
    ]
    start, end = parts[0], parts[-1]
    if not (start and end and (start["date"] or start["clock"])):
        return None
    zone = (start["zone"] or end["zone"] or "").upper()
    until = ("", "") if end is start else (end["date"] or "", end["clock"] or "")
    return Parts(start["date"] or "", start["clock"] or "", zone, *until)


def words(name: str) -> str:
    """A column's name as lower-case words, however it was joined."""
    spaced = _KILO.sub(lambda unit: f" {unit[1][0]}{unit[2]} ".lower(), name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", spaced)
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()


def without_brackets(name: str) -> str:
    return re.sub(r"[\[(].*?[\])]", "", name)


def bare_words(name: str) -> str:
    """`words`, less any remark in brackets."""
    return words(without_brackets(name))


def is_missing(cell: str) -> bool:
    """Whether a cell among numbers or stamps says that there is none."""
    return bool(_MISSING.fullmatch(cell) or _MISSING_AMONG_VALUES.fullmatch(cell))


def is_interval(cell: str) -> bool:
    return bool(_INTERVAL.search(cell))


@lru_cache(maxsize=4096)  # each cell is judged several times while the table is found
def kind(cell: str) -> Kind:
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    number = NUMBER.fullmatch(cell)
    # 01.02.2023 and 20230201 0600 are made of a number's characters too.
    if (not number or cell.count(".") == 2 or cell[8:9] in (" ", "_")) and split_stamp(cell):
        return Kind.STAMP
    return Kind.NUMBER if number else Kind.TEXT
