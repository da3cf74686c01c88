import base64
import csv
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pandas as pd
import pytest
import result_kinds as cases

import flexcvx as fx
from flexcvx.io.report import figures, svg, tables
from flexcvx.results.sense import MAX


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.rows, self.texts, self._row = set(), [], [], [], []
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "srcset", "href")]
        if tag == "tr":
            self._row = []
            self.rows.append(self._row)

    def handle_endtag(self, tag):
        if tag == "tr":
            self._row = []

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data.strip("\n"))
            self._row.append(data.strip("\n"))

    def drawn(self):
        """The text in every figure."""
        images = (base64.b64decode(link.partition(",")[2]) for link in self.links)
        return [text for image in images for text in ElementTree.fromstring(image).itertext()]


@pytest.fixture(autouse=True)
def few_figures(monkeypatch):
    monkeypatch.setattr(figures, "_MAX_ALIKE", 1)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(figures, "_image", lambda caption, *_: figures.Image(caption, ""))


def csv_tables(results):
    return {table.file: table for table in tables.tables(results, None)}


@pytest.mark.parametrize("kind", sorted(set(cases.KINDS) - {"exact", "simulation"}))
def test_every_kind_of_result_has_a_self_contained_report(kind, tmp_path):
    written = fx.write_results(tmp_path, cases.KINDS[kind]())
    assert set(written) == set(tmp_path.glob("[!.]*"))
    page = Page(tmp_path)
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert page.drawn()
    lead = page.texts[3]  # after the title, the style and the heading
    assert re.search(r"costs? \d|saves|radius|as well as", lead) and "nan" not in lead
    assert all(path.name in page.texts for path in written[1:])


def test_names_stay_text_in_the_page_the_figures_and_the_spreadsheets(tmp_path):
    results = cases.odd().assign_attrs(warnings="<b>first</b>\nsecond")
    fx.write_results(tmp_path, results, title="</title><script>x</script>")
    page = Page(tmp_path)
    assert not page.tags & {"script", "b"}
    assert {*cases.ODD_NAMES, "<b>first</b>", "second", "</title><script>x</script>"} <= {
        *page.texts
    }
    assert set(cases.ODD_NAMES[:-1]) <= set(page.drawn())
    cells = set()
    for path in tmp_path.glob("*.csv"):
        assert path.read_bytes().startswith(b"\xef\xbb\xbf")
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
            cells |= {cell for row in rows for cell in row if isinstance(cell, str)}
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)
    assert {"'=1+1.up", "'-x.up", "'=A1", "'+b", "Ærø", '\'@Ærø, "b" .up'} <= cells


@pytest.mark.filterwarnings("error")
def test_a_script_that_the_font_lacks_is_drawn_quietly_and_the_users_style_is_kept():
    with matplotlib.rc_context({"svg.fonttype": "path"}):
        text = svg.drawn(lambda ax: ax.set_title("風力 हवा"), (2, 2))
        assert matplotlib.rcParams["svg.fonttype"] == "path"
    assert "風力 हवा" in ElementTree.fromstring(text).itertext()


def test_the_tables_hold_the_hand_calculation(tmp_path, no_figures):
    fx.write_results(tmp_path, cases.hand_model(discount=0.5, start=cases.START).solve())
    rows = Page(tmp_path).rows
    assert ["all paths", "4.8", "3", "3", "3", "15", "21"] in rows
    assert ["gas", "2.40"] in rows and ["total", "4.80"] in rows
    assert ["unserved or spilled power", "2.40"] in rows
    stages = pd.read_csv(tmp_path / "stages.csv").set_index(["path", "stage"])
    assert stages.loc[2, "gas.injection"].tolist() == pytest.approx([2, 0], abs=1e-6)
    assert stages.loc[2, "time"].tolist() == ["2030-03-31 01:00:00", "2030-03-31 03:00:00"]
    assert stages.loc[2, "time_utc"].tolist() == ["2030-03-31 00:00:00", "2030-03-31 01:00:00"]
    paths = pd.read_csv(tmp_path / "paths.csv")
    assert paths["total_cost"] @ paths["probability"] == pytest.approx(4.8)
    wind = pd.read_csv(tmp_path / "statistics.csv").query("variable == 'wind'").iloc[0]
    assert wind["mean":].tolist() == pytest.approx([3.7, 1, 1, 3, 6, 6])


def test_costs_that_keep_left_out_are_still_in_the_total(tmp_path, no_figures):
    fx.write_results(tmp_path, cases.hand_model().solve(keep="gas.cost"))
    assert ["everything else", "3.20"] in Page(tmp_path).rows


def test_a_simulation_with_its_policy_shows_the_bounds_and_their_kind(tmp_path, no_figures):
    policy = cases.policy()
    fx.write_results(tmp_path, policy.simulate(20, keep="shed"), policy=policy)
    page = Page(tmp_path)
    facts = dict(row for row in page.rows if len(row) == 2)
    assert float(facts["lower bound"]) == pytest.approx(policy.model.solve(policy.risk).objective)
    assert "(exact" in facts["upper bound"] and "standard error" in page.texts


def test_a_policy_alone_has_a_report(tmp_path):
    written = fx.write_results(tmp_path, policy=cases.policy())
    assert [path.name for path in written] == ["report.html", "convergence.csv"]
    assert "upper bound (exact)" in Page(tmp_path).drawn()
    assert pd.read_csv(written[1])["lower_bound"].iloc[-1] == pytest.approx(
        cases.policy().lower_bound
    )


def test_a_backtest_shows_its_costs_and_stores_its_intervals(tmp_path, no_figures):
    results = cases.backtested()
    fx.write_results(tmp_path, results)
    own = results.sel(policy="myopic", metric="mean_cost")
    scores = next(row for row in Page(tmp_path).rows if row[0] == "Myopic")
    assert scores[1] == f"{own['estimate']:.2f}"
    summary = pd.read_csv(tmp_path / "summary.csv").set_index(["policy", "metric"])
    assert summary.loc[("myopic", "mean_cost"), "upper"] == pytest.approx(float(own["upper"]))
    assert pd.read_csv(tmp_path / "paths.csv")["day"][0] == "2030-01-01"


@pytest.mark.parametrize("dimension", ["bus", "value", "mean", "member"])
def test_vectors_have_a_row_for_each_member(dimension):
    rows = csv_tables(cases.grid().rename(bus=dimension))["members.csv"].rows
    assert list(rows) == ["path", "stage", "variable", "member", "value"]
    value = rows.set_index(["variable", "member"])["value"].sort_index()
    assert value["flow", "link"].tolist() == pytest.approx([3] * 8)
    assert value["shed", "south"].tolist() == pytest.approx([1] * 8)


@pytest.mark.parametrize(("limit", "count"), [(7, 6), (1, 1)])
def test_a_table_that_a_spreadsheet_cannot_hold_is_cut_and_says_so(monkeypatch, limit, count):
    monkeypatch.setattr(tables, "MAX_ROWS", limit)
    found = csv_tables(cases.hand())
    assert "stages.csv" not in found and "only the first" in found["stages-partial.csv"].contents
    assert len(found["stages-partial.csv"].rows) == count
    assert all(len(table.rows) <= limit for table in found.values())


def test_results_that_a_release_stored_have_a_report(tmp_path, no_figures):
    fx.write_results(tmp_path, fx.load_results(Path(__file__).parents[2] / "samples/results-1.nc"))
    assert "2 simulated scenarios, the risk-neutral policy costs 9.00" in Page(tmp_path).texts[3]


def test_results_in_profit_have_their_tables_in_profit(tmp_path, no_figures):
    fx.write_results(tmp_path, MAX.stated(cases.backtested()))
    page, mean = Page(tmp_path), cases.backtested()["total_cost"].sel(policy="myopic").mean()
    assert {"Average profit", "Gain"} <= {*page.texts} and "Average cost" not in page.texts
    assert next(row for row in page.rows if row[0] == "Myopic")[1] == f"\N{MINUS SIGN}{mean:.2f}"


def test_one_selected_day_or_stage_has_a_report(tmp_path, no_figures):
    fx.write_results(tmp_path, cases.backtested().isel(path=2))
    assert Page(tmp_path).texts[3].startswith("Over 1 test day, ")
    fx.write_results(tmp_path, cases.hand().isel(stage=1))
    assert "costs 6.40 over 2 hours" in Page(tmp_path).texts[3]
