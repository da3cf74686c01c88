"""Forecasts beside what happened."""

import re
from typing import Any

import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError
from flexcvx.fit.steps import HOUR, time_step
from flexcvx.io.series import gaps
from flexcvx.io.series.cells import Kind
from flexcvx.io.series.options import Options
from flexcvx.io.series.reader import FilePath, filled_column, read_frame
from flexcvx.io.series.table import Column, Table, listed
from flexcvx.notices import warn

_NAMES = {
    "forecast": re.compile(r"forecast|predict|prognos|day.?ahead", re.I),
    "actual": re.compile(r"actual|observ|measured|reali[sz]ed", re.I),
}
_UNIT = re.compile(r"(?<![a-z])([kMG]Wh?)(?![a-z/])", re.I)


def forecast_errors(forecast: pd.Series, actual: pd.Series) -> pd.Series:
    """Actual minus forecast, matched by time over the period that both cover.

    The finer series is averaged to the coarser one's step. Where only one has a value, the error
    is NaN, with a warning.

    Args:
        forecast: The forecast, as a series with time stamps.
        actual: What happened, likewise.
    """
    errors = _align(_as_frame("forecast", forecast), _as_frame("actual", actual))[["error"]]
    gaps.report_gaps("forecast errors", errors)
    return errors["error"]


def read_history(
    path: FilePath,
    *,
    forecast: str | None = None,
    actual: str | None = None,
    actual_path: FilePath | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The columns forecast, actual and error (actual minus forecast), from one file or two.

    Args:
        path: The CSV or xlsx file. With `actual_path`, it holds the forecast alone.
        forecast: The name of the forecast's column, if the names do not tell.
        actual: The name of the actual values' column, likewise.
        actual_path: A second file, which holds the actual values.
        **options: Those of `read_series`. They apply to both files.
    """
    settings = Options.checked(options)
    names = {"forecast": forecast, "actual": actual}
    headings: list[str] = []

    def read(source: FilePath, *roles: str) -> pd.DataFrame:
        def pick(table: Table, numeric: list[Column]) -> dict[str, Column]:
            found = [_find(table, numeric, role, names[role], len(roles) == 1) for role in roles]
            if len(found) == 2 and found[0] is found[1]:
                raise InputError(
                    f"{source}: {found[0].name!r} cannot be both forecast and actual; name two "
                    "columns with forecast= and actual="
                )
            headings.extend(column.name for column in found)
            return dict(zip(roles, found, strict=True))

        return read_frame(source, pick, settings)

    if actual_path is None:
        history = read(path, "forecast", "actual")
        history["error"] = history["actual"] - history["forecast"]
    else:
        history = _align(read(path, "forecast"), read(actual_path, "actual"))
    _check_units(path, headings)
    gaps.report_gaps(path if actual_path is None else f"{path} and {actual_path}", history)
    return history


def _check_units(path: FilePath, headings: list[str]) -> None:
    forecast, actual = map(_UNIT.search, headings)
    if forecast and actual and forecast[1].lower() != actual[1].lower():
        problem = f"{path}: the forecast is in {forecast[1]} and the actual in {actual[1]}"
        remedy = "read them with read_series, convert one, and call forecast_errors"
        if forecast[1][0].lower() != actual[1][0].lower():
            raise InputError(f"{problem}; {remedy}")
        warn(f"{problem}, which agree only over steps of one hour; for others, {remedy}")


def _find(table: Table, numeric: list[Column], role: str, name: Any, alone: bool) -> Column:
    if name is not None:
        if not isinstance(name, str):
            raise InputError(f"{role}: expected a column's name, but got {name!r:.80}")
        return filled_column(table, name)
    filled = [column for column in numeric if column.kind is not Kind.MISSING]
    other = _NAMES["actual" if role == "forecast" else "forecast"]
    possible = [
        column
        for column in filled
        if not other.search(column.name) and not re.search("error", column.name, re.I)
    ]
    found = [column for column in possible if _NAMES[role].search(column.name)]
    if not found and alone and len(filled) == 1:
        found = possible
    if len(found) != 1:
        elsewhere = "" if alone or role == "forecast" else ", or its file with actual_path="
        raise InputError(
            f"{table.path}: cannot tell which column is the {role} among "
            f"{listed(found or filled)}; name it with {role}={elsewhere}"
        )
    return found[0]


def _as_frame(role: str, series: Any) -> pd.DataFrame:
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    if not isinstance(series, pd.Series):
        raise InputError(f"{role}: expected a pandas Series, such as one column of read_series")
    checks.floats(role, series.dropna().to_numpy())
    return series.astype(float).to_frame(role)


def _align(forecast: pd.DataFrame, actual: pd.DataFrame) -> pd.DataFrame:
    frames = {"forecast": forecast, "actual": actual}
    untimed = [role for role, f in frames.items() if not isinstance(f.index, pd.DatetimeIndex)]
    for role, frame in frames.items():
        if frame.empty:
            raise InputError(f"{role}: has no rows; give at least one")
        gaps.check_stamps(role, frame.index)
    if not untimed:
        forecast, actual = _on_one_clock(forecast.sort_index(), actual.sort_index())
    elif not forecast.index.equals(actual.index):
        raise InputError(
            f"{untimed[0]}: has no time stamps to match by; give both series stamps, or both the "
            "same rows"
        )
    both = forecast.join(actual, how="outer")
    if not untimed:
        first = max(forecast.index[0], actual.index[0])
        both = both.loc[first : min(forecast.index[-1], actual.index[-1])]
    both = both.assign(error=both["actual"] - both["forecast"])
    if both["error"].isna().all():
        raise InputError(
            f"forecast and actual: share no interval; the forecast runs from {forecast.index[0]} "
            f"to {forecast.index[-1]}, and the actual from {actual.index[0]} to "
            f"{actual.index[-1]}; give the same period, on the same grid"
        )
    return both


def _on_one_clock(
    forecast: pd.DataFrame, actual: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if (forecast.index.tz is None) != (actual.index.tz is None):
        role = "forecast" if forecast.index.tz is None else "actual"
        raise InputError(
            f"{role}: its stamps have no time zone, but the other series' have; read it with "
            "timezone=, or use tz_localize"
        )
    if actual.index.tz is not None:
        forecast = forecast.tz_convert(actual.index.tz)
    if min(len(forecast), len(actual)) < 2:
        return forecast, actual
    hours = max(time_step("forecast", forecast.index), time_step("actual", actual.index)) / HOUR
    return gaps.resample("forecast", forecast, hours), gaps.resample("actual", actual, hours)
