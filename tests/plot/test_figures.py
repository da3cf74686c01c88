import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import result_kinds as cases
import xarray as xr
from matplotlib import dates
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import flexcvx as fx
from flexcvx.plot import reading


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure((8, 4.2), layout="constrained")).figure.subplots()


@pytest.fixture
def pyplot():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()]


def extent(area):
    heights = area.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def assert_readable(ax):
    ax.figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_ylabel()
    low, high = ax.get_xlim()
    ticks = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
    parts = [*ax.texts, *ticks, ax.xaxis.label, ax.yaxis.label, *filter(None, [ax.get_legend()])]
    boxes = [part.get_window_extent() for part in parts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    page = ax.figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)


def test_dispatch_stacks_one_path_against_the_net_demand(ax):
    assert fx.plot.dispatch(cases.hand(), path=2, ax=ax) is ax  # wind of 1, then 6
    assert legend(ax) == ["demand - wind", "gas", "shed", "spill"]
    assert ax.lines[-1].get_ydata() == pytest.approx([3, 3, -2, -2])
    gas, _, shed, _, _, spill = ax.collections
    assert extent(gas) == pytest.approx((0, 2), abs=1e-6)
    assert extent(shed)[1] == pytest.approx(3)
    assert extent(spill) == pytest.approx((-2, 0), abs=1e-6)


def test_dispatch_weights_the_mean_and_sums_the_buses(ax):
    fx.plot.dispatch(cases.hand(), ax=ax)
    assert ax.lines[-1].get_ydata() == pytest.approx([0.1 * 3 + 0.6 * 1 - 0.3 * 2] * 4)
    fx.plot.dispatch(cases.grid(), ax=ax)
    assert ax.lines[-1].get_ydata() == pytest.approx([4 + 4 - 2] * 4)
    assert "not recorded" not in legend(ax)


def test_dispatch_shows_what_keep_left_out(ax):
    fx.plot.dispatch(cases.hand().drop_vars("gas.injection"), path=0, ax=ax)
    assert legend(ax)[-1] == "not recorded"
    assert extent(ax.collections[-2]) == pytest.approx((1, 3))


def test_thirty_units_with_odd_names_stay_readable(ax):
    names = [*cases.ODD_NAMES, *(f"unit {number}" for number in range(23))]
    units = {name: cases.gas(1 + place / 10) for place, name in enumerate(names)}
    results = cases.hand_model(units=units, balance=cases.balance(demand=[20, 60])).solve()
    assert_readable(fx.plot.dispatch(results, ax=ax))
    assert {*cases.ODD_NAMES[:-1], "19 other units"} <= set(legend(ax))
    assert "not recorded" not in legend(ax)


def test_time_stamps_are_local_across_a_clock_change(ax):
    assert_readable(fx.plot.fan(cases.policy().simulate(5), "battery.energy", ax=ax))
    starts = dates.num2date(ax.lines[0].get_xdata()[::2], cases.START.tz)
    assert [start.hour for start in starts] == [1, 3, 4]
    assert "01:00 (Europe/Copenhagen)" in ax.get_xlabel()
    ticks = {text.get_text() for text in ax.get_xticklabels()}
    assert "04:00" in ticks and "02:00" not in ticks


def test_fan_weights_paths_by_probability(ax):
    fx.plot.fan(cases.hand(), "wind", ax=ax)
    assert ax.lines[0].get_ydata() == pytest.approx([3.7] * 4)
    assert ax.lines[1].get_ydata() == pytest.approx([3] * 4)
    assert [extent(band) for band in ax.collections] == [(3, 6), (1, 6), (1, 6)]


def test_fan_takes_a_member_or_the_sum(ax):
    assert fx.plot.fan(cases.grid(), "demand", ax=ax).lines[0].get_ydata() == pytest.approx([8] * 4)
    ax.clear()
    fx.plot.fan(cases.grid(), "wind", member="south", ax=ax)
    assert ax.lines[0].get_ydata() == pytest.approx([0] * 4)


@pytest.mark.parametrize("equal", [True, False])
def test_weighted_quantiles_are_those_of_the_repeated_sample(equal):
    rng, levels = np.random.default_rng(0), [0, 0.05, 0.25, 0.5, 0.95, 1]
    for count in range(1, 41):
        values, repeats = rng.normal(size=(count, 3)), rng.integers(1, 2 if equal else 5, count)
        expected = np.quantile(values.repeat(repeats, 0), levels, 0, method="inverted_cdf")
        assert (reading.quantiles(values, repeats / repeats.sum(), levels) == expected).all()


@pytest.mark.parametrize(("kind", "chances"), [("worst_case", "0.20"), ("nominal", "0.10")])
def test_tree_labels_edges_and_nodes(ax, kind, chances):
    fx.plot.tree(cases.hand(), probability=kind, ax=ax)
    texts = [text.get_text() for text in ax.texts]
    assert len(texts) == 1 + 2 * 12
    assert texts[:3] == ["8.8", chances, "18.4"]  # the objective; then 14 + 4.4 at low wind


def test_a_tree_of_39_nodes_is_whole_and_readable(pyplot):
    ax = fx.plot.tree(cases.policy().evaluate())
    assert len(ax.texts) == 1 + 2 * 39
    assert_readable(ax)


def test_a_large_tree_says_what_it_leaves_out(ax):
    results = cases.hand_model(stages=5).solve()
    assert_readable(fx.plot.tree(results, root=1, ax=ax))
    assert "2 of 5 stages" in ax.get_xlabel()
    assert ax.texts[0].get_text() == "14.8"  # 2 now, and 3.2 in each of four more stages


def test_a_wide_tree_keeps_its_likeliest_branches(ax):
    wide = cases.hand_model(uncertainty=fx.Independent(wind=np.linspace(0, 6, 60)), stages=1)
    assert_readable(fx.plot.tree(wide.solve(keep="cost"), ax=ax))
    assert "likeliest of 60 branches" in ax.get_xlabel()


def test_costs_is_the_weighted_distribution(ax):
    fx.plot.costs({"_a $b$": cases.hand()}, ax=ax)
    assert legend(ax) == ["_a $b$: mean 6.4"]
    x, y = ax.lines[0].get_data()
    assert [y[x < limit].max() for limit in (5, 17, 29)] == pytest.approx([0.81, 0.99, 1])


def test_a_solvers_noise_is_not_magnified(ax):
    flat = cases.hand()[["cost", "total_cost"]] * 1e-10 + 5
    assert fx.plot.costs(flat, ax=ax).get_xlim() == pytest.approx((4.75, 5.25))
    ax.clear()
    assert fx.plot.fan(flat - 5, "cost", ax=ax).get_ylim() == pytest.approx((-1, 1))


def test_a_tree_with_large_costs_stays_readable(pyplot):
    wind, balance = fx.Independent(wind=[0, 3e4]), cases.balance(demand=4e4, shed_cost=1e3)
    ax = fx.plot.tree(cases.hand_model(stages=5, balance=balance, uncertainty=wind).solve())
    assert ax.texts[0].get_text() == "1.25e8"
    assert_readable(ax)


def test_costs_has_a_curve_for_each_policy(ax):
    assert_readable(fx.plot.costs(cases.compared(), ax=ax))
    assert [label.split(":")[0] for label in legend(ax)] == ["_neutral", "<b>"]


def test_radius_from_results_by_radius(ax):
    runs = {radius: cases.hand_model().solve(fx.L1(radius=radius)) for radius in (0.2, 0)}
    mean, objective = fx.plot.radius(runs, ax=ax).lines
    assert mean.get_xydata() == pytest.approx(np.array([[0, 6.4], [0.2, 6.4]]))
    assert objective.get_ydata() == pytest.approx([6.4, 8.8])


def test_radius_from_cross_validation(ax):
    chosen = cases.chosen()
    assert_readable(fx.plot.radius(chosen, ax=ax))
    mean, score, mark = ax.lines
    assert mean.get_ydata() == pytest.approx(chosen["total_cost"].mean("path").values)
    assert score.get_ydata() == pytest.approx(chosen["score"].values)
    assert mark.get_xdata()[0] == chosen.attrs["radius"]


def test_convergence_ends_at_the_bounds(ax):
    policy = cases.policy()
    assert_readable(fx.plot.convergence(policy, ax=ax))
    assert legend(ax) == ["upper bound (exact)", "lower bound"]
    assert [line.get_ydata()[-1] for line in ax.lines] == [policy.upper_bound, policy.lower_bound]


def test_convergence_without_an_upper_bound(ax):
    policy = cases.hand_model().train(iterations=1, upper_bound="none")
    assert legend(fx.plot.convergence(policy, against="seconds", ax=ax)) == ["lower bound"]


@pytest.mark.parametrize("member", [None, "b"])
def test_value_function_in_the_last_stage(ax, member):
    wind = fx.Markov(wind=[1, 3], initial=[0.5, 0.5], transition=[[1, 0], [0, 1]])
    units = {"battery": cases.battery(members=member and ["a", "b"])}
    policy = cases.hand_model(units=units, uncertainty=wind).train()
    options = {"member": member, "between": (0, 2), "points": 3, "state": {"outcome": 0}}
    assert_readable(fx.plot.value_function(policy, 1, "battery.energy", ax=ax, **options))
    assert ax.lines[0].get_ydata() == pytest.approx([30, 20.1, 20.1])  # it discharges 1 at most


def test_value_function_marks_dead_ends(ax):
    policy = fx.Model({"tank": cases.Tank()}, stages=2).train()
    fx.plot.value_function(policy, 1, "tank.level", between=(3, 5), points=3, ax=ax)
    assert ax.lines[0].get_ydata() == pytest.approx([4, 5, np.nan], nan_ok=True)
    assert legend(ax)[-1] == "dead end"


def test_value_function_carries_decisions_taken_in_advance(ax):
    market = fx.DayAhead(price=1, buy_limit=5, up_premium=1, down_premium=1)
    policy = cases.hand_model(units={"market": market, "battery": cases.battery()}).train()
    values = fx.plot.value_function(policy, 1, "battery.energy", points=5, ax=ax).lines[0]
    assert np.diff(values.get_ydata(), 2).min() > -1e-7  # finite, and convex


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: fx.plot.fan(cases.hand(), "gas.upp"), "did you mean 'gas.up'"),
        (lambda: fx.plot.fan(cases.hand(), "total_cost"), "no value by path and stage"),
        (lambda: fx.plot.fan(cases.grid(), "shed", member="west"), "known: north, south"),
        (lambda: fx.plot.fan(cases.hand(), "shed", member=0), "not a vector"),
        (lambda: fx.plot.fan(cases.backtested(), "shed"), r"sel\(policy='=robust'\)"),
        (lambda: fx.plot.dispatch(cases.hand(), path=99), "unknown path 99"),
        (lambda: fx.plot.dispatch(cases.no_balance()), "no injections"),
        (lambda: fx.plot.dispatch(cases.policy()), "got a Policy"),
        (lambda: fx.plot.dispatch(cases.hand(), ax=[]), "one Matplotlib Axes"),
        (lambda: fx.plot.tree(cases.policy().simulate(2)), "has no tree"),
        (lambda: fx.plot.tree(cases.hand(), root=11), "no branches leave"),
        (lambda: fx.plot.costs({}), "is empty"),
        (lambda: fx.plot.radius(cases.hand()), "choose_radius"),
        (lambda: fx.plot.convergence(cases.hand()), "expected a trained Policy"),
        (lambda: fx.plot.value_function(cases.policy(), 1, "energy"), "'battery.energy'"),
        (lambda: fx.plot.value_function(cases.policy(), 3, "battery.energy"), "at most 2"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(pyplot, draw, message):
    with pytest.raises(fx.InputError, match=message):
        draw()
    assert not plt.get_fignums()


def test_savings_are_differences_from_the_baseline_sorted_or_added_up_by_date():
    days = pd.to_datetime(["2030-01-03", "2030-01-01", "2030-01-02"])
    results = xr.Dataset(
        {"total_cost": (("policy", "path"), [[5.0, 5, 5], [1, 6, 3]])},
        {"policy": ["old", "new"], "day": ("path", days)},
        {"currency": "EUR"},
    )
    ax = fx.plot.savings(results)
    assert ax.lines[-1].get_ydata().tolist() == [-1, 2, 4, 4] and ax.get_ylabel() == "saving (EUR)"
    added = fx.plot.savings(results, "new", cumulative=True).lines[-1]
    assert added.get_ydata().tolist() == [1, -1, -5]
    with pytest.raises(fx.InputError, match="backtest"):
        fx.plot.savings(cases.hand())
