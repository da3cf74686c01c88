"""The policy file: a zip of plain arrays and a JSON header, all in the user's units."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flexcvx.checks import Floats
from flexcvx.errors import FlexcvxError, InputError
from flexcvx.files import PathLike, check_writable, replacing
from flexcvx.model import identity, policy_format_1
from flexcvx.model.compiled import Compiled
from flexcvx.model.methods import METHODS, Learnt
from flexcvx.model.portfolio import Risk
from flexcvx.model.warm_start import WarmStart, landmarks, risk_values
from flexcvx.risk import RiskMeasure
from flexcvx.scaling import scaled
from flexcvx.scaling.scales import Scales
from flexcvx.training.record import Progress, Record

FORMAT = 2
MAX_UNPACKED_BYTES = 2e9
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, IndexError)


class Stored(NamedTuple):
    """A policy as its file holds it."""

    source: str  # for errors
    header: dict[str, Any]
    members: Mapping[str, bytes]

    def table(self, name: str, rows: int, width: int) -> Floats:
        """An array. Either of its sizes may be -1."""
        array = np.frombuffer(self.members[name], "<f8")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} holds a value that is not a number")
        shape = (rows, width) if array.size else (max(rows, 0), max(width, 0))
        return array.reshape(shape)


def stored(model: Compiled, learnt: Learnt) -> Stored:
    futures, record = learnt.futures, learnt.record
    (facts, arrays), scales = futures.stored(), futures.problem.scales
    header = {
        "format": "flexcvx policy",
        "version": FORMAT,
        "method": learnt.method,
        "model": model.identity,
        "initial state": model.problem.initial.tolist(),
        "risk": [str(risk) for risk in model.problem.prelude.dropped(futures.risks)],
        "risk values": risk_values(model, futures.risks),
        "status": "checkpoint" if record.status == "training" else record.status,
        "history": record.history,
        "interval": record.interval,
        "scales": len(scales.keys),
        "warm start": learnt.warm_start and learnt.warm_start._asdict(),
        **landmarks(model, futures.risks),
        **facts,
    }
    arrays = {**arrays, "scales": np.append(*scales)}
    return Stored("policy", header, {n: a.astype("<f8").tobytes() for n, a in arrays.items()})


def write(path: PathLike, model: Compiled, learnt: Learnt) -> None:
    check_writable("path", path)
    _, header, members = stored(model, learnt)
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", json.dumps(header))
        for name, content in members.items():
            archive.writestr(name, content)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn what a missing or damaged file causes into an error that names it."""
    try:
        yield
    except FlexcvxError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except (*_DAMAGE, OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: is damaged, or is not a flexcvx policy ({error}); restore it or train again"
        ) from None


def unpacked(path: PathLike) -> Stored:
    with reading(path), zipfile.ZipFile(Path(path)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to more than 2 GB, so it is not a policy")
        header = {"method": "sddp"} | json.loads(archive.read("header.json"))
        if header["format"] != "flexcvx policy":
            raise ValueError("another format")
        if header["version"] > FORMAT:
            raise InputError(
                f"{path}: is in policy format {header['version']}, and this flexcvx reads up to "
                f"{FORMAT}; upgrade flexcvx"
            )
        return Stored(str(path), header, {name: archive.read(name) for name in archive.namelist()})


def read(path: PathLike, model: Compiled, risk: Risk | None) -> Learnt:
    saved = unpacked(path)
    with reading(path):
        _check(path, saved.header, model)
        return _learnt(saved, model, _risks(path, saved.header, model, risk))


def _check(path: PathLike, header: dict[str, Any], model: Compiled) -> None:
    if header["version"] == 1:
        difference = policy_format_1.difference(header["model"], model)
    elif not (difference := identity.difference(header["model"], model.identity)):
        same = np.allclose(header["initial state"], model.problem.initial, rtol=1e-13, atol=0)
        difference = None if same else "the initial state differs"
    if difference:
        raise InputError(
            f"{path}: was trained on another model: {difference}; load it against the model that "
            "it was trained on, or train a new policy with this one as its warm start"
        )


def _learnt(saved: Stored, model: Compiled, risks: Sequence[RiskMeasure]) -> Learnt:
    header, table = saved.header, saved.table
    # Any scaling gives a sound policy. The one that it was trained in gives the very same.
    problem, method = model.scaled, header["method"]
    if header.get("scales") == model.problem.sizes.count:
        [logs] = table("scales", 1, header["scales"] + 1)
        if not (scales := Scales(logs[:-1], float(logs[-1]))).is_near(problem.scales, 0):
            problem = scaled(model.problem, scales)
    record = Record(
        [Progress(*entry) for entry in header["history"]],
        str(header["status"]),
        header["interval"] and tuple(header["interval"]),
    )
    futures, warm = METHODS[method]().futures, header.get("warm start")
    restored = futures.restored(problem, risks, header, table)
    return Learnt(method, restored, record, warm_start=WarmStart(**warm) if warm else None)


def _risks(
    path: PathLike, header: dict[str, Any], model: Compiled, risk: Risk | None
) -> Sequence[RiskMeasure]:
    risks, saved = model.risks(risk), list(header["risk"])
    if [str(measure) for measure in model.measures(risk)] == saved and np.allclose(
        risk_values(model, risks), header["risk values"], rtol=0, atol=1e-8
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
