from pathlib import Path

from click.testing import CliRunner

import flexcvx as fx
from flexcvx.cli.group import main

CASE = """
stages = 2
currency = "DKK"
power_unit = "MW"
balance = { demand.random = "load", shed_limit = 0, spill_limit = 0 }
units.grid = { kind = "connection", import_price = 3, export_price = 1, import_limit = 9 }

[uncertainty]
kind = "independent"
outcomes = 2
history.load = { csv = "load.csv", column = "load" }
"""


def test_the_report_has_the_cases_units_its_historys_dates_and_its_warnings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    rows = [f"2030-01-0{1 + n // 24} {n % 24:02}:00,{1 + n % 2 * 2}" for n in range(48)]
    Path("load.csv").write_text("\n".join(["time,load", *rows]))
    done = CliRunner().invoke(main, ["solve", "case.toml", "--out", "out", "--keep", "cost"])
    assert done.exit_code == 0 and "warning: units.grid.export_limit: is 0" in done.stderr
    page = Path("out/report.html").read_text("utf-8").replace("\xa0", " ")
    assert "costs 12.00 DKK over 2 hours" in page and "buys 9 MW" in page
    assert "from 2030-01-01 to 2030-01-02" in page and "<li>units.grid.export_limit: is 0" in page
    assert fx.load_results("out/results.nc").attrs["currency"] == "DKK"
