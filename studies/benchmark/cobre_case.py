"""The hydro-thermal system as a case for Cobre, and Cobre's training on it."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from studies.benchmark.cascade import HOURS, System
from studies.benchmark.measure import Clock, Trace

_MOST_PATHS = 4000
_SINCE = "2000-01-01"
# Cobre wants a price on each of these, though nothing in the system can incur them.
_UNUSED_PENALTIES = (
    "diversion",
    "storage_violation_below",
    "filling_target_violation",
    "turbined_violation_below",
    "outflow_violation_below",
    "outflow_violation_above",
    "generation_violation_below",
    "evaporation_violation",
    "water_withdrawal_violation",
)


def train_cobre(
    system: System,
    passes: int,
    selection: str,
    *,
    clock: Clock,
    target: float = np.inf,
    seconds: float = 60.0,
) -> Trace:
    """Cobre's lower bounds on one thread, until it reaches `target` or `seconds` have passed.

    The seconds cover loading the case, building the stages and iterating. They leave out writing
    the case beforehand, and Cobre's writing of its results afterwards.
    """
    import cobre

    config = {
        "training": {
            "stopping_rules": [{"type": "iteration_limit", "limit": _MOST_PATHS // passes}],
            "scenario_source": {"openings": {"source": "file"}},
            "selection": {"method": "sampled", "forward_passes": passes},
            "cut_selection": {"selection": {"method": selection}},
        },
        "modeling": {"inflow_non_negativity": {"method": "none"}},
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder, {"config.json": config, **_documents(system), **_tables(system)})
        trace = Trace(clock)

        def note(event: dict[str, Any]) -> bool:
            trace.note(event["lower_bound"])
            return trace.bounds[-1] >= target or trace.seconds[-1] >= seconds

        cobre.Study(folder, output_dir=folder / "output", threads=1).train(note)
    return trace


def _write(folder: Path, files: dict[str, Any]) -> None:
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(exist_ok=True)
        if isinstance(content, pd.DataFrame):
            content.to_parquet(path, index=False, compression=None)
        else:
            path.write_text(json.dumps(content, default=float))


def _entity(kind: str, place: int) -> dict[str, Any]:
    return {"id": place, "name": f"{kind}{place}", "operational_start_date": _SINCE}


def _hydro(system: System, place: int) -> dict[str, Any]:
    flow = system.turbine_limit[place]
    limits = {
        "min_turbined_m3s": 0,
        "max_turbined_m3s": flow,
        "min_generation_mw": 0,
        "max_generation_mw": flow * system.productivity[place],
    }
    return {
        **_entity("reservoir", place),
        "downstream_id": place + 1 if place + 1 < len(system.capacity) else None,
        "reservoir": {"min_storage_hm3": 0, "max_storage_hm3": system.capacity[place]},
        "outflow": {"min_outflow_m3s": 0},
        "generation": {"model": "constant_productivity", **limits},
        "unit_groups": [{"id": 0, "name": "turbines", "bus_id": 0, **limits}],
    }


def _documents(system: System) -> dict[str, Any]:
    stages, outcomes, reservoirs = system.inflow.shape
    months = pd.date_range("2030-01-01", periods=stages + 1, freq="MS").strftime("%Y-%m-%d")
    periods = [
        {
            "id": stage,
            "start_date": months[stage],
            "end_date": months[stage + 1],
            "blocks": [{"id": 0, "name": "month", "hours": HOURS}],
            "num_openings": outcomes,
        }
        for stage in range(stages)
    ]
    thermals = [
        {
            **_entity("plant", place),
            "bus_id": 0,
            "cost_per_mwh": system.thermal_cost[place],
            "generation": {"min_mw": 0, "max_mw": limit},
        }
        for place, limit in enumerate(system.thermal_limit)
    ]
    constant = {"start_stage_id": 0, "model": "constant_productivity"}
    productions = [
        {
            "hydro_id": place,
            "selection_mode": "stage_ranges",
            "stage_ranges": [{**constant, "productivity_mw_per_m3s": productivity}],
        }
        for place, productivity in enumerate(system.productivity)
    ]
    return {
        "stages.json": {
            "policy_graph": {"type": "finite_horizon", "annual_discount_rate": 0},
            "stages": periods,
        },
        "initial_conditions.json": {
            "storage": [{"hydro_id": i, "value_hm3": v} for i, v in enumerate(system.initial)],
            "filling_storage": [],
        },
        "penalties.json": {
            "bus": {
                "deficit_segments": [{"depth_mw": None, "cost": system.shed_cost}],
                "excess_cost": system.excess_cost,
            },
            "line": {"exchange_cost": 1},
            "hydro": {
                "spillage_cost": system.release_cost,
                "turbined_cost": system.release_cost,
                **{f"{name}_cost": 10 * system.shed_cost for name in _UNUSED_PENALTIES},
            },
            "non_controllable_source": {"curtailment_cost": 1},
        },
        "system/buses.json": {"buses": [_entity("bus", 0)]},
        "system/lines.json": {"lines": []},
        "system/hydros.json": {"hydros": [_hydro(system, place) for place in range(reservoirs)]},
        "system/hydro_production_models.json": {"production_models": productions},
        "system/thermals.json": {"thermals": thermals},
    }


def _tables(system: System) -> dict[str, pd.DataFrame]:
    """Cobre's inflow is a mean plus a deviation times an opening, which gives back our outcomes."""
    mean, deviation = system.inflow.mean(axis=1), system.inflow.std(axis=1)
    openings = (system.inflow - mean[:, None]) / deviation[:, None]

    def table(keys: dict[str, type], **values: np.ndarray) -> pd.DataFrame:
        places = np.indices(next(iter(values.values())).shape)
        columns: dict[str, Any] = {**dict(zip(keys, places, strict=True)), **values}
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()}).astype(keys)

    stage, load = {"stage_id": np.int32}, system.demand[:, None]
    return {
        "scenarios/inflow_seasonal_stats.parquet": table(
            {**stage, "hydro_id": np.int32}, mean_m3s=mean, std_m3s=deviation
        ),
        "scenarios/load_seasonal_stats.parquet": table(
            {**stage, "bus_id": np.int32}, mean_mw=load, std_mw=0 * load
        ),
        "scenarios/noise_openings.parquet": table(
            {**stage, "opening_index": np.uint32, "entity_index": np.uint32}, value=openings
        ),
    }
