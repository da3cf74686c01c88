"""The HTML report: its sections in order, from the finding to the details."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr

from flexcvx.io.report import background, details, figures, finding
from flexcvx.io.report.blocks import Block, Section, Table, Text
from flexcvx.io.report.contest import Contest
from flexcvx.io.report.words import Words
from flexcvx.model import Policy, compiled
from flexcvx.plot import reading
from flexcvx.results.sense import in_costs, sense_of

# The variables that sum up all paths, and all stages.
_WHOLE = {
    "path": (
        *("status", "lower_bound", "upper_bound", "upper_bound_kind", "lower_bound_kind"),
        *("example", "estimate", "difference", "difference_lower", "difference_upper"),
    ),
    "stage": ("total_cost", "total_profit", "probability"),
}


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template)


def render(
    title: str, results: xr.Dataset | None, policy: Policy | None, files: Mapping[str, str]
) -> str:
    results = xr.Dataset() if results is None else _unspread(results)
    if policy is not None:
        results = results.assign_attrs(compiled(policy.model).horizon.attrs | results.attrs)
    sense = sense_of(results) if policy is None else compiled(policy.model).sense
    stated, results = results, in_costs(results)
    say = Words.of(results, sense)
    contest = Contest.of(results, say)
    folded = _sections(
        {
            f"The total {say.cost} in figures": details.distribution(stated),
            "Training": [*details.training(stated, policy), *figures.training(policy)],
            "More figures": figures.by_stage(stated),
            "Settings": details.settings(stated),
            "Files": [Table((), list(files.items()), "prose")],
        },
        is_folded=True,
    )
    nested = _sections(
        {"Why the objective is no forecast": details.objective(results, policy, say, contest)}
    )
    sections = _sections(
        {
            "The policies side by side": _side_by_side(contest) if contest else (),
            f"How the {say.cost} varies": () if contest else figures.spread(results, say),
            "The portfolio": background.portfolio(results, say),
            "The data": background.data(results, say),
            f"One {say.period}'s dispatch": figures.dispatch(results, say, contest),
            "Details": [*nested, *folded],
        }
    )
    cautions = [*(finding.cautions(contest) if contest else ()), *background.cautions(results, say)]
    opening = [*_finding(results, policy, contest, say), Text(" ".join(cautions), "caution")]
    return _template().render(title=title, finding=opening, sections=sections)


def _unspread(results: xr.Dataset) -> xr.Dataset:
    """One selected path or stage is a dimension of every variable, also where it means nothing."""
    for dim, names in _WHOLE.items():
        if results.sizes.get(dim) == 1:
            spread = [name for name in names if name in results and dim in results[name].dims]
            results = results.assign({n: results[n].isel({dim: 0}, drop=True) for n in spread})
    return results


def _sections(parts: Mapping[str, Iterable[Block]], *, is_folded: bool = False) -> list[Section]:
    found = (Section(heading, list(blocks), is_folded) for heading, blocks in parts.items())
    return [section for section in found if section.blocks]


def _finding(
    results: xr.Dataset, policy: Policy | None, contest: Contest | None, say: Words
) -> Iterator[Block]:
    costs = results.get("total_cost")
    is_one_run = costs is not None and costs.dims == ("path",) and bool(np.isfinite(costs).all())
    if contest:
        yield from finding.of_contest(contest)
    elif is_one_run:
        yield from finding.of_one_run(results, say)
        yield from finding.unserved(results, say)
    elif reading.variants(results):
        yield Text("These runs were not scored against each other, so there is no finding.")
        yield from details.distribution(say.sense.stated(results))
    if policy is not None:
        yield from finding.of_training(policy, say, "" if contest or is_one_run else "lead")
    if is_one_run:
        yield Text(
            f"This run has no baseline. A backtest shows the {say.saving} against one.", "note"
        )


def _side_by_side(contest: Contest) -> Iterator[Block]:
    yield from finding.scoreboard(contest)
    yield from figures.savings(contest)
    yield from _sections({"What each one does": background.runs(contest)})
