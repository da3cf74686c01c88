import pandas as pd

import flexcvx as fx


def test_a_month_and_a_minute_that_are_both_called_mm_above_a_row_of_units(tmp_path):
    rows = "".join(f"2024,03,15,{n // 2:02},{n % 2 * 30:02},{n}.5\n" for n in range(6))
    (path := tmp_path / "buoy.csv").write_text("YYYY,MM,DD,hh,mm,WSPD\nyr,mo,dy,hr,mn,m/s\n" + rows)
    frame = fx.read_series(path)
    assert frame.index.tolist() == pd.date_range("2024-03-15", periods=6, freq="30min").tolist()
    assert frame.to_dict("list") == {"WSPD": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]}
