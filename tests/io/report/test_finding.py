"""The opening sentences, on costs that are made by hand."""

import numpy as np
import pandas as pd
import pytest
import result_kinds as cases
import xarray as xr
from matplotlib.figure import Figure

import flexcvx as fx
from flexcvx.evaluate.account import in_words
from flexcvx.evaluate.scores import TOTALS, Bootstrap, scorecard
from flexcvx.io.report import background, details, figures, finding
from flexcvx.io.report.contest import Contest
from flexcvx.io.report.words import BASELINES, Words
from flexcvx.model import compiled

WOBBLE = np.tile([-1.0, 1.0], 20)
BASE = 100 + 10 * WOBBLE  # 40 days that cost 90 or 110
ROLLING = "rolling horizon"


def contest(costs, shed=None, reference=0, **attrs):
    table = np.zeros((len(costs), len(TOTALS), len(next(iter(costs.values())))))
    table[:, 0] = list(costs.values())
    table[0, TOTALS.index("shed_energy")] = shed or 0
    days = {"day": ("path", pd.date_range("2030-01-01", periods=table.shape[2]))}
    results = scorecard("policy", list(costs), table, reference, Bootstrap(0.1, 0.95, 1, 0), days)
    results["status"] = "policy", ["" if name in BASELINES else "converged" for name in costs]
    results.attrs |= {"method": "backtest", "currency": "EUR", "power_unit": "kW", **attrs}
    return Contest.of(results, Words.of(results))


def plain(blocks):
    return [block.text.replace("\xa0", " ").strip() for block in blocks if hasattr(block, "text")]


def said(*given, **named):
    return plain(finding.of_contest(contest(*given, **named)))


def test_a_clear_saving_comes_with_its_interval_and_its_risk():
    (lead,) = said({"expectation": BASE - 5 + WOBBLE, ROLLING: BASE})
    # The gains are 4 or 6, so Student's interval is 5 +- 2.02 / sqrt(39), or 4.68 to 5.32.
    before, interval, after = lead.replace("horizon (", "horizon, with 95%").split(", with 95%")
    assert before == (
        "Over 40 test days, the risk-neutral policy saves 5.00 EUR a day (5%) against the rolling "
        "horizon"
    )
    assert [float(n) for n in interval.split()[::2]] == pytest.approx([4.68, 5.32], abs=0.06)
    assert (
        "On its worst 10% of days it costs 106 EUR, against 110 EUR for the rolling horizon."
        in after
    )


@pytest.mark.parametrize(
    ("own", "base", "words", "never"),
    [
        (BASE + 5 + WOBBLE, BASE, "costs 5.00 EUR a day (5%) more than the rolling", "saves"),
        (BASE - 0.1 + 9 * WOBBLE, BASE, "no clear difference between “a” and the rolling", "%)"),
        (BASE + 1e-9, BASE, "exactly as well as the rolling horizon: each costs 100 EUR", "saves"),
        (-BASE - 5 + WOBBLE, -BASE, "earns 5.00 EUR a day (5%) more than", "cost"),
        (-BASE + 5 + WOBBLE, -BASE, "earns 5.00 EUR a day (5%) less than", "saves"),
        (WOBBLE - 5, 0 * BASE, "earns 5.00 EUR a day more than", "%)"),
        (WOBBLE + 5, 0 * BASE, "costs 5.00 EUR a day more than", "%)"),
        (WOBBLE - 5, BASE, "it earns 4.00 EUR, against a cost of 110 EUR", "%)"),
        (0 * BASE, 0 * BASE, "exactly as well as the rolling horizon: each costs 0 EUR", "nan"),
        (BASE[:3] - 5, BASE[:3], "too few days to rule out chance", "confidence"),
        (BASE[:1] - 5, BASE[:1], "Over 1 test day, “a” saves 5.00 EUR", "worst"),
        (BASE * 1e-5 - 5e-5, BASE * 1e-5, "saves 0.000050 EUR a day (5%)", "e-"),
    ],
)
def test_the_finding_is_true_of_any_costs(own, base, words, never):
    (lead,) = said({"a": own, ROLLING: base})
    assert words in lead and never not in lead


def test_a_saving_does_not_hide_a_worse_day_unserved_demand_or_a_stronger_rule():
    own = np.where(np.arange(40) == 7, 120, BASE - 20)
    lead, rival = said({"a": own, "myopic": BASE - 30, ROLLING: BASE}, shed=2.5)
    assert "a difference that could be chance. But" in lead
    assert "But on its worst day it costs 120 EUR, against 110 EUR." in lead
    assert "It leaves 2.5 kWh of demand unserved a day, against 0 kWh." in lead
    assert rival.startswith("The myopic rule is a stronger baseline. “a” costs 10.75 EUR a day")


def test_the_baseline_is_the_users_reference_or_a_rule_or_the_first_policy():
    costs = {"a": BASE, "b": BASE - 1, "perfect foresight": BASE - 9}
    assert contest(costs).baseline == 0
    assert contest(costs | {"myopic": BASE, ROLLING: BASE}).baseline == 4
    assert contest(costs | {ROLLING: BASE}, reference=1).baseline == 1


def test_one_policy_alone_claims_no_saving():
    lead, spread, last = said({"a": -BASE, "perfect foresight": -BASE - 1})
    assert "“a” earns 100 EUR a day on average" in lead and "true average earnings are 9" in lead
    assert "on the worst it earns 90.00 EUR" in spread and "no saving to report" in last


def test_selected_days_give_their_own_figures():
    whole = contest({"a": BASE - np.repeat([1, 9], 20) + WOBBLE / 2, ROLLING: BASE}, reference=1)
    late = Contest.of(whole.results.isel(path=slice(20, None)), whole.say)
    saving = late.against_baseline[0]
    assert 8.5 < saving.low < saving.mean == pytest.approx(9) and saving.high < 9.5
    assert "only 20 days" in next(finding.cautions(late))


def test_the_tables_have_no_column_or_row_of_zeros():
    costs = {"l2:radius=0.1": BASE - 5, "l2:radius=0": BASE, "kl:radius=1": BASE, ROLLING: BASE}
    (scores, _) = finding.scoreboard(contest(costs, shed=1e-9))
    assert [row[0] for row in scores.rows[:3]] == [
        *("Cautious policy 1", "Risk-neutral policy", "Cautious policy 2")
    ]
    assert scores.rows[0][1:] == ["95.00", "5.00", "better", "105", "105"]
    effects = list(finding.scoreboard(contest(costs, shed=2)))[2]
    assert effects.header[1:] == ["Demand not served\nkWh"]
    assert effects.rows == [["Cautious policy 1", "2.00"]]


@pytest.mark.parametrize(
    ("attrs", "words"),
    [
        ({"mode": "same day"}, "Every test day is the case's own"),
        ({}, "Only the uncertain quantities changed"),  # as a release stored it
        (
            {"mode": "calendar", "profiles_reused": ["units.grid.import_price"]},
            "import price (grid)",
        ),
        ({"mode": "calendar", "data_warnings": "a gap\nanother", "warnings": "x"}, "3 warnings"),
    ],
)
def test_what_weakens_a_backtest_stands_beside_its_finding(attrs, words):
    found = contest({"a": BASE}, **attrs)
    (caution,) = background.cautions(found.results, found.say)
    assert words in caution


def test_an_exact_solve_weights_its_scenarios_and_explains_its_objective():
    results = cases.hand_model(currency="€").solve(fx.CVaR(tail=0.5))
    say = Words.of(results)
    assert plain(finding.of_one_run(results, say)) == [
        "The best cautious policy costs 6.40 € over 2 hours, on average over all 9 scenarios.",
        "In the best scenario it costs 4.00 €, and in the worst it costs 28.00 €. In the worst "
        "10% of scenarios it costs 17.20 € on average.",
    ]
    # A tenth of the stages shed 1 for an hour.
    assert plain(finding.unserved(results, say)) == [
        "On average it leaves 0.2 of demand unserved over 2 hours."
    ]
    first, second = plain(details.objective(results, None, say))
    assert "Here it is 8.80 €, while the worst scenario costs 28.00 €" in first
    assert "worse than the worst" in second
    assert not list(details.objective(cases.hand_model().solve(), None, say))
    assert "selected 2 scenarios" in plain(finding.of_one_run(results.isel(path=[0, 1]), say))[0]


def test_a_thousand_units_make_a_short_portfolio():
    model = cases.hand_model(units={"cars": cases.battery(members=1000)}, power_unit="kW")
    results = xr.Dataset(attrs=compiled(model).horizon.description)
    (table,) = background.portfolio(results, Words.of(results))
    assert [cell.replace("\xa0", " ") for cell in table.rows[0]] == [
        "cars",
        "storage, 1,000 of them",
        "holds 2,000 kWh, charges at 1,000 kW, discharges at 1,000 kW in all",
    ]


def test_a_comparison_keeps_the_dispatch_of_its_first_path():
    results = cases.compared()
    day = results["example"].sel(example_variable="cost").sum("example_stage")
    assert day.to_numpy() == pytest.approx(results["total_cost"].isel(path=0).to_numpy())


def test_savings_that_would_overlap_are_drawn_again_against_each_other(monkeypatch):
    monkeypatch.setattr(figures, "_image", lambda caption, _: caption)
    near = {"a": BASE - 30, "charge on arrival": BASE, ROLLING: BASE - 30 + WOBBLE}
    *first, last = figures.savings(contest(near))
    assert len(first) == 2 and all("against charging on arrival" in text for text in first)
    assert "against the rolling horizon" in last
    assert len(list(figures.savings(contest(near | {ROLLING: BASE - 10})))) == 2


def test_a_run_keeps_its_colour_from_figure_to_figure(monkeypatch):
    def colours(_, draw):
        legend = draw(Figure().subplots()).get_legend()
        entries = zip(legend.texts, legend.get_lines(), strict=True)
        return {text.get_text(): line.get_color() for text, line in entries}

    monkeypatch.setattr(figures, "_image", colours)
    near = {"a": BASE - 30, "charge on arrival": BASE, ROLLING: BASE - 30 + WOBBLE}
    first, _, last = figures.savings(contest(near | {"perfect foresight": BASE - 32}))
    assert last.items() < first.items() and "Perfect foresight" in last


def test_a_few_days_are_counted_and_the_data_is_named_in_words():
    (lead,) = said({"a": [1, 2, 3, 9], ROLLING: [5, 5, 3, 8]})
    assert "It did better on 2 of them, and worse on 1." in lead
    keys = ["balance.demand.scale", "units.my_car.charge_limit", "units.my_car.required", "b.peak"]
    assert in_words(keys) == "demand; charge limit, required energy (my_car); peak (b)"


def test_a_solvers_trace_of_energy_is_measured_against_the_sites_size():
    results = contest({"a": BASE - 1, ROLLING: BASE}, shed=1e-4).results
    results["grid.injection"] = 90 + 0 * results["total_cost"]
    assert "unserved" not in plain(finding.of_contest(Contest.of(results, Words.of(results))))[0]
