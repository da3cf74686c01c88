"""Results to NetCDF and back."""

import json
import numbers
import os
import re
import zlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from flexcvx.errors import InputError
from flexcvx.files import PathLike, check_writable, replacing
from flexcvx.results.dataset import RESULTS_FORMAT
from flexcvx.timezones import readable_name

_VERSION = "flexcvx_format"
_NAMES = "flexcvx_names"  # JSON: the true name behind each one that NetCDF forbids
_ATTRS = "flexcvx_attrs"  # JSON: the attributes that NetCDF would refuse or change
_LEGAL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@+-]{0,199}")
# A checksum follows the HDF5 data. Other readers ignore it there, and other writers drop it.
_SEAL = b"\nflexcvx crc32 "
_SEAL_BYTES = len(_SEAL) + 8


def save_results(results: xr.Dataset, path: PathLike) -> None:
    """Write `results` as NetCDF. An earlier file at `path` stays whole until the new one is."""
    check_writable("path", path)
    with replacing(path) as draft:
        write_netcdf(results, draft)


def write_netcdf(results: xr.Dataset, path: Path) -> None:
    if not isinstance(results, xr.Dataset):
        raise InputError(f"results: expected a dataset, but got a {type(results).__name__}")
    _check_version("results", results.attrs.get(_VERSION, RESULTS_FORMAT))
    try:
        aliases = _aliases(results)
        stored = results.drop_encoding().rename(aliases).copy()
        for variable in stored.variables.values():
            variable.attrs = _packed(variable.attrs)
        stored.attrs = _packed({_VERSION: RESULTS_FORMAT, **results.attrs})
        if aliases:
            stored.attrs[_NAMES] = json.dumps({alias: name for name, alias in aliases.items()})
        stored.to_netcdf(path, engine="h5netcdf")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"results: cannot be stored as NetCDF ({error}); keep to numbers, text and times"
        ) from error
    with path.open("rb+") as file:
        file.write(_seal(file, path.stat().st_size))


def _seal(file: BinaryIO, size: int) -> bytes:
    """The checksum of the first `size` bytes, which leaves the file's position after them."""
    checksum = file.seek(0)
    while block := file.read(min(1 << 20, size - file.tell())):
        checksum = zlib.crc32(block, checksum)
    return _SEAL + b"%08x" % checksum


def _check_seal(path: PathLike, file: BinaryIO) -> None:
    size = file.seek(max(0, file.seek(0, os.SEEK_END) - _SEAL_BYTES))
    found = file.read()
    if found.startswith(_SEAL) and found != _seal(file, size):
        raise InputError(
            f"{path}: is damaged, or was edited in place (its checksum differs); restore it or "
            "solve again"
        )
    file.seek(0)


def load_results(path: PathLike) -> xr.Dataset:
    """Read what `save_results` or `write_results` wrote to `path`, wholly into memory."""
    try:
        # Opened here, so that `path` is only ever a local file and is closed whatever happens.
        with Path(path).open("rb") as file:
            _check_seal(path, file)
            return _read(path, file)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _read(path: PathLike, file: BinaryIO) -> xr.Dataset:
    try:
        with xr.open_dataset(file, engine="h5netcdf") as stored:
            if _VERSION not in stored.attrs:
                raise InputError(
                    f"{path}: has no {_VERSION} attribute, so it holds no flexcvx results; "
                    "open it with xarray.open_dataset"
                )
            _check_version(str(path), stored.attrs[_VERSION])
            results = stored.load().drop_encoding()
        names = json.loads(results.attrs.pop(_NAMES, "{}"))
        results.attrs = _unpacked(results.attrs)
        if isinstance(results.attrs.get("timezone"), str):
            results.attrs["timezone"] = readable_name(results.attrs["timezone"])
        for variable in results.variables.values():
            variable.attrs = _unpacked(variable.attrs)
        return results.rename(
            {alias: name for alias, name in names.items() if alias in _names(results)}
        )
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of error
        raise InputError(
            f"{path}: is damaged, or is not a NetCDF-4 file ({error}); restore it or solve again"
        ) from None


def _check_version(field: str, version: Any) -> None:
    if not isinstance(version, numbers.Integral) or isinstance(version, bool) or int(version) < 1:
        raise InputError(f"{field}: {_VERSION} is {version!r:.40}, which is no format's number")
    if int(version) > RESULTS_FORMAT:
        raise InputError(
            f"{field}: is in results format {version}, and this flexcvx reads up to "
            f"{RESULTS_FORMAT}; upgrade flexcvx"
        )


def _names(results: xr.Dataset) -> list[Hashable]:
    return list(dict.fromkeys([*results.variables, *results.dims]))


def _aliases(results: xr.Dataset) -> dict[Hashable, str]:
    """A name that every NetCDF reader accepts, for each one that some would not."""
    taken, aliases = set(_names(results)), {}
    for name in _names(results):
        if not _LEGAL_NAME.fullmatch(str(name)):
            alias = re.sub(r"[^A-Za-z0-9_.@+-]", "_", str(name))[:180]
            alias = alias if _LEGAL_NAME.fullmatch(alias) else f"x{alias}"
            stem, copy = alias, 1
            while alias in taken:
                copy += 1
                alias = f"{stem}_{copy}"
            taken.add(alias)
            aliases[name] = alias
    return aliases


def _is_native(name: Hashable, value: Any) -> bool:
    if not isinstance(name, str) or not _LEGAL_NAME.fullmatch(name):
        return False
    if isinstance(value, str):
        return value.replace("\n", "").isprintable()
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and np.asarray(value).dtype.kind in "iuf"


def _packed(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    native = {
        name: str(value) if isinstance(value, str) else value
        for name, value in attrs.items()
        if _is_native(name, value)
    }
    if others := {name: value for name, value in attrs.items() if name not in native}:
        native[_ATTRS] = json.dumps(others, default=_plain)
    return native


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist()
    raise TypeError(f"an attribute is a {type(value).__name__}")


def _unpacked(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in attrs.items()}
    others = json.loads(plain.pop(_ATTRS, "{}"))
    return plain | others
