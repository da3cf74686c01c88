import itertools
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr
from places import SAMPLES

import flexcvx as fx
from flexcvx.io.report import check_directory, page, tables

OLD = xr.Dataset({"total_cost": ("path", [1.0]), "estimate": ("metric", [1.0])})
NEW = xr.Dataset({"total_cost": ("path", [2.0])})
MANIFEST = ".flexcvx-files.json"


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    """An earlier result, beside a user's own files."""
    (tmp_path / "notes.csv").write_text("mine")
    (tmp_path / "figures").mkdir()
    fx.write_results(tmp_path, OLD)
    return tmp_path


def test_a_new_result_replaces_all_of_the_earlier_one_and_nothing_else(folder):
    assert (folder / "summary.csv").exists()
    written = fx.write_results(folder, NEW)
    assert set(contents(folder)) == {MANIFEST, "notes.csv", "figures", *(p.name for p in written)}
    assert not (folder / "summary.csv").exists()
    assert (folder / "notes.csv").read_text() == "mine"
    assert fx.load_results(folder / "results.nc")["total_cost"] == 2


@pytest.mark.parametrize("step", [(tables, "write_csv"), (page, "render"), (os, "fsync")])
def test_a_full_disk_leaves_the_earlier_result(folder, monkeypatch, step):
    def fail(*_):
        raise OSError(28, "No space left on device")

    before = contents(folder)
    monkeypatch.setattr(*step, fail)
    with pytest.raises(fx.InputError, match="No space left"):
        fx.write_results(folder, NEW)
    assert contents(folder) == before


@pytest.mark.parametrize("error", [PermissionError, KeyboardInterrupt])
def test_a_failure_at_any_move_puts_the_earlier_result_back(folder, monkeypatch, error):
    before, replace = contents(folder), os.replace
    for failing in range(9):  # five files leave, and four come

        def move(source, target, calls=itertools.count(), failing=failing):  # noqa: B008
            if next(calls) == failing:
                raise error
            replace(source, target)

        monkeypatch.setattr(os, "replace", move)
        with pytest.raises((fx.InputError, KeyboardInterrupt)):
            fx.write_results(folder, NEW)
        assert contents(folder) == before


def test_a_crash_at_any_move_mixes_nothing_and_the_folder_stays_usable(folder, monkeypatch):
    before, replace, moments = contents(folder), os.replace, []

    def move(source, target):
        replace(source, target)
        check_directory(folder)
        moments.append({name: data for name, data in contents(folder).items() if data})

    monkeypatch.setattr(os, "replace", move)
    fx.write_results(folder, NEW)
    assert len(moments) == 9
    for moment in moments:
        assert any(moment.items() <= whole.items() for whole in (before, contents(folder)))
        assert "report.html" not in moment or moment == moments[-1]


def test_if_nothing_can_be_put_back_the_error_says_where_it_is(folder, monkeypatch):
    before, replace, calls = contents(folder), os.replace, itertools.count()

    def move(source, target):
        if next(calls):
            raise PermissionError
        replace(source, target)

    monkeypatch.setattr(os, "replace", move)
    with pytest.raises(fx.InputError, match="missing files are in") as caught:
        fx.write_results(folder, NEW)
    aside = Path(str(caught.value).rpartition(" are in ")[2])
    assert contents(aside) == {"report.html": before["report.html"]}


@pytest.mark.parametrize("write", [check_directory, lambda path: fx.write_results(path, NEW)])
def test_a_users_file_under_one_of_our_names_is_refused_and_kept(folder, write):
    (folder / "stages.csv").write_text("mine")
    before = contents(folder)
    with pytest.raises(fx.InputError, match=r"stages\.csv that is not part of an earlier result"):
        write(folder)
    assert contents(folder) == before


def test_the_sample_manifest_names_the_files_to_replace(tmp_path):
    shutil.copy(SAMPLES / "results-files-1.json", tmp_path / MANIFEST)
    (tmp_path / "summary.csv").write_text("earlier")
    fx.write_results(tmp_path, NEW)
    assert not (tmp_path / "summary.csv").exists()


@pytest.mark.parametrize(
    ("text", "message"), [("{", "is damaged"), ('{"version": 2, "files": []}', "newer flexcvx")]
)
def test_a_manifest_that_cannot_be_read_is_refused(tmp_path, text, message):
    (tmp_path / MANIFEST).write_text(text)
    with pytest.raises(fx.InputError, match=message):
        check_directory(tmp_path)


def test_bad_places_are_refused_and_a_check_makes_nothing(tmp_path):
    (tmp_path / "file").write_text("mine")
    for place, message in (
        (tmp_path / "file", "is not a folder"),
        (tmp_path / "file" / "below", "cannot write in"),
        (tmp_path / ("n" * 300), "cannot be written"),
        ("", "expected the path of a folder"),
    ):
        with pytest.raises(fx.InputError, match=message):
            check_directory(place)
    check_directory(tmp_path / "new" / "deep")
    assert contents(tmp_path) == {"file": b"mine"}


@pytest.mark.parametrize("options", [{}, {"results": [1]}, {"results": NEW, "policy": NEW}])
def test_bad_arguments_write_nothing(tmp_path, options):
    with pytest.raises(fx.InputError, match=r"(results|policy): "):
        fx.write_results(tmp_path / "new", **options)
    assert not contents(tmp_path)
