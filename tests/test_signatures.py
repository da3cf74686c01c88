"""What `help` and the API reference show of the public names."""

import dataclasses
import inspect
import pydoc
import re
import typing

import pytest

import flexcvx as fx


def public(owner=fx, prefix=""):
    """Every public function, class, method and property, by its dotted name."""
    if inspect.ismodule(owner):
        names = owner.__all__
    else:
        ours = [base for base in owner.__mro__ if base.__module__.startswith("flexcvx")]
        names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    for name in sorted(names):
        item = getattr(owner, name)
        if inspect.ismodule(item) or inspect.isclass(item):
            yield from public(item, f"{prefix}{name}.")
        if inspect.isclass(item) or inspect.isroutine(item) or isinstance(item, property):
            yield prefix + name, item


PUBLIC = dict(public())
WITH_FIELDS = {
    name: item
    for name, item in PUBLIC.items()
    if dataclasses.is_dataclass(item) and re.match(r"flexcvx\.(units|risk)", item.__module__)
}


def listed(item):
    return set(re.findall(r"^    \**(\w+): \S", inspect.getdoc(item), re.MULTILINE))


@pytest.mark.parametrize("name", WITH_FIELDS)
def test_a_unit_or_measure_explains_each_field_and_no_other(name):
    assert listed(WITH_FIELDS[name]) == set(inspect.signature(WITH_FIELDS[name]).parameters)


def test_help_opens_with_a_short_signature_and_the_types_are_kept():
    text = pydoc.plain(pydoc.render_doc(fx.Storage))
    assert "capacity, charge_limit, discharge_limit, required=0.0" in " ".join(text.split())
    assert text.index("A battery") < 600
    assert typing.get_type_hints(fx.Storage)["capacity"] == fx.Profile
    assert typing.get_type_hints(fx.Model.train)["seed"] is int


def test_no_public_signature_spells_out_types():
    for name, item in PUBLIC.items():
        if inspect.isfunction(item) or dataclasses.is_dataclass(item):
            assert len(str(inspect.signature(item))) < 500, name


def test_every_public_name_has_a_docstring_of_its_own():
    def is_missing(name, item):
        text = inspect.getdoc(item) or ""
        return not text or text.startswith(f"{name}(")  # which a dataclass makes up

    assert [name for name, item in PUBLIC.items() if is_missing(name, item)] == []
