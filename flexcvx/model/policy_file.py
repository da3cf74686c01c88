"""The policy file: a zip of plain arrays and a JSON header, with cuts in the user's units."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flexcvx.checks import Floats
from flexcvx.compiler import Problem
from flexcvx.compiler.fingerprint import fingerprint
from flexcvx.errors import InputError
from flexcvx.files import PathLike, replacing
from flexcvx.results.solution import worst_case
from flexcvx.risk import RiskMeasure
from flexcvx.sddp.cuts import Cause, Pool
from flexcvx.sddp.lower import Pools
from flexcvx.sddp.progress import Progress, Training

if TYPE_CHECKING:
    from flexcvx.model.model import Model, Risk

FORMAT = 1
MAX_UNPACKED_BYTES = 2e9
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, IndexError)


def _identity(model: "Model") -> dict[str, Any]:
    """What must agree between the model trained on and the one loaded against."""
    problem = model._problem
    names, layers = problem.graph.names, problem.graph.layers[problem.lead :]
    processes = []
    for layer in layers:
        chances = layer.transition.tocoo()
        weights = np.sqrt(2 + np.arange(layer.values.size)).reshape(layer.values.shape)
        spread = chances.data @ np.sin(1 + chances.col + np.pi * chances.row / 7)
        processes.append([len(layer.values), (np.arcsinh(layer.values) * weights).sum(), spread])
    return {
        "stages": model.stages,
        "step_hours": float(model.step_hours),
        "discount": float(model.discount),
        "units": [part.field for part in model._parts],
        "random quantities": list(names),
        "states": [
            f"{s.name} x{s.entries.stop - s.entries.start}"
            for s in problem.readouts[problem.lead].slots
        ],
        "numbers": {
            "the uncertainty": np.array(processes).tolist(),
            **{part.field: fingerprint(part.blocks, layers).tolist() for part in model._parts},
            "the initial state": [(problem.initial * problem.state_scale(0)).tolist()],
        },
    }


def _risk_values(problem: Problem, risks: tuple[RiskMeasure, ...]) -> list[float]:
    """Each stage's measure of fixed costs, since a name does not identify a user's function."""
    values = []
    for measure, layer in zip(risks, problem.graph.layers, strict=True):
        level = layer.expand(np.zeros(1, np.intp))
        costs = np.sin(1.0 + level.outcome)
        values.append(float(worst_case(measure, layer, level, costs) @ costs))
    return values


def _difference(saved: dict[str, Any], own: dict[str, Any]) -> str | None:
    for key, value in own.items():
        if key != "numbers" and saved[key] != value:
            if isinstance(value, list) and (odd := sorted(set(saved[key]) ^ set(value))):
                return f"its {key} differ ({', '.join(odd[:5])})"
            return f"its {key} was {saved[key]}, and is {value} here"
    for name, rows in own["numbers"].items():
        differs = ~np.isclose(saved["numbers"][name], rows, rtol=1e-11, atol=1e-11).all(axis=1)
        if differs.any():
            return f"{name} differs" + (f" in stage {differs.argmax()}" if len(rows) > 1 else "")
    return None


def _scales(problem: Problem, stage: int) -> Floats:
    """The user's units for one scaled unit of the state after a stage, and of the future."""
    return np.append(problem.state_scale(stage + 1), problem.cost_scale)


def write(
    path: PathLike, model: "Model", risks: tuple[RiskMeasure, ...], training: Training
) -> None:
    problem, arrays, causes = model._problem, {}, []
    for stage, pools in enumerate(training.pools[:-1]):
        scales = _scales(problem, stage)
        arrays[f"cuts{stage}"] = np.vstack([pool.rows for pool in pools]) / np.append(scales, 1)
        arrays[f"points{stage}"] = np.vstack([pool.points for pool in pools]) * scales[:-1]
        arrays[f"sizes{stage}"] = np.array([(len(pool.rows), len(pool.points)) for pool in pools])
        causes.append([list(pool.causes.values()) for pool in pools])
    commitment = training.pools[0][0].commitment
    if commitment is not None:
        arrays["commitment"] = commitment * problem.state_scale(1)
    header = {
        "committed": commitment is not None,
        "format": "flexcvx policy",
        "version": FORMAT,
        "model": _identity(model),
        "risk": [str(risk) for risk in risks[problem.lead :]],
        "risk values": _risk_values(problem, risks),
        "status": "checkpoint" if training.status == "training" else training.status,
        "history": training.history,
        "density": training.density,
        "interval": training.interval,
        "causes": causes,
    }
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            archive.writestr(name, array.astype("<f8").tobytes())


def read(
    path: PathLike, model: "Model", risk: "Risk | None"
) -> tuple[tuple[RiskMeasure, ...], Training]:
    own = _identity(model)
    try:
        with zipfile.ZipFile(Path(path)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"{path}: unpacks to more than 2 GB, so it is not a policy")
            header = json.loads(archive.read("header.json"))
            if header["format"] != "flexcvx policy":
                raise ValueError("another format")
            if header["version"] > FORMAT:
                raise InputError(
                    f"{path}: is in policy format {header['version']}, and this flexcvx reads up "
                    f"to {FORMAT}; upgrade flexcvx"
                )
            if difference := _difference(header["model"], own):
                raise InputError(
                    f"{path}: was trained on another model: {difference}; load it against the "
                    "model that it was trained on, or train a new policy"
                )
            training = Training(
                _pools(archive, header, model._problem),
                [Progress(*entry) for entry in header["history"]],
                str(header["status"]),
                int(header["density"]),
                header["interval"] and tuple(header["interval"]),
            )
            return _risks(path, header, model, risk), training
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except (*_DAMAGE, OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: is damaged, or is not a flexcvx policy ({error}); restore it or train again"
        ) from None


def _pools(archive: zipfile.ZipFile, header: dict[str, Any], problem: Problem) -> Pools:
    def table(name: str, width: int, rows: int) -> Floats:
        array = np.frombuffer(archive.read(name), "<f8").reshape(rows, width)
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds a value that is not a number")
        return array

    pools, layers = [], problem.graph.layers
    for stage, layer in enumerate(layers[:-1]):
        scales = _scales(problem, stage)
        ends = table(f"sizes{stage}", 2, layer.contexts).cumsum(axis=0).astype(np.intp)
        rows = table(f"cuts{stage}", len(scales) + 1, ends[-1, 0]) * np.append(scales, 1)
        rows /= np.where(rows[:, -2] > 0, rows[:, -2], np.abs(rows[:, :-1]).max(axis=1))[:, None]
        points = table(f"points{stage}", len(scales) - 1, ends[-1, 1]) / scales[:-1]
        parts = zip(
            np.split(rows, ends[:-1, 0]),
            np.split(points, ends[:-1, 1]),
            header["causes"][stage],
            strict=True,
        )
        pools.append(
            [
                Pool.restored(
                    own_rows,
                    own_points,
                    [tuple(Cause(*cause) for cause in cut) for cut in own_causes],
                    selective=stage > problem.lead,
                )
                for own_rows, own_points, own_causes in parts
            ]
        )
    if header["committed"]:
        scales = problem.state_scale(1)
        pools[0][0].commitment = table("commitment", len(scales), 1)[0] / scales
    last = Pool(0.0, len(problem.programs[-1].outgoing), selective=False)
    return [*pools, [last] * layers[-1].contexts]


def _risks(
    path: PathLike, header: dict[str, Any], model: "Model", risk: "Risk | None"
) -> tuple[RiskMeasure, ...]:
    risks, lead = model._risks(risk), model._problem.lead
    saved = list(header["risk"])
    if [str(measure) for measure in risks[lead:]] == saved and np.allclose(
        _risk_values(model._problem, risks), header["risk values"], rtol=0, atol=1e-8
    ):
        return risks
    trained = "; ".join(dict.fromkeys(saved))
    if risk is not None:
        raise InputError(
            f"risk: {path} was trained under {trained}, and its cuts hold for that alone; leave "
            "risk out, or train a new policy"
        )
    try:
        return model._risks(saved)
    except InputError:
        raise InputError(
            f"risk: {path} was trained under your own measure {trained}; pass it as risk="
        ) from None
