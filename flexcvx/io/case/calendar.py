"""A case on other days, for a backtest on the calendar."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flexcvx import notices
from flexcvx.evaluate.calendar.profiles import OnDay, dated, varying
from flexcvx.evaluate.calendar.timetable import Inputs
from flexcvx.io.case.document import load_document
from flexcvx.io.case.history import History
from flexcvx.io.case.holdout import Histories, joined, parts_of
from flexcvx.io.case.objects import read_portfolio
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.tables import Table
from flexcvx.model import Model
from flexcvx.uncertainty import Markov, Uncertainty


def calendar_inputs(path: Path, model: Model, history: History | Histories | None) -> Inputs:
    """The case at `path`, which has been opened as `model` and `history`."""
    document = load_document(path)
    sources = Sources.of(document, path.parent)
    read_portfolio(document, sources)
    fitted = [part for part in parts_of(history) if isinstance(part, History)]
    for part in fitted:
        part.levels_in(sources)
    lists = {key: varying(value, sources.stages) for key, value in sources.lists.items()}
    files = {key: own for key, own in lists.items() if own is not None} | sources.columns
    if _interpolates(document.get("uncertainty")):
        notices.warn(
            'uncertainty.history: fill = "linear" fills a gap from the value after it, which lets '
            'a backtest see that far ahead; use fill = "previous", or leave the gaps'
        )
    read = (fitted[0].sources if fitted else sources).columns  # the histories too
    zones = {key: own.index.tz for key, own in read.items() if dated(own) is not None}
    if None in zones.values() and (zoned := [key for key in zones if str(zones[key]) == "UTC"]):
        notices.warn(
            f"{zoned[0]}: its file is in UTC, so the files that name no zone are read as UTC too; "
            'if they are in local time, give the case a timezone, such as "Europe/Berlin"'
        )
    continuing = set(_continuing(document.get("uncertainty", {})))

    def refitted(part: History | Uncertainty, today: OnDay) -> Uncertainty:
        if not isinstance(part, History):
            return part
        known = part.before(sources.on(today))
        process = known.fit()
        if isinstance(process, Markov) and continuing & {*process.names, *process.vectors}:
            return process.starting_from(dict(known.frame[list(known.origins)].dropna().iloc[-1]))
        return process

    def fit(today: OnDay) -> Uncertainty:
        return joined(history, [refitted(part, today) for part in parts_of(history)])

    return Inputs(
        model,
        {name: series for part in fitted for name, series in part.observed.items()},
        fit if fitted else None,
        files,
        lambda today: read_portfolio(document, sources.on(today)),
        refits_daily=any(part.levels for part in fitted),
    )


def known_by(history: History | Histories, today: OnDay) -> History | Histories:
    """What had been observed when a day began."""
    if isinstance(history, History):
        return history.before(history.sources.on(today))
    parts = history.parts
    return Histories(
        [p.before(p.sources.on(today)) if isinstance(p, History) else p for p in parts]
    )


def _interpolates(value: Any) -> bool:
    if isinstance(value, dict):
        return value.get("fill") == "linear" or any(map(_interpolates, value.values()))
    return isinstance(value, list) and any(map(_interpolates, value))


def _continuing(uncertainty: Table) -> Iterator[str]:
    """The quantities of the chains that start from the last observation."""
    if "last_observed" in uncertainty:
        yield from uncertainty.get("history") or uncertainty.get("values", ())
    for part in uncertainty.get("parts", ()):
        yield from _continuing(part)
