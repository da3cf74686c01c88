"""Kernels that are stored as plain machine code, so that only the first run imports Numba.

Importing Numba and waking its cache take longer than training a small model. A routine gives up
some of the language for that: it allocates nothing, raises nothing and returns nothing, and its
arrays are flat and do not know their length. It runs without the interpreter's lock.
"""

import ctypes
import hashlib
import os
import struct
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

from flexcvx.kernels import Indices, Reals, announce_compiling, cache_folders

_ARRAYS = {Reals: np.dtype(np.float64), Indices: np.dtype(np.int64)}
_NUMBERS = {int: struct.Struct("q").pack, float: struct.Struct("d").pack}
_ADDRESS = struct.Struct("Q").pack
# In NumPy's C interface an array's address follows the object's header. Reading it there is ten
# times as quick as asking for it, and there are dozens in a call.
_WORD, _HEADER, _SAMPLE = ctypes.c_uint64.from_address, object.__basicsize__, np.zeros(1)
_HAS_HEADER = _WORD(id(_SAMPLE) + _HEADER).value == _SAMPLE.ctypes.data
_DIGEST = hashlib.sha256().digest_size
_loading = threading.Lock()
_packers: dict[Any, list[Callable[[Any], bytes]]] = {}


def _packer(kind: Any) -> Callable[[Any], bytes]:
    if kind in _NUMBERS:
        return _NUMBERS[kind]
    if kind not in _ARRAYS:
        return lambda record: record.address
    dtype = _ARRAYS[kind]

    def address(array: np.ndarray) -> Any:
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"a routine needs a contiguous array of {dtype}")
        return _WORD(id(array) + _HEADER) if _HAS_HEADER else _ADDRESS(array.ctypes.data)

    return address


def _parameters(annotated: Any) -> list[Any]:
    """The types of a function's arguments, or of a record's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    return [kind for name, kind in hints.items() if name != "return"]


def _words(annotated: Any, values: Sequence[Any]) -> bytes:
    if annotated not in _packers:
        _packers[annotated] = [_packer(kind) for kind in _parameters(annotated)]
    return b"".join([pack(v) for pack, v in zip(_packers[annotated], values, strict=True)])


class Packed:
    """A named tuple of numbers and arrays, ready to be passed to routines many times."""

    def __init__(self, record: Any) -> None:
        self.record, self._words = record, np.frombuffer(_words(type(record), record), np.int64)
        self.address = _ADDRESS(self._words.ctypes.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self.record,)  # a copy's arrays are at other addresses


class Routine:
    """`function`, compiled with the plain functions that it calls, all from its own folder.

    Its arguments are annotated as int, float, Reals, Indices, or a named tuple that comes `Packed`.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._entry: Callable[[bytes], None] | None = None

    def __call__(self, *arguments: Any) -> None:
        (self._entry or self._load())(_words(self._function, arguments))

    def _load(self) -> Callable[[bytes], None]:
        import llvmlite.binding as llvm

        with _loading:
            if self._entry:
                return self._entry
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            features = ""
            with suppress(RuntimeError):  # some systems do not tell
                features = llvm.get_host_cpu_features().flatten()
            if "+avx2" in features and llvm.llvm_version_info >= (18,):
                features += ",+prefer-no-gather,+prefer-no-scatter"  # sparse rows are too short
            host = {"cpu": llvm.get_host_cpu_name(), "features": features}
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(opt=3, codemodel="jitdefault", jit=True, **host)
            needs, _, code = self._code(machine, f"{machine.triple} {host}").partition(b"\n")
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            if not all(map(llvm.address_of_symbol, needs.decode().split())):
                import numba  # it supplies the mathematical functions that some systems lack

                numba.njit(lambda: None)()
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            address = self._engine.get_function_address("routine")
            self._entry = entry = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)
            return entry

    def _code(self, machine: Any, host: str) -> bytes:
        """From the first cache that has it whole, or else compiled and kept where it can be."""
        import llvmlite

        source, here = Path(sys.modules[self._function.__module__].__file__ or ""), Path(__file__)
        key = hashlib.sha256(f"{host} {llvmlite.__version__}".encode())
        for path in (*self._sources(source), here, here.with_name("lowering.py")):
            key.update(path.read_bytes())
        name = f"{self._function.__name__}-{key.hexdigest()[:24]}.bin"
        for folder in cache_folders(source):
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                    return stored[_DIGEST:]

        announce_compiling()
        from flexcvx.engines.lowering import machine_code

        code = machine_code(self._function, machine)
        for folder in cache_folders(source):
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                draft = folder / f"{uuid.uuid4().hex}.tmp"
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                os.replace(draft, folder / name)
                break
        return code

    def _sources(self, source: Path) -> list[Path]:
        """Its own file, and those beside it that it draws on, directly or not."""
        found, waiting = {source}, [self._function.__module__]
        while waiting:
            for value in vars(sys.modules[waiting.pop()]).values():
                module = sys.modules.get(getattr(value, "__module__", None) or "")
                path = Path(getattr(module, "__file__", None) or "")
                if module and path.parent == source.parent and path not in found:
                    found.add(path)
                    waiting.append(module.__name__)
        return sorted(found)
