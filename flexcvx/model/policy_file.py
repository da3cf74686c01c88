"""The policy file: a zip of plain arrays and a JSON header, all in the user's units."""

import json
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import InputError
from flexcvx.files import PathLike, replacing
from flexcvx.model import identity, policy_format_1
from flexcvx.model.compiled import Compiled
from flexcvx.model.methods import METHODS, Learnt
from flexcvx.model.portfolio import Risk
from flexcvx.results.solution import worst_case
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import scaled
from flexcvx.scaling.scales import Scales
from flexcvx.training.record import Progress, Record

FORMAT = 2
MAX_UNPACKED_BYTES = 2e9
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, IndexError)


def write(path: PathLike, model: Compiled, learnt: Learnt) -> None:
    futures, record = learnt.futures, learnt.record
    (facts, arrays), scales = futures.stored(), futures.problem.scales
    header = {
        "format": "flexcvx policy",
        "version": FORMAT,
        "method": learnt.method,
        "model": model.identity,
        "initial state": model.problem.initial.tolist(),
        "risk": [str(risk) for risk in model.problem.prelude.dropped(futures.risks)],
        "risk values": _risk_values(model, futures.risks),
        "status": "checkpoint" if record.status == "training" else record.status,
        "history": record.history,
        "interval": record.interval,
        "scales": len(scales.keys),
        **facts,
    }
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", json.dumps(header))
        for name, array in {**arrays, "scales": np.append(*scales)}.items():
            archive.writestr(name, array.astype("<f8").tobytes())


def read(path: PathLike, model: Compiled, risk: Risk | None) -> Learnt:
    try:
        with zipfile.ZipFile(Path(path)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"{path}: unpacks to more than 2 GB, so it is not a policy")
            header = json.loads(archive.read("header.json"))
            _check(path, header, model)
            return _learnt(archive, header, model, _risks(path, header, model, risk))
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except (*_DAMAGE, OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: is damaged, or is not a flexcvx policy ({error}); restore it or train again"
        ) from None


def _check(path: PathLike, header: dict[str, Any], model: Compiled) -> None:
    if header["format"] != "flexcvx policy":
        raise ValueError("another format")
    if header["version"] > FORMAT:
        raise InputError(
            f"{path}: is in policy format {header['version']}, and this flexcvx reads up to "
            f"{FORMAT}; upgrade flexcvx"
        )
    if header["version"] == 1:
        difference = policy_format_1.difference(header["model"], model)
    elif not (difference := identity.difference(header["model"], model.identity)):
        same = np.allclose(header["initial state"], model.problem.initial, rtol=1e-13, atol=0)
        difference = None if same else "the initial state differs"
    if difference:
        raise InputError(
            f"{path}: was trained on another model: {difference}; load it against the model that "
            "it was trained on, or train a new policy"
        )


def _learnt(
    archive: zipfile.ZipFile, header: dict[str, Any], model: Compiled, risks: Sequence[RiskMeasure]
) -> Learnt:
    def table(name: str, rows: int, width: int) -> Floats:
        array = np.frombuffer(archive.read(name), "<f8").reshape(rows, width)
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds a value that is not a number")
        return array

    # Any scaling gives a sound policy. The one that it was trained in gives the very same.
    problem, method = model.scaled, header.get("method", "sddp")
    if header.get("scales") == model.problem.sizes.count:
        [saved] = table("scales", 1, header["scales"] + 1)
        if not (scales := Scales(saved[:-1], float(saved[-1]))).is_near(problem.scales, 0):
            problem = scaled(model.problem, scales)
    record = Record(
        [Progress(*entry) for entry in header["history"]],
        str(header["status"]),
        header["interval"] and tuple(header["interval"]),
    )
    return Learnt(method, METHODS[method]()[0].restored(problem, risks, header, table), record)


def _risk_values(model: Compiled, risks: Sequence[RiskMeasure]) -> list[float]:
    """Each stage's measure of fixed costs, since a name does not identify a user's function."""
    values = []
    for measure, layer in zip(risks, model.problem.graph.layers, strict=True):
        level = layer.expand(np.zeros(1, np.intp))
        costs = np.sin(1.0 + level.outcome)
        values.append(float(worst_case(measure, layer, level, costs) @ costs))
    return values


def _risks(
    path: PathLike, header: dict[str, Any], model: Compiled, risk: Risk | None
) -> Sequence[RiskMeasure]:
    risks, saved = model.risks(risk), list(header["risk"])
    if [str(measure) for measure in model.measures(risk)] == saved and np.allclose(
        _risk_values(model, risks), header["risk values"], rtol=0, atol=1e-8
    ):
        return risks
    trained = "; ".join(dict.fromkeys(saved))
    if risk is not None:
        raise InputError(
            f"risk: {path} was trained under {trained}, and its cuts hold for that alone; leave "
            "risk out, or train a new policy"
        )
    try:
        return model.risks(saved)
    except InputError:
        raise InputError(
            f"risk: {path} was trained under your own measure {trained}; pass it as risk="
        ) from None
