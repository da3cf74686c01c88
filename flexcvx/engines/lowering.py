"""Turning a routine into an object file, by way of Numba and LLVM.

Numba compiles each function alone, and they are joined at the end. Left to itself, it would
compile a function again inside each caller, and each caller's caller.
"""

import re
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, get_type_hints

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from flexcvx.kernels import OPTIONS, Indices, Reals, take_ticket

# Optimising waits until the functions are joined.
_HASTY: dict[str, Any] = {"_nrt": False, "no_rewrites": True, "_dbg_optnone": True}
_LONG = 500  # bytes of bytecode. Inlining a longer function slows compiling, and gains nothing
_WORD = ir.IntType(64)
_TYPES: dict[Any, Any] = {
    type(None): types.void,
    bool: types.int64,
    int: types.int64,
    float: types.float64,
    Indices: types.CPointer(types.int64),
    Reals: types.CPointer(types.float64),
}


class _Record(types.Type):
    """The address of a named tuple's fields, which take eight bytes each and never change."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        super().__init__(name)
        self.fields = fields


extending.register_model(_Record)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:  # type: ignore[override]
        return record.fields.get(name)


@extending.lower_getattr_generic(_Record)
def _field(context: Any, builder: Any, record: _Record, address: Any, name: str) -> Any:
    kind, position = context.get_value_type(record.fields[name]), list(record.fields).index(name)
    word = builder.gep(builder.bitcast(address, _WORD.as_pointer()), [_WORD(position)])
    value = builder.load(builder.bitcast(word, kind.as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@extending.intrinsic
def _take_ticket(_: Any, counter: Any) -> Any:
    def add_one(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], _WORD(1), "monotonic")

    return types.int64(counter), add_one


def _annotations(annotated: Any) -> dict[str, Any]:
    hints = get_type_hints(annotated, include_extras=True)
    return {name: _typed(kind) for name, kind in hints.items()}


def _typed(kind: Any) -> Any:
    return _TYPES.get(kind) or _Record(f"{kind.__module__}.{kind.__name__}", _annotations(kind))


def _called(function: Any) -> dict[str, FunctionType]:
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {n: f for n, f in named.items() if isinstance(f, FunctionType) and f is not take_ticket}


@cache
def _compiled(function: Any) -> tuple[Any, Any]:
    """The function as Numba has compiled it, and what its callers should call."""
    outside = {name: _compiled(called)[1] for name, called in _called(function).items()}
    outside["take_ticket"] = _take_ticket
    alone = FunctionType(function.__code__, function.__globals__ | outside)
    *arguments, result = _annotations(function).values()
    signature = result(*arguments)
    compiled = numba.cfunc(signature, **_HASTY, **OPTIONS)(alone)
    llvm.add_symbol(compiled.native_name, compiled.address)
    return compiled, types.ExternalFunction(compiled.native_name, signature)


def machine_code(function: Callable[..., None], machine: Any) -> bytes:
    """A line with the outside functions that it needs, and an object file.

    That defines `routine`, which takes the address of all the arguments, in eight bytes each.
    """
    functions = [function]
    for caller in functions:
        functions += [called for called in _called(caller).values() if called not in functions]
    module = llvm.parse_assembly(_entry(function))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for part in functions:
        text = re.sub(r"\b(noinline|optnone)\b", "nounwind", _compiled(part)[0].inspect_llvm())
        module.link_in(llvm.parse_assembly(text))
        if len(part.__code__.co_code) > _LONG:
            module.get_function(_compiled(part)[0].native_name).add_function_attribute("noinline")
    # With one way in, LLVM sees that nothing raises, and drops every call into Python.
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name != "routine" and not symbol.is_declaration:
            symbol.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_interleaving = tuning.loop_unrolling = False  # the loops are short
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    outside = [symbol.name for symbol in module.functions if symbol.is_declaration]
    needs = " ".join(name for name in outside if not name.startswith("llvm."))
    return needs.encode() + b"\n" + bytes(machine.emit_object(module))


def _entry(function: Callable[..., None]) -> str:
    module, called = ir.Module(), _compiled(function)[1]
    models = numba.core.datamodel.default_manager
    kinds = [models[kind].get_value_type() for kind in called.sig.args]
    target = ir.Function(module, ir.FunctionType(ir.IntType(8).as_pointer(), kinds), called.symbol)
    table = ir.LiteralStructType(kinds).as_pointer()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [table]), "routine")
    builder = ir.IRBuilder(entry.append_basic_block())
    given = builder.load(entry.args[0])
    builder.call(target, [builder.extract_value(given, i) for i in range(len(kinds))])
    builder.ret_void()
    return str(module)
