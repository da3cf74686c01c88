"""Writing a file so that a reader finds the old one or the new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flexcvx.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(field: str, path: PathLike) -> None:
    """Refuse a path that cannot be written, before any long work is done for it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{field}: expected the path of a file, but got {path!r:.60}")
    target = Path(path)
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if target.is_dir():
        raise InputError(f"{field}: {target} is a folder; give the name of a file")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{field}: cannot write in {folder}; choose another place")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path to write, which takes the place of `path` if the block finishes."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); choose another place"
        ) from error
