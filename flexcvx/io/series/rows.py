"""From a file's bytes to rows of cells."""

import codecs
import csv
import datetime as dt
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.io.series.cells import Kind, StoredNumber, kind, tidy
from flexcvx.notices import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ONE_COLUMN = "\x1f"  # a separator that no file uses
_SAMPLE = 300  # the lines that decide the separator


class Row(NamedTuple):
    line: int
    cells: list[str]  # with no empty cell at the end


class Sheet(NamedTuple):
    rows: list[Row]
    separator: str | None


def load_rows(
    path: Path,
    *,
    separator: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Sheet:
    """The rows of a text file or of a workbook's sheet."""
    data = file_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return Sheet(_workbook_rows(path, data, sheet), None)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise InputError(f"{path}: is an .xls, packed or PDF file; save it as CSV or .xlsx")
    if sheet is not None:
        raise InputError(f"sheet: {path} is a text file and has no sheets; leave the option out")
    text = re.sub(r"\r*\n|[\r\x85\u2028]", "\n", decode(path, data, encoding)).rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: is not text; give a CSV or .xlsx file, or name its encoding=")
    if re.match(r'\s*(<[!?a-zA-Z][^>]*>\s*<|[{\[]\s*(\{\s*)?"[^"\n]*"\s*:)', text):
        form = "HTML or XML" if text.lstrip()[0] == "<" else "JSON"
        raise InputError(f"{path}: holds {form}, whatever its name; save its table as CSV or .xlsx")
    if declared := re.match(r'"?sep=(.)"?.*', text, re.I):
        separator, text = separator or declared[1], text[declared.end() :]
    try:
        separator = separator or _find_separator(path, text, decimal)
        return Sheet(_split(text, separator), separator)
    except csv.Error as error:
        raise InputError(f"{path}: {error}; look for a quotation mark left open") from None


def file_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path") from None


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown; give one like 'cp1252'") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    if encoding:
        raise InputError(f"{path}, line {line}: is not {encoding} text; check encoding=")
    guess = "cp1252"
    salvaged = data.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\0-\x7f]", salvaged)) > 3 * salvaged.count("\ufffd"):
        guess = "utf-8"  # with a stray byte or two
    # Western text has its accents one or two at a time; other scripts fill whole words.
    elif re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data).best()
        guess = best.encoding if best else guess
    if b"\0" not in data:
        warn(
            f"{path}, line {line}: is not valid UTF-8, and was read as {guess}; if names look "
            "wrong, give encoding="
        )
    return data.decode(guess, errors="replace")


def _row(line: int, cells: list[str]) -> Row:
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        if any(cell.count("\n") > 1 and re.search(r"\n\d.*\n", cell) for cell in cells):
            raise csv.Error(f"a cell in line {line} runs on through the rows below")
        rows.append(_row(line, [tidy(cell) for cell in cells]))
        line = reader.line_num + 1
    return rows


def _find_separator(path: Path, text: str, decimal: str | None) -> str:
    """The separator that leaves the least text that is neither a number nor a stamp."""
    lines = text.split("\n", _SAMPLE)[:_SAMPLE]
    sample = "\n".join("" if re.match(r"#.* ", line) else line for line in lines)
    sample = sample if re.search(r"\d", sample) else "\n".join(lines)
    splits: dict[str, list[Row]] = {}
    unread: dict[str, tuple[int, int]] = {}
    for separator in ("\t", ";", ",", "|", _ONE_COLUMN, " "):
        if separator == " " and min(unread.values())[0] < 0:
            break
        if separator != _ONE_COLUMN and separator not in sample:
            continue
        splits[separator] = _split(sample, separator)
        rows = [row.cells for row in splits[separator] if re.search(r"\d", "".join(row.cells))]
        stray = [sum(_letters(cell) for cell in cells if kind(cell) is Kind.TEXT) for cells in rows]
        with_values = sum(_has_value(cells) for cells in rows)
        if separator == _ONE_COLUMN:  # 2024-01-31 12 is more likely a date and its value
            with_values = sum(kind(cells[0]) is Kind.NUMBER for cells in rows)
        if separator == " " and with_values < 2:  # a number among the words of one line
            continue
        # The median, so that titles and footers have no say.
        median = sorted(stray)[(len(stray) - 1) // 2] if stray else 0
        unread[separator] = (-(3 * with_values > len(rows)), median)
    best = min(unread, key=unread.__getitem__)
    if best == "," and unread[best] == unread.get(_ONE_COLUMN):
        return _comma_or_one_column(path, splits[","], splits[_ONE_COLUMN], decimal)
    return best


def _letters(cell: str) -> int:
    return sum(map(str.isalnum, cell))


def _has_value(cells: list[str]) -> bool:
    return any(kind(cell) in (Kind.NUMBER, Kind.STAMP) for cell in cells)


def _comma_or_one_column(
    path: Path, split: list[Row], whole: list[Row], decimal: str | None
) -> str:
    """Whether lines like 1,5 hold two numbers or one."""
    values = [row for row in whole if row.cells and kind(row.cells[0]) is Kind.NUMBER]
    if not values:
        return ","
    by_line = {row.line: row.cells for row in split}
    fields = [by_line.get(row.line, []) for row in values]
    if decimal == "," or max(map(len, fields)) == 1:
        return "," if all(row.cells[0].endswith(",") for row in values) else _ONE_COLUMN
    if any(not re.fullmatch(r"[^,]*(,[^,.]+|(,\d{3})*(\.\d*)?)", row.cells[0]) for row in values):
        return ","
    above = [row for row in whole if row.line < values[0].line and row.cells]
    if above and len(by_line.get(above[-1].line, [])) == 1:
        return _ONE_COLUMN
    if above and ", " not in above[-1].cells[0]:
        return ","
    if any(re.fullmatch(r"[^,]*(,0\d+)?", row.cells[0]) for row in values):
        return _ONE_COLUMN
    if decimal == ".":
        return ","
    raise InputError(
        f"{path}, line {values[0].line}: {values[0].cells[0]!r} could be one number or two "
        "columns; give decimal=',' for one number, or separator=',' for two columns"
    )


def _workbook_rows(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{path}: is not a readable .xlsx workbook ({error}); unpack it, or save it as CSV"
        ) from None
    sheets = {
        page.title: [
            _row(line, [_cell_text(value) for value in values])
            for line, values in enumerate(page.iter_rows(values_only=True), start=1)
        ]
        for page in book.worksheets
    }
    if sheet is not None:
        for title, rows in sheets.items():
            if title.strip().casefold() == sheet.strip().casefold():
                return rows
        raise checks.unknown("sheet", "sheet", sheet, sheets)
    filled = [name for name, rows in sheets.items() if sum(_has_value(r.cells) for r in rows) > 1]
    if len(filled) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, filled))} all hold data; name one with sheet="
        )
    return sheets[filled[0]] if filled else next(iter(sheets.values()), [])


def _cell_text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, dt.datetime):  # held as a fraction of a day, so often a hair off
        return (value + dt.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else tidy(str(value))
