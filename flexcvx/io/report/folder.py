"""Replacing the files of one result with another's, in a folder that may hold a user's own."""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flexcvx.errors import InputError
from flexcvx.files import PathLike, check_writable

NETCDF, REPORT = "results.nc", "report.html"
_TABLES = ("summary", "paths", "stages", "members", "statistics", "convergence")
_FILES = (NETCDF, *(f"{name}{cut}.csv" for name in _TABLES for cut in ("", "-partial")), REPORT)
_MANIFEST = ".flexcvx-files.json"  # lists the files that a later result may replace
_MANIFEST_FORMAT = 1


def check_directory(directory: PathLike) -> None:
    """Refuse a place where results cannot be written, before any long work is done for them."""
    if not isinstance(directory, str | os.PathLike) or not str(directory):
        raise InputError(f"directory: expected the path of a folder, but got {directory!r:.60}")
    folder = Path(directory)
    try:
        if os.path.lexists(folder) and not folder.is_dir():
            raise InputError(f"{folder}: is not a folder; name a folder for the results")
        check_writable(str(folder), folder / _MANIFEST)
        _earlier_files(folder)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None


def _unwritable(folder: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(
        f"{folder}: cannot be written ({reason}); close any of its files that are open, or "
        "choose another place"
    )


def _earlier_files(folder: Path) -> list[str]:
    """The files of the result in `folder`, with the manifest first."""
    manifest, listed = folder / _MANIFEST, []
    if manifest.exists():
        try:
            content = json.loads(manifest.read_bytes())
            newer, listed = content["version"] > _MANIFEST_FORMAT, list(content["files"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{manifest}: is damaged; delete it and the earlier results, or write elsewhere"
            ) from None
        if newer:
            raise InputError(f"{folder}: was written by a newer flexcvx; choose another folder")
    present = [name for name in _FILES if os.path.lexists(folder / name)]
    for name in present:
        if name not in listed or (folder / name).is_dir():
            raise InputError(
                f"{folder}: holds a {name} that is not part of an earlier result, and results "
                "use that name; move it, or choose another folder"
            )
    return [_MANIFEST] * manifest.exists() + present


@contextmanager
def replacing_files(directory: PathLike) -> Iterator[Path]:
    """A folder to fill, whose files take the place of the earlier result if the block finishes."""
    check_directory(directory)
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".flexcvx-new-", dir=folder))
        try:
            yield draft
            names = [name for name in _FILES if (draft / name).exists()]
            (draft / _MANIFEST).write_text(
                json.dumps({"version": _MANIFEST_FORMAT, "files": names})
            )
            for path in draft.iterdir():
                with path.open("rb+") as written:
                    os.fsync(written.fileno())
            with _one_writer(folder):
                _swap(folder, draft, [_MANIFEST, *names])
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise _unwritable(folder, error) from error


@contextmanager
def _one_writer(folder: Path) -> Iterator[None]:
    """Make two runs that finish together take turns, where the file system has locks."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _swap(folder: Path, draft: Path, names: list[str]) -> None:
    # Every old file leaves before a new one comes, so that even a power cut mixes nothing. The
    # report leaves first and comes last, so that it only ever stands beside a whole result.
    earlier = _earlier_files(folder)
    aside = Path(tempfile.mkdtemp(prefix=".flexcvx-old-", dir=folder))
    moves = [(folder / name, aside / name) for name in reversed(earlier)]
    moves += [(draft / name, folder / name) for name in names]
    try:
        for source, target in moves:
            os.replace(source, target)
    except BaseException:
        try:
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    os.replace(target, source)
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be written ({error.strerror or error}), and the earlier result "
                f"could not be put back; its missing files are in {aside}"
            ) from error
        aside.rmdir()
        raise
    shutil.rmtree(aside, ignore_errors=True)
