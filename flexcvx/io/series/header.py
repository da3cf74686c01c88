"""The columns' names, from one row or from several."""

import re
from typing import NamedTuple

from flexcvx.io.series.cells import Kind, kind
from flexcvx.io.series.rows import Row

_MEASURE = (
    r"[kKMGT]?(?:Wh?|Wp|WH|VArh?|VA|J)|[kM]?V|°[CF]?|%|[hk]Pa|mbar|[ck]?m[23²³]?|mm|[€$£]"
    r"|EUR|USD|GBP|DKK|NOK|SEK|CHF|PLN|AUD|(?i:deg(?:rees?)? ?[CF]?|[kmg]wh?)"
)
_UNIT = re.compile(
    rf"|-|[\[(].*[\])]|(?:in )?(?:{_MEASURE})|\S+ ?/ ?(?:[kM]Wh?|m\^?[23²³]|[sh])|UTC|CES?T"
    r"|(?i:(?:units?|einheit|unité):?|[dmyjt]{2,4}[-./].*|hh:mm.*)"
)
# Words that describe a column only in a row below its name.
_TYPE = re.compile(
    r"(?i:string|number|date|text|float|int(eger)?|min|sec|[hs])|HE|TS|RN|[ACFK]"
    r"|yr|mo|dy|hr|mn|degT|n?mi|ft"
)


class Name(NamedTuple):
    whole: str
    parts: tuple[str, ...] = ()
    unit: str = ""


def is_comment(row: Row) -> bool:
    return bool(re.match(r"#(?![A-Z/0]+[!?]?$|#+$)|//|```", row.cells[0])) and row.cells[0] != "#"


def is_units(row: Row, above: Row | None = None) -> bool:
    units = [cell for cell in row.cells if _UNIT.fullmatch(cell)]
    if len(units) == len(row.cells) or ("-" in units and 2 * len(units) >= len(row.cells)):
        return True
    if above is None or above.line + 1 != row.line or len(above.cells) < len(row.cells):
        return False
    return any(units) and all(
        _UNIT.fullmatch(cell) or (name and (cell == name or _TYPE.fullmatch(cell)))
        for cell, name in zip(row.cells, above.cells, strict=False)
    )


def find_header(preamble: list[Row], kinds: list[Kind]) -> list[Name]:
    """The last row above the data that is not one of units, and what it needs of its neighbours."""
    wide = [row for row in preamble if len(row.cells) >= min(len(kinds), 2)]
    wide = [row for row in wide if not is_comment(row)] or [
        Row(row.line, [row.cells[0].lstrip("# "), *row.cells[1:]])
        for row in wide
        if len(row.cells) == len(kinds) and row.cells[0][0] == "#"
    ]
    named = [r for r, above in zip(wide, [None, *wide], strict=False) if not is_units(r, above)]
    full = [row for row in named or wide if len(row.cells) >= len(kinds)] or named or wide
    if not full or 3 * len(full[-1].cells) <= len(kinds):  # so short a row is a title
        return []
    main, by_line = full[-1], {row.line: row.cells for row in wide}
    rows, line = [main.cells], main.line - 1
    while line in by_line and _completes(by_line[line], rows):
        rows.insert(0, _spread(by_line[line], rows[0]))
        line -= 1
    below = by_line.get(main.line + 1, [])
    if below and (_has_doubles(rows) or len(below) > len(main.cells)):
        rows = [*rows[:-1], _spread(main.cells, below), below]
    names = _stacked(rows)
    # A name left open may stand in any row below, as the time's does in a table from pandas.
    for row in (row for row in preamble if row.line > main.line and not is_comment(row)):
        for place, cell in enumerate(row.cells[: len(names)]):
            names[place] = names[place] or ((cell,) if cell else ())
    units = [cell if _UNIT.fullmatch(cell) or _TYPE.fullmatch(cell) else "" for cell in below]
    return [
        Name(_joined(parts), parts if len(parts) > 1 else (), unit)
        for parts, unit in zip(names, units + [""] * len(names), strict=False)
    ]


def _completes(upper: list[str], rows: list[list[str]]) -> bool:
    """Whether the names so far need the row above them."""
    if _has_doubles(rows):
        return True
    names = _stacked(rows)
    fills = any(cell and not name for cell, name in zip(upper, names, strict=False))
    return fills and len(upper) == len(names) and all(kind(c) is Kind.TEXT for c in upper if c)


def _spread(upper: list[str], lower: list[str]) -> list[str]:
    """A merged cell is saved in its first column only."""
    first, *others = upper + [""] * (len(lower) - len(upper))
    for place in range(1, len(others)):
        others[place] = others[place] or others[place - 1]
    return [first, *others]


def _stacked(rows: list[list[str]]) -> list[tuple[str, ...]]:
    places = range(max(map(len, rows)))
    return [
        tuple(dict.fromkeys(row[place] for row in rows if place < len(row) and row[place]))
        for place in places
    ]


def _has_doubles(rows: list[list[str]]) -> bool:
    names = [name for name in _stacked(rows) if name]
    return len(set(names)) < len(names)


def _joined(parts: tuple[str, ...]) -> str:
    if len(parts) > 1 and _UNIT.fullmatch(parts[-1]) and parts[-1][0] not in "[(":
        return f"{' '.join(parts[:-1])} [{parts[-1]}]"
    return " ".join(parts)
