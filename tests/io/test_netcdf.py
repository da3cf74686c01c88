import re

import numpy as np
import pandas as pd
import pytest
import result_kinds as cases
import xarray as xr
from places import SAMPLES

import flexcvx as fx

SAMPLE = SAMPLES / "results-1.nc"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "results.nc"


def small():
    return cases.hand()[["total_cost"]]


@pytest.mark.parametrize("kind", cases.KINDS)
def test_every_kind_of_result_comes_back_identical(kind, file):
    results = cases.KINDS[kind]()
    fx.save_results(results, file)
    loaded = fx.load_results(file)
    xr.testing.assert_identical(loaded, results)
    assert list(loaded.data_vars) == list(results.data_vars)
    assert all(loaded[name].dtype == results[name].dtype for name in ("total_cost", "path"))


def test_odd_names_and_attributes_come_back_and_the_file_is_plain_netcdf(file):
    names = ["a b", "a_b", "a/b", " ", ".", "_x", "風", "n" * 300, "n" * 301]
    attrs = {"none": None, "flag": True, "one": ["x"], "no": [], "map": {"a": 1}, "empty": ""}
    results = xr.Dataset(
        {name: ("my members", [place, np.nan], {"of": None}) for place, name in enumerate(names)},
        {
            "my members": ["", "Æ\n"],
            "the day": ("my members", pd.to_datetime(["2030-01-01", None])),
        },
        attrs | {"nul": "a\0b", "big": 2**70, "_odd name": 1.5},
    )
    fx.save_results(results, file)
    assert "flexcvx_format" not in results.attrs
    xr.testing.assert_identical(fx.load_results(file), results.assign_attrs(flexcvx_format=1))
    assert fx.load_results(file).attrs["flag"] is True
    with xr.open_dataset(file, engine="h5netcdf") as plain:
        assert all(re.fullmatch(r"[A-Za-z0-9][\w.]{0,255}", name) for name in plain.variables)
        assert plain["a_b"][0] == 1


def test_the_sample_of_format_1_opens_whole():
    results = fx.load_results(SAMPLE)
    assert dict(results.sizes) == {"path": 2, "stage": 2, "my fleet_member": 2}
    assert list(results.data_vars) == ["my fleet.up", "cost", "total_cost", "probability"]
    assert results["my fleet_member"].values.tolist() == ["=A1", "Ærø"]
    assert results["my fleet.up"].values.tolist() == [[[2, 1], [1, 0]], [[1, 0], [2, 1]]]
    assert results["cost"].values.tolist() == [[7, 2], [2, 7]]
    assert results["total_cost"].values.tolist() == [9, 9]
    assert results["probability"].values.tolist() == [0.5, 0.5]
    assert pd.DatetimeIndex(results["time"]).tolist() == [
        pd.Timestamp("2030-03-31 00:00"),
        pd.Timestamp("2030-03-31 01:00"),
    ]
    assert results.attrs == {
        "flexcvx_format": 1,
        "step_hours": 1,
        "discount": 1,
        "method": "simulation",
        "risk": "expectation",
        "timezone": "Europe/Copenhagen",
        "checked": True,
    }


def test_a_part_of_loaded_results_can_be_saved_over_their_file(file):
    fx.save_results(small(), file)
    fx.save_results(fx.load_results(file).isel(path=[1, 2]), file)
    xr.testing.assert_identical(fx.load_results(file), small().isel(path=[1, 2]))


def test_a_file_that_xarray_rewrote_still_opens(file):
    xr.load_dataset(SAMPLE, engine="h5netcdf").isel(path=[0]).to_netcdf(file, engine="h5netcdf")
    xr.testing.assert_identical(fx.load_results(file), fx.load_results(SAMPLE).isel(path=[0]))


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"flexcvx_format": 2}, "format 2.*upgrade"),
        ({"flexcvx_format": "one"}, "no format's number"),
        ({}, "holds no flexcvx results"),
    ],
)
def test_another_format_is_refused(file, attrs, message):
    xr.Dataset({"cost": ("path", [1.0])}, attrs=attrs).to_netcdf(file, engine="h5netcdf")
    with pytest.raises(fx.InputError, match=message):
        fx.load_results(file)


def test_damage_anywhere_is_refused(file):
    whole = SAMPLE.read_bytes()
    flipped = (
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for at in range(0, len(whole) - 30, 97)
    )
    for content in [b"", b"path,cost\n", whole[:100], whole[: len(whole) // 2], *flipped]:
        file.write_bytes(content)
        with pytest.raises(fx.InputError, match="is damaged"):
            fx.load_results(file)


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(fx.InputError, match=r"absent\.nc: cannot be read"):
        fx.load_results(tmp_path / "absent.nc")
    with pytest.raises(fx.InputError, match="is a folder"):
        fx.save_results(small(), tmp_path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda results: results.assign(extra=("path", [object()] * 9)),
        lambda results: results.assign_attrs(extra=object()),
        lambda results: results.assign_attrs(flexcvx_format=2),
        lambda results: results["total_cost"],
    ],
)
def test_a_failed_save_keeps_the_earlier_file(file, spoil):
    file.write_text("earlier")
    with pytest.raises(fx.InputError, match="results: "):
        fx.save_results(spoil(small()), file)
    assert list(file.parent.iterdir()) == [file] and file.read_text() == "earlier"
