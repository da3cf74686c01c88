"""Seeded random PyPSA networks that use every attribute that comes over, and PyPSA as the judge.

`python tests/pypsa_networks.py FIRST LAST` compares that range of seeds.
"""

import logging
import sys
import warnings
from collections import Counter
from itertools import cycle

import numpy as np
import pandas as pd
import pytest

import flexcvx as fx
from flexcvx.io.pypsa.components import MAY_BE_RANDOM

pypsa = pytest.importorskip("pypsa")
pypsa.options.general.allow_network_requests = False
for library in ("pypsa", "linopy"):
    logging.getLogger(library).setLevel(logging.ERROR)


def random_network(seed):
    rng, n = np.random.default_rng(seed), pypsa.Network()
    steps, between = int(rng.choice([1, 2, 3, 4, 5, 6])), rng.uniform
    n.set_snapshots(pd.date_range("2030-01-31", periods=steps, freq="h"))

    def chance(share):
        return rng.random() < share

    def varying(low, high):
        return (
            pd.Series(between(low, high, steps), n.snapshots) if chance(0.5) else between(low, high)
        )

    def now_and_then(low, high):
        return pd.Series(between(low, high, steps), n.snapshots).where(rng.random(steps) < 0.3)

    def add(kind, always, share=0.35, **sometimes):
        name = f"{len(n.c[kind].static)}. of a/kind"  # the kinds share their names
        own = {key: value for key, value in sometimes.items() if chance(share)}
        if kind != "GlobalConstraint" and chance(0.08):
            own = {key: own[key] for key in own if "e_sum" not in key}  # PyPSA fails on those
            own["active"] = False
        n.add(kind, name, **always | own)

    def costs():
        return {"marginal_cost_quadratic": varying(0, 0.5)} if curved else {}

    def dispatch():
        return costs() | {
            "p_max_pu": varying(0.5, 1),
            "p_set": now_and_then(5, 10),
            "p_init": between(5, 12),
            "ramp_limit_up": varying(0.15, 0.5),
            "ramp_limit_down": varying(0.15, 0.5) if chance(0.7) else now_and_then(0.1, 0.4),
            "ramp_limit_start_up": 0.1,
            "ramp_limit_shut_down": 0.1,
            "up_time_before": 0,
            "stand_by_cost": 7,
            "capital_cost": 100,
        }

    def storing():
        return costs() | {
            "standing_loss": varying(0, 0.2),
            "marginal_cost": varying(0, 8),
            "marginal_cost_storage": varying(-1, 2),
            "sign": rng.choice([-1, 0.5]),
            "carrier": "gas",
            "p_set": now_and_then(-1, 1),
        }

    curved = chance(0.2)
    for column in n.snapshot_weightings:
        if chance(0.5):
            n.snapshot_weightings[column] = rng.choice([0.5, 2, 3], steps if chance(0.5) else None)
    n.add("Carrier", ["gas", "coal", "wind"], co2_emissions=[0.2, 0.35, 0])
    buses = []
    for island in rng.permutation(int(rng.integers(1, 4))):
        carrier = rng.choice(["AC", "DC", "heat"], p=[0.7, 0.2, 0.1])
        own = [f"bus {island}.{at}" for at in rng.permutation(int(rng.integers(1, 5)))]
        n.add("Bus", own, carrier=carrier, v_nom=rng.choice([110, 220], len(own)))
        buses += own
        for _ in range(int(rng.integers(2 * len(own) + 1)) if own[1:] else 0):
            ends = dict(zip(("bus0", "bus1"), rng.choice(own, 2, replace=False), strict=True))
            shared = {"s_max_pu": varying(0.5, 1), "v_ang_max": between(1, 3), "num_parallel": 2}
            if chance(0.6):
                given = {"x": between(5, 40), "r": between(1, 9), "s_nom": between(10, 50)}
                typed = {"type": "243-AL1/39-ST1A 110.0", "b": 0.01}
                add("Line", ends | given | {"length": between(20, 90)}, **shared, **typed)
                continue
            given = {"x": between(0.05, 0.2), "r": between(0.01, 0.05), "s_nom": between(30, 60)}
            if chance(0.25):
                given |= {"phase_shift_min": -2, "phase_shift_max": 1}
            typed = {"type": "100 MVA 220/110 kV", "tap_position": 3, "g": 0.01, "b": 0.02}
            shift = varying(-1, 1) * (1 if carrier == "AC" else 0.2)
            add("Transformer", ends | given, **shared, **typed, tap_ratio=1.1, phase_shift=shift)

    def bus():
        return str(rng.choice(buses))

    for own in buses:
        if chance(0.97):  # so that most networks are feasible
            n.add("Generator", f"peak {own}", bus=own, p_nom=150, marginal_cost=between(200, 300))
            dump = {"p_nom": 150, "p_max_pu": 0, "p_min_pu": -1, "marginal_cost": -between(5, 20)}
            n.add("Generator", f"dump {own}", bus=own, **dump)
    for _ in range(int(rng.integers(1, 2 * len(buses) + 1))):
        add("Load", {"bus": bus(), "p_set": varying(-5, 45)}, 0.15, sign=1, q_set=3)
    for _ in range(int(rng.integers(1, len(buses) + 4))):
        given = {"bus": bus(), "p_nom": between(25, 60), "marginal_cost": varying(-5, 90)}
        add(
            "Generator",
            given | {"carrier": rng.choice(["gas", "coal", "wind"])},
            **dispatch(),
            p_min_pu=varying(-0.2, 0.08),
            sign=rng.choice([-1, 0.5, 2]),
            efficiency=varying(0.3, 0.6),
            e_sum_min=between(0, 5) * steps,
            e_sum_max=between(12, 25) * steps,
        )
    for kind in rng.choice(["Link", "Process"], int(rng.integers(4)), p=[0.7, 0.3]):
        given = {"bus0": bus(), "bus1": bus(), "p_nom": between(25, 40)}
        rate = "efficiency" if kind == "Link" else "rate"
        for port in range(2, int(rng.integers(2, 5))):
            given |= {f"bus{port}": bus(), f"{rate}{port}": varying(-0.4, 0.5)}
        rates = {rate: varying(0.6, 1)} if kind == "Link" else {"rate0": -2, "rate1": varying(1, 2)}
        add(str(kind), given, **dispatch(), **rates, p_min_pu=-1, marginal_cost=varying(0, 5))
    for _ in range(int(rng.integers(4))):
        given = {"bus": bus(), "p_nom": between(10, 25), "max_hours": between(1, 4)}
        add(
            "StorageUnit",
            given | {"cyclic_state_of_charge": chance(0.5), "state_of_charge_initial": 8},
            **storing(),
            p_max_pu=varying(0.4, 1),
            p_min_pu=varying(-1, -0.4),
            efficiency_store=varying(0.7, 1),
            efficiency_dispatch=varying(0.7, 1),
            inflow=varying(-2, 25),
            spill_cost=varying(0, 9),
            state_of_charge_set=now_and_then(5, 9),
            p_dispatch_set=now_and_then(0, 1),
            p_store_set=now_and_then(0, 1),
            cyclic_state_of_charge_per_period=True,
        )
    for _ in range(int(rng.integers(3))):
        add(
            "Store",
            {"bus": bus(), "e_nom": between(30, 60), "e_cyclic": chance(0.5), "e_initial": 15},
            **storing(),
            e_min_pu=varying(-0.2, 0.15),
            e_max_pu=varying(0.6, 1),
            e_set=now_and_then(10, 17),
        )
    if chance(0.4):
        add("GlobalConstraint", {"sense": "<=", "constant": between(4, 20) * steps})
    if chance(0.4):
        limit = {"type": "operational_limit", "constant": between(5, 20) * steps}
        carrier = rng.choice(["gas", "wind", "AC"])
        add(
            "GlobalConstraint",
            limit | {"carrier_attribute": carrier},
            0.8,
            sense=rng.choice(["<=", ">="]),
        )
    if chance(0.3):
        n.add("Bus", "nothing here")
        n.add("ShuntImpedance", "shunt", bus=bus(), g=0.1)
    return n


def as_uncertain(n):
    """Every attribute that can be uncertain, such that a quantity `x` of 2 gives its value."""
    uncertain = {}
    for kind, attributes in MAY_BE_RANDOM.items():
        for attribute in attributes if len(n.c[kind].static) else ():
            table = n.get_switchable_as_dense(kind, attribute).dropna(axis=1)
            uncertain[f"{kind}.{attribute}"] = {
                name: fx.Random("x", scale=0.25, offset=table[name] - 0.5, lower=clip)
                for name, clip in zip(n.c[kind].active_assets[::-2], cycle([None, -99]))
                if name in table
            }
    return uncertain


def optimum(n, snapshots=None):
    """PyPSA's objective, or None if the network is infeasible."""
    options = {"include_objective_constant": False, "log_to_console": False}
    try:
        _, condition = n.optimize(snapshots, solver_options={"time_limit": 5}, **options)
    except ValueError as error:
        assert "Empty LHS with non-zero RHS" in str(error)
        return None
    if condition == "time_limit":
        raise TimeoutError("PyPSA did not finish")
    assert condition in ("optimal", "infeasible"), condition
    return n.objective if condition == "optimal" else None


def compare(n):
    """The relative error of the optimum, and how many prices are equal, of how many in all.

    Prices need not be unique. Where they differ, ours must be slopes of PyPSA's optimum too.
    """
    model, expected = fx.from_pypsa(n), optimum(n)
    try:
        result = model.solve()
    except fx.InfeasibleError:
        assert expected is None
        return None
    assert expected is not None
    error = abs(result.objective - expected) / max(1, abs(expected))
    assert error < 1e-6, (result.objective, expected)
    theirs = n.buses_t.marginal_price
    theirs = theirs[theirs.columns.intersection(n.generators.bus)]
    ours = result.price.sel(path=0, bus=list(theirs)).to_numpy()
    apart = np.where(np.isclose(ours, theirs, rtol=1e-4, atol=1e-2), 0, ours - theirs)
    if apart.any():
        # More load where our price is higher must cost at least our price.
        more = pd.DataFrame(0.01 * np.sign(apart), n.snapshots, theirs.columns)
        n.add("Load", more.columns, suffix=" more", bus=more.columns, p_set=more)
        promised = n.snapshot_weightings.objective @ (more * ours).sum(axis=1)
        changed = optimum(n)
        assert changed is None or changed - expected >= promised - 1e-4
    return error, int((apart == 0).sum()), apart.size


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts, worst = Counter(), 0.0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            found = compare(random_network(seed))
        except Exception as error:
            print(seed, repr(error)[:400], flush=True)
            counts["failed"] += 1
            continue
        counts["infeasible in both" if found is None else "optimal in both"] += 1
        if found:
            worst = max(worst, found[0])
            counts.update({"equal prices": found[1], "prices": found[2]})
        print(seed, dict(counts), f"largest relative error {worst:.1e}", flush=True)
