"""Units, balances, lines and terminal values from tables. Their dataclasses give the keys."""

import dataclasses
from typing import Any, TypeVar, get_args

import pandas as pd

from flexcvx import checks
from flexcvx.errors import InputError, reworded
from flexcvx.io.case.sources import Sources
from flexcvx.io.case.stays import read_stays_key
from flexcvx.io.case.tables import (
    Table,
    check_keys,
    numbers,
    shown,
    table,
    take_kind,
    text,
)
from flexcvx.profiles import Each, Random, per_member, raw, tabulate
from flexcvx.stage import Unit
from flexcvx.units import KINDS, Balance, Discomfort, Line

Built = TypeVar("Built")

_FORMS = ("random", "csv", "each")
_OTHER_NAMES = {
    "renewable": ("solar", "pv", "wind"),
    "connection": ("grid", "tariff"),
    "vehicles": ("ev", "evs", "car", "cars"),
    "thermostatic": ("heat-pump", "heat_pump", "heatpump"),
}


def read_portfolio(document: Table, sources: Sources) -> Table:
    """The fields of a `Model` that can have profiles."""
    units = named(document, "units")
    found: Table = {"units": {n: read_unit(f"units.{n}", units[n], sources) for n in units}}
    if "balance" in document:
        found["balance"] = read_object("balance", document["balance"], Balance, sources)
    for key, kind in (("buses", Balance), ("lines", Line)):
        if tables := named(document, key):
            found[key] = read_objects(key, tables, kind, sources)
    return found


def named(document: Table, key: str) -> Table:
    return table(key, document.get(key, {}), f"[{key}.NAME]")


def read_objects(key: str, tables: Table, kind: type, sources: Sources) -> Table:
    return {name: read_object(f"{key}.{name}", tables[name], kind, sources) for name in tables}


def read_unit(key: str, value: Any, sources: Sources) -> Unit:
    given = table(key, value, "[units.battery]")
    for kind, names in _OTHER_NAMES.items():
        if (name := str(given.get("kind")).strip().lower()) in names:
            raise InputError(f"{key}.kind: unknown kind {name!r}; did you mean {kind!r}?")
    return read_object(key, given, KINDS[take_kind(key, given, KINDS)], sources)


def read_object(key: str, value: Any, kind: type[Built], sources: Sources) -> Built:
    given, fields = table(key, value, f"[{key}]"), fields_of(kind)
    needed = [name for name, field in fields.items() if field.default is dataclasses.MISSING]
    check_keys(key, given, fields, needed)
    values = {name: _value(f"{key}.{name}", given[name], fields[name], sources) for name in given}
    with reworded({f"^{kind.__name__}": key}):
        return kind(**values)


def fields_of(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def _value(key: str, value: Any, field: dataclasses.Field[Any], sources: Sources) -> Any:
    choices = get_args(field.type)
    if field.type is bool or (isinstance(field.default, bool) and isinstance(value, bool)):
        return value
    if "rule" in field.metadata:
        in_time = field.metadata["rule"].varies_in_time
        return read_profile(key, value, sources) if in_time else fixed(key, value)
    if field.name == "discomfort":
        given = table(key, value, "{ cold = 1, warm = 1, exponent = 2 }")
        return read_object(key, given, Discomfort, sources)
    if field.name == "stays":
        return read_stays_key(key, value, sources)
    if field.name == "members":
        return _members(key, value)
    if choices and all(isinstance(choice, str) for choice in choices):
        if text(key, value) not in choices:
            raise checks.unknown(key, field.name, value, choices)
        return value
    return text(key, value) if str in (field.type, *choices) else numbers(key, value)


def read_profile(key: str, value: Any, sources: Sources) -> Any:
    if not isinstance(value, dict):
        return sources.listed(key, _regular(key, value))
    if "random" in value:
        check_keys(key, value, ["random", "scale", "offset", "lower", "upper"])
        parts = {n: read_profile(f"{key}.{n}", value[n], sources) for n in value if n != "random"}
        for name, part in parts.items():
            if isinstance(part, Random):
                raise InputError(f"{key}.{name}: cannot be random too; give numbers or a file")
        with reworded({r"^Random\(.*?\)(?=\.(scale|offset|lower|upper))": key}):
            return Random(text(f"{key}.random", value["random"]), **parts)
    if "csv" in value:
        return _from_file(key, value, sources)
    if "each" in value:
        return fixed(key, value)
    check_keys(
        key, dict.fromkeys(value.keys() - {"scale", "offset", "lower", "upper", "column"}), _FORMS
    )
    raise InputError(f"{key}: the table needs one of the keys {', '.join(_FORMS)}; add it")


def _from_file(key: str, given: Table, sources: Sources) -> Any:
    """`offset` + `scale` times a column. Either may be a profile that is not random."""
    series = sources.on_stages(sources.column(key, given, "scale", "offset"))
    parts = {
        n: read_profile(f"{key}.{n}", given[n], sources) for n in ("scale", "offset") if n in given
    }
    if not parts:
        return series
    scale, offset = parts.get("scale", 1.0), parts.get("offset", 0.0)
    for name, part in parts.items():
        if isinstance(part, Random):
            raise InputError(
                f"{key}.{name}: cannot be random; write the file as the scale or offset of a "
                'random profile, as in { random = "error", offset = { csv = ... } }'
            )
        if not isinstance(part, pd.Series):
            checks.floats(f"{key}.{name}", raw(part))
    stamped = isinstance(series.index, pd.DatetimeIndex) and isinstance(sources.step_hours, float)

    def is_alike(part: Any) -> bool:
        return stamped and getattr(getattr(part, "index", None), "dtype", 0) == series.index.dtype

    if all(isinstance(p, float) or (is_alike(p) and p.ndim == 1) for p in parts.values()):
        return offset + scale * series  # it keeps its stamps, for a model that starts later
    each = [part for part in (scale, offset) if isinstance(part, Each)]
    if all(isinstance(part, float | Each) for part in parts.values()):
        members = pd.RangeIndex(len(each[0].values))
        factor, added = (
            per_member(f"{key}.{name}", part, members)
            for name, part in (("scale", scale), ("offset", offset))
        )
        return pd.DataFrame(added + factor * series.to_numpy()[:, None], series.index)
    column, factor, added = (
        tabulate(field, part, sources.horizon, None).T
        for field, part in ((key, series), (f"{key}.scale", scale), (f"{key}.offset", offset))
    )
    if factor.ndim == added.ndim == 2 and len(factor) != len(added):
        raise InputError(f"{key}: scale and offset differ in their members; make them agree")
    return pd.DataFrame((added + factor * column).T).rename_axis("stage")


def fixed(key: str, value: Any) -> Any:
    """A number, or one for each member."""
    if not isinstance(value, dict):
        return _regular(key, value)
    if "random" in value or "csv" in value:
        raise InputError(f"{key}: cannot change with time; give a number, or {{ each = [...] }}")
    check_keys(key, value, ["each"], ["each"])
    values = _regular(f"{key}.each", value["each"])
    if values.ndim != 1:
        raise InputError(f"{key}.each: expected a list with one number for each member")
    return Each(values)


def _regular(key: str, value: Any) -> Any:
    array = checks.floats(key, numbers(key, value), infinite=True)
    return array if array.ndim or key.endswith(".each") else float(array)


def _members(key: str, value: Any) -> Any:
    labels = value if isinstance(value, list) else [value]
    whole = all(type(label) is int for label in labels)
    if not whole and not (labels is value and all(isinstance(label, str) for label in labels)):
        raise InputError(f"{key}: expected a count or a list of names, but got {shown(value)}")
    return value
