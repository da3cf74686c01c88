"""The one reader of time series and profiles."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcvx.errors import InputError
from flexcvx.io.series import gaps, zones
from flexcvx.io.series.cells import Kind, is_missing, kind
from flexcvx.io.series.lengths import on_finest_step
from flexcvx.io.series.numbers import read_numbers
from flexcvx.io.series.options import Options
from flexcvx.io.series.repeats import rows_in_order
from flexcvx.io.series.rows import load_rows
from flexcvx.io.series.stamps import interval_starts
from flexcvx.io.series.table import Column, Table, find_table, listed
from flexcvx.io.series.times import find_stamps

FilePath = str | os.PathLike[str]
# From the columns that hold numbers, the chosen ones by the names that they are to have.
Picker = Callable[[Table, list[Column]], dict[str, Column]]


def read_series(
    path: FilePath,
    columns: str | Sequence[str] | None = None,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_column: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    step_hours: float | None = None,
    fill: str | float | None = None,
    where: Mapping[str, str | int] | None = None,
    missing: Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """The numbers in a CSV or xlsx file, by the start of each interval, oldest first.

    A file with no dates keeps its order, on a RangeIndex. What the file leaves in doubt is refused,
    with the option that settles it. Gaps give a warning.

    Args:
        path: The file.
        columns: The columns to read. They are found in any letter case, and come back as you spelt
            them.
        separator: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: The file's encoding, such as "cp1251".
        sheet: The name of the sheet, in an xlsx file.
        time_column: The name of the column with the dates. "" takes the rows in their order.
        day_first: Whether 01/02/2024 is the first of February.
        timezone: The zone of the result, and of the stamps if the file names none.
        stamps: Whether a stamp is the "start" or the "end" of its interval, or lies "inside" it.
        step_hours: Resample to this step by the mean. An incomplete interval is a gap.
        fill: Fill gaps, by "linear", "previous" or a number.
        where: Keep only the rows with these values, as in {"Area": "DK1"}.
        missing: More words or numbers that mark a gap.
    """
    options = Options(
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        time_column=time_column,
        day_first=day_first,
        timezone=timezone,
        stamps=stamps,
        step_hours=step_hours,
        fill=fill,
        where=where,
        missing=missing,
    )
    frame = read_frame(path, _every if columns is None else _named(columns), options)
    gaps.report_gaps(path, frame)
    return frame


def read_column(path: FilePath, column: str | None = None, **options: Any) -> pd.Series:
    """One column of `read_series`. The name may be left out if the file has only one."""
    pick = _only if column is None else _named([column])
    frame = read_frame(path, pick, Options.checked(options))
    gaps.report_gaps(path, frame)
    return frame.iloc[:, 0]


def _every(table: Table, numeric: list[Column]) -> dict[str, Column]:
    return {c.name: table.find(c.name) for c in numeric}  # which refuses a doubled name


def _only(table: Table, numeric: list[Column]) -> dict[str, Column]:
    filled = [column for column in numeric if column.kind is not Kind.MISSING]
    if len(filled) > 1:
        raise InputError(f"{table.path}: has the columns {listed(filled)}; name one with column=")
    return {column.name: column for column in filled}


def _named(columns: str | Sequence[str]) -> Picker:
    names = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"columns: expected a name or a list of names, but got {columns!r:.80}")
    return lambda table, _: {name: filled_column(table, name) for name in map(str, names)}


def filled_column(table: Table, name: str) -> Column:
    column = table.find(name)
    if all(map(is_missing, column.cells)):
        raise InputError(f"{table.path}: column {column.name!r} has no values; choose another")
    return column


def load_table(path: Path, options: Options) -> tuple[Table, str | None]:
    """The table in a text file or a workbook, and its separator."""
    rows, separator = load_rows(
        path,
        separator=options.separator,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )
    return find_table(path, rows), separator


def checked_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the path of a file, but got {path!r:.80}")
    return Path(path)


def read_frame(path: FilePath, pick: Picker, options: Options) -> pd.DataFrame:
    """The columns that `pick` chooses, with no report of gaps."""
    table, separator = load_table(checked_path(path), options)
    table = table.matching(options.where or {})
    zone = None if options.timezone is None else zones.named_zone(options.timezone)
    found, others = find_stamps(table, options, zone)
    numeric = [column for column in others if _holds_numbers(column)]
    if all(column.kind is Kind.MISSING for column in numeric):
        raise table.fault(
            0,
            f"found no column of numbers in {[column.cells[0] for column in table.columns]!r:.100}"
            "; check the file, or give separator=",
        )
    form = {"decimal": options.decimal, "separator": separator}
    frame = pd.DataFrame(
        {
            name: read_numbers(table, column, missing=options.missing, **form)
            for name, column in pick(table, numeric).items()
        }
    )
    if found is not None:
        starts, lengths = interval_starts(table, found, stamps=options.stamps, zone=zone)
        frame = frame.set_axis(starts.as_unit("us").rename("time"))
        rows = rows_in_order(table, found, frame)
        frame = frame.iloc[rows]
        if lengths is not None:
            frame = on_finest_step(path, frame, lengths[rows], found.lengths is not None)
    if options.step_hours is not None:
        frame = gaps.resample(str(path), frame, options.step_hours)
    return frame if options.fill is None else gaps.fill_gaps(str(path), frame, options.fill)


def _holds_numbers(column: Column) -> bool:
    """Whether a column is one of numbers, if only of damaged ones that must be refused."""
    if column.kind is not Kind.TEXT:
        return column.kind is not Kind.STAMP
    return any(kind(cell) is Kind.NUMBER for cell in set(column.cells))
