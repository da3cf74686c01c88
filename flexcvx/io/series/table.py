"""Finding the table among a file's titles, units, comments and footers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.series.cells import Kind, is_missing, kind, without_brackets
from flexcvx.io.series.header import Name, find_header, is_comment, is_units
from flexcvx.io.series.rows import Row
from flexcvx.notices import warn

_SUMMARY = re.compile(r"(grand )?total|summe|sum|gesamt|mean|average|min|max", re.I)
_HOURS = [str(hour) for hour in range(1, 24)]
_SAMPLE = 500  # the rows that decide what each column holds


class Column(NamedTuple):
    name: str
    cells: list[str]
    kind: Kind  # what most of its cells hold
    parts: tuple[str, ...] = ()  # of a name that was written over several rows
    unit: str = ""  # from a row of units


@dataclass(frozen=True)
class Table:
    path: Path
    columns: list[Column]
    lines: list[int]
    preamble: list[Row]  # the rows above the data
    noun: str = "line"

    def where(self, row: int) -> str:
        return f"{self.path}, {self.noun} {self.lines[row]}"

    def fault(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.where(row)}: {problem}")

    def find(self, name: str) -> Column:
        """The column of that name, whatever its letter case, spacing or unit in brackets."""
        for found in (
            [c for c in self.columns if c.name == name],
            [c for c in self.columns if _loose(c.name) == _loose(name)],
            [c for c in self.columns if _loose(without_brackets(c.name)) == _loose(name)],
            [c for c in self.columns if _loose(name) in map(_loose, c.parts)],
        ):
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(
                    f"{self.path}: {len(found)} columns answer to {name!r} ({listed(found)}); "
                    "give the exact name, and each column a name of its own"
                )
        raise checks.unknown(str(self.path), "column", name, (c.name for c in self.columns))

    def take(self, rows: Sequence[int]) -> "Table":
        columns = [c._replace(cells=[c.cells[row] for row in rows]) for c in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def matching(self, where: Mapping[str, object]) -> "Table":
        """Only the rows that hold the given values in the named columns."""
        table = self
        for name, value in where.items():
            column = table.find(name)
            same = {cell for cell in set(column.cells) if _loose(cell) == _loose(str(value))}
            if not same:
                field = f"{self.path}, column {column.name!r}"
                raise checks.unknown(field, "value", value, set(column.cells))
            table = table.take([row for row, cell in enumerate(column.cells) if cell in same])
        return table


def listed(columns: Iterable[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns)


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold()


def find_table(path: Path, rows: list[Row]) -> Table:
    filled = [row for row in rows if row.cells]
    content = [row for row in filled if not is_comment(row)]
    if sum(bool(re.fullmatch(r"#\d+", row.cells[0])) for row in filled) >= max(len(content), 2):
        content = [row for row in filled if not is_comment(row) or row.cells[0][1:].isdigit()]
    kinds = _column_kinds(content)
    start = _first_data_row(content, kinds)
    if start is None:
        raise InputError(f"{path}: holds no rows of numbers; check the file, or give separator=")
    preamble = [row for row in filled if row.line < content[start].line]
    header, repeated = find_header(preamble, kinds), [row.cells for row in preamble]
    body = [row for row in content[start:] if row.cells not in repeated or _is_data(row, kinds)]
    while len(body) > 1 and _is_footer(body[-1], kinds):
        line, cells = body.pop()
        if not _SUMMARY.fullmatch(cells[0].rstrip(":")) and (len(cells) > 1 or len(kinds) == 1):
            warn(f"{path}, line {line}: {' '.join(cells)!r:.60} was left out as a footer")
    width = max(len(row.cells) for row in body)
    if len(body) > 1 and not body[0].cells[0] and body[0].cells[1:24] == _HOURS:
        raise InputError(
            f"{path}, line {body[0].line}: the hours run across the columns; transpose the table, "
            "so that each time has a row"
        )
    for row in body if header else ():
        if any(kind(cell) is Kind.NUMBER for cell in row.cells[len(header) :]):
            raise InputError(
                f"{path}, line {row.line}: has {len(row.cells)} cells, but the header has "
                f"{len(header)}; name every column, quote numbers that hold the separator, or "
                "give separator="
            )
    if width == 1 and kinds[0] is Kind.NUMBER:
        _check_lone_header(path, preamble, body[0])
        body = _with_blank_lines(body, rows)
    columns = []
    for place in range(max(width, len(header))):
        cells = [row.cells[place] if place < len(row.cells) else "" for row in body]
        name, parts, unit = header[place] if place < len(header) else Name("")
        if name or any(cells):
            name = name or f"column_{place + 1}"
            columns.append(Column(name, cells, usual_kind(cells), parts, unit))
    return Table(path, columns, [row.line for row in body], preamble)


def usual_kind(cells: list[str]) -> Kind:
    present = [cell for cell in cells if cell]
    counts = Counter(map(kind, present[:: len(present) // _SAMPLE + 1]))
    if set(counts) == {Kind.MISSING}:
        counts = Counter(map(kind, set(present)))
    best = max((Kind.STAMP, Kind.NUMBER, Kind.TEXT), key=counts.__getitem__)
    return best if counts[best] else Kind.MISSING


def _column_kinds(rows: list[Row]) -> list[Kind]:
    """What each column holds, judged by the rows of the commonest shape."""
    shapes = Counter(tuple(map(kind, row.cells)) for row in rows[:_SAMPLE])
    valued = [shape for shape in reversed(shapes) if {Kind.NUMBER, Kind.STAMP} & set(shape)]
    return list(max(valued, key=lambda shape: (shapes[shape], Kind.STAMP in shape), default=()))


def _kinds_at(row: Row, kinds: list[Kind], wanted: Kind) -> list[Kind]:
    """What `row` holds in the columns that usually hold `wanted`."""
    cells = row.cells + [""] * len(kinds)
    return [kind(cell) for cell, usual in zip(cells, kinds, strict=False) if usual is wanted]


def _is_data(row: Row, kinds: list[Kind]) -> bool:
    key = Kind.STAMP if Kind.STAMP in kinds else Kind.NUMBER
    return key in _kinds_at(row, kinds, key)


def _is_names(row: Row, kinds: list[Kind]) -> bool:
    found = _kinds_at(row, kinds, Kind.STAMP) + _kinds_at(row, kinds, Kind.NUMBER)
    return len(found) > 1 and set(found) == {Kind.TEXT}


def _first_data_row(rows: list[Row], kinds: list[Kind]) -> int | None:
    for start, row in enumerate(rows):
        if not _is_data(row, kinds):
            continue
        is_typical = list(map(kind, row.cells)) == kinds
        if not is_typical and _is_title(row, rows[:start], rows[start + 1 :][:20], kinds):
            continue
        while start and _is_damaged_data(rows[start - 1], kinds, rows[: start - 1]):
            start -= 1
        return start
    return None


def _is_title(row: Row, above: list[Row], below: list[Row], kinds: list[Kind]) -> bool:
    """Whether a row that holds a date or a number comes before the table's own header."""
    earlier, later = ([r.cells for r in rows if _is_names(r, kinds)] for rows in (above, below))
    if not later:
        return False
    # A site's details may be a small table of their own.
    is_apart = later[0] not in earlier and len(later[0]) == len(kinds) != len(row.cells)
    return is_apart or not earlier or Kind.NUMBER not in _kinds_at(row, kinds, Kind.NUMBER)


def _is_damaged_data(row: Row, kinds: list[Kind], above: list[Row]) -> bool:
    """Whether a row just above the sound ones is data, and must not pass for a header."""
    is_named = bool(above) and len(above[-1].cells) == len(row.cells)
    if all(is_missing(cell) if is_named else kind(cell) is Kind.MISSING for cell in row.cells):
        return Kind.STAMP not in kinds  # with no stamp, dashes stand for units
    if len(kinds) == 1:
        return bool(re.fullmatch(r"[-+#<>~]?\d\S*|#\S+|-?inf|\S+ -?\d+[.,]\d+", row.cells[0]))
    numbers = _kinds_at(row, kinds, Kind.NUMBER)
    has_names = any(_is_names(other, kinds) for other in above)
    return set(numbers) == {Kind.NUMBER} and (has_names or row.cells[0][:1].isdigit())


def _check_lone_header(path: Path, preamble: list[Row], first: Row) -> None:
    """Above a lone column, a title looks the same as a name over a lost first value."""
    above = [row for row in preamble if not is_comment(row) and not is_units(row)]
    is_stacked = len(above) > 1 and above[-2].line + 1 == above[-1].line
    if is_stacked or (preamble[-1].line if preamble else 0) + 1 < first.line:
        warn(
            f"{path}: the values were read from line {first.line} on; if line {first.line - 1} "
            "should hold one, correct it"
        )


def _is_footer(row: Row, kinds: list[Kind]) -> bool:
    first = next(cell for cell in row.cells if cell)
    if kind(first) is not Kind.TEXT or first[0].isdigit():
        return False
    if len(row.cells) == len(kinds) and all(map(is_missing, row.cells)):
        return False
    if _SUMMARY.fullmatch(first.rstrip(":")):
        return True
    if Kind.STAMP in kinds:
        return Kind.STAMP not in _kinds_at(row, kinds, Kind.STAMP)
    if 3 * len(row.cells) <= len(kinds) and kinds[0] is Kind.TEXT:  # such as a count of rows
        return True
    # In a lone column, one word is more likely a mistyped value than a note.
    is_note = len(kinds) > 1 or " " in first
    return is_note and Kind.NUMBER not in _kinds_at(row, kinds, Kind.NUMBER)


def _with_blank_lines(body: list[Row], rows: list[Row]) -> list[Row]:
    """In a lone column an empty cell is a blank line; dropping it would shift the rest."""
    lines = range(body[0].line, body[-1].line + 1)
    if len(body) > 2 and [row.line for row in body] == list(lines[::2]):  # double spacing
        return body
    return sorted(body + [row for row in rows if not row.cells and row.line in lines])
