"""The same numbers, saved in the many ways that operators and spreadsheets save them."""

import datetime as dt
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexcvx.errors import FlexcvxWarning, InputError
from flexcvx.io.series import read_column, read_series

pytestmark = pytest.mark.filterwarnings("error::flexcvx.errors.FlexcvxWarning")

TIMES = pd.date_range("2025-01-13 22:00", periods=4, freq="h")
VALUES = [1200.5, -3.25, 0.0, 15000.0]
PLAIN = ["1200.5", "-3.25", "0", "15000"]
ISO = "%Y-%m-%d %H:%M"


def table(stamp=ISO, cells=PLAIN, separator=",", header=("time", "wind")):
    rows = [(time.strftime(stamp), cell) for time, cell in zip(TIMES, cells, strict=True)]
    return "".join(separator.join(row) + "\n" for row in ([header] if header else []) + rows)


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "series.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


HEAD, *BODY = table().splitlines(keepends=True)
FORMS = {
    "plain": table(),
    "tabs": table(separator="\t"),
    "bars": table(separator="|", cells=["1200,5", "-3,25", "0", "15000"]),
    "spaces": table("%Y-%m-%dT%H:%M", separator="  "),
    "sep line": "sep=;\n" + table(separator=";"),
    "thousands points": table(separator=";", cells=["1.200,5", "-3,25", "0", "15.000"]),
    "thousands commas": table(cells=['"1,200.5"', "-3.25", "0", '"15,000"']),
    "thousands spaces": table(separator=";", cells=["1\xa0200,5", "\u22123,25", "0", "15 000"]),
    "apostrophes": table(separator=";", cells=["1'200.5", "-3.25", "0", "15'000"]),
    "accounting": table(cells=["1.2005E+03", "(3.25)", "0 MW", '="15000"']),
    **{name: table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{repr(end): table().replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    "titles": "Wind report\nExported,2025-02-01\nCapacity,100\n\n" + table(),
    "dated title": "2025-02-01\n" + table(),
    "comments": "# made by hand, 2025\n" + HEAD + "".join(BODY[:2]) + "# ok\n" + "".join(BODY[2:]),
    "units": HEAD + ",MW\n" + "".join(BODY),
    "dashes for units": HEAD + ",-\n" + "".join(BODY),
    "footers": table() + "Total,16197.25\n\nSource: the operator\n,\n",
    "pasted twice": HEAD + "".join(BODY[:2]) + HEAD + "".join(BODY[2:]),
    "newest first": HEAD + "".join(reversed(BODY)),
    "letter case": table(header=("TIME", " Wind ")),
    "unit in name": table(header=("time", "Wind [MW]")),
    "pandas index": table(header=("", "wind")),
    "split date": table("%d.%m.%Y;%H:%M", separator=";", header=("Datum", "Zeit", "wind")),
    "hour number": table("%Y-%m-%d,%H", header=("date", "hour", "wind")),
    "date parts": table("%Y,%m,%d,%H", header=("Year", "Month", "Day", "Hour", "wind")),
    **{
        stamp: table(stamp, separator=";")
        for stamp in (
            *("%d/%m/%Y %H:%M", "%m/%d/%y %H:%M", "%d.%m.%Y %H.%M", "%Y/%m/%d %H:%M:%S"),
            *("%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M", "%b %d, %Y %I %p", "%Y%m%d%H%M"),
            *("%a, %d %B %Y %H:%M", "%Y%m%dT%H%M%S"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(save, form):
    wind = read_column(save(FORMS[form]), "wind")
    assert wind.index.tolist() == TIMES.tolist()
    assert wind.tolist() == VALUES


def test_no_header_loses_no_row(save):
    assert read_series(save(table(header=None))).to_dict("list") == {"column_2": VALUES}


def test_legacy_code_pages(save):
    with pytest.warns(FlexcvxWarning, match="cp1252.*encoding="):
        assert list(read_series(save(table(header=("t", "Süd")).encode("cp1252")))) == ["Süd"]
    path = save(table(header=("t", "Ветер")).encode("cp1251"))
    assert read_column(path, "ветер", encoding="cp1251").tolist() == VALUES


@pytest.mark.parametrize("marker", ["n/e", "N/A", "", "-", "NaN", "#N/A"])
def test_missing_markers_are_gaps(save, marker):
    with pytest.warns(FlexcvxWarning, match="1 gap"):
        wind = read_column(save(table(cells=[marker, *PLAIN[1:]])))
    np.testing.assert_array_equal(wind, [np.nan, *VALUES[1:]])


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [["Report"], [], ["time", "wind"]]:
        book.active.append(row)
    for hour, value in enumerate([1.234, 2.345, 3.456]):
        book.active.append([dt.datetime(2025, 1, 2, hour), value])
    book.save(path)
    wind = read_column(path)
    assert wind.tolist() == [1.234, 2.345, 3.456]
    assert wind.index[2] == pd.Timestamp("2025-01-02 02:00")
    book.copy_worksheet(book.active).title = "Other"
    book["Other"]["B4"] = 9
    book.save(path)
    with pytest.raises(InputError, match="sheet="):
        read_series(path)
    assert read_column(path, sheet="other").iloc[0] == 9


@pytest.mark.parametrize(
    "text",
    [
        "2.5\n3\n4.25\n",
        "demand\n2.5\n3\n4.25\n\n\n",
        "2,5\n3\n4,25",
        "demand\n2,5\n3,0\n4,25\n",
        '"2,5"\n"3,0"\n"4,25"\n',
        "demand\n2.5\n# a remark\n3\n4.25\n",
        "2.5\n\n3\n\n4.25\n",
        "hour,demand\n1,2.5\n2,3\n3,4.25\n",
        "hour;demand\n1;2,5\n2;3\n3;4,25\n",
        "time,demand\n00:00,2.5\n01:00,3\n02:00,4.25\n",
    ],
)
def test_profiles(save, text):
    frame = read_series(save(text))
    assert frame.index.equals(pd.RangeIndex(3))
    assert frame.iloc[:, -1].tolist() == [2.5, 3, 4.25]


def test_a_blank_line_in_a_lone_column_keeps_its_place(save):
    with pytest.warns(FlexcvxWarning, match="value 2"):
        np.testing.assert_array_equal(read_column(save("x\n1\n\n3\n4\n")), [1, np.nan, 3, 4])
    with pytest.warns(FlexcvxWarning, match="line 2 should hold one"):
        read_column(save("x\n\n3\n4\n"))


@pytest.mark.parametrize(
    ("text", "message", "option", "first"),
    [
        ("a;b\n1.234;1\n2.345;2\n", "line 2.*'1.234'.*decimal=", {"decimal": ","}, 1234),
        ("a;b\n1,234;1\n2,345;2\n", "line 2.*'1,234'.*decimal=", {"decimal": ","}, 1.234),
        ("1,5\n2,5\n", "line 1.*'1,5'.*decimal=.*separator=", {"decimal": ","}, 1.5),
        ("1,5\n2,5\n", "line 1.*'1,5'", {"separator": ","}, 1),
        ("Load, MW\n1,5\n2,5\n", "line 2.*'1,5'", {"decimal": ","}, 1.5),
    ],
)
def test_an_ambiguous_number_names_the_option_that_settles_it(save, text, message, option, first):
    with pytest.raises(InputError, match=message):
        read_series(save(text))
    assert read_series(save(text), **option).iloc[0, 0] == first


def test_another_column_can_settle_the_decimal_mark(save):
    assert read_column(save("a;b\n1.234;1,5\n2.345;2\n"), "a").tolist() == [1234, 2345]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("time,wind 15 min\n", "no rows of numbers"),
        (table(cells=["about 5", *PLAIN[1:]]), "line 2: 'about 5'"),
        (table(cells=[*PLAIN[:3], "#DIV/0!"]), "line 5: '#DIV/0!'"),
        (table(cells=[*PLAIN[:3], "1e999"]), "line 5: '1e999'"),
        (table(cells=["1 MW", "2 kW", "3 MW", "4 MW"]), "line 3.*unit"),
        (table(cells=["1,5", "2,5", "3", "4"]), "line 2: has 3 cells"),
        (table(cells=["1.5", "2,5", "3", "4"], separator=";"), "line 3: '2,5'"),
        (table(cells=['"1', "2", "3", "4"]), "quotation mark"),
        (table().replace("01-13 22", "01-x3 22"), "line 2: '2025-01-x3 22:00'"),
        (table().replace("01-14 01", "02-30 01"), "line 5: '2025-02-30'"),
        (table().replace("2025", "1025", 1), "line 2: '1025-01-13'"),
        (table().replace("23:00", "25:00"), "line 3: '25:00'"),
        (table("%d janvier %Y %Hh"), "line 2.*not a known form of time"),
        ("x\nabout 2.5\n3\n4\n", "line 2: 'about 2.5'"),
        ("x\n1\ntwo\n3\n", "line 3: 'two'"),
        ("a,a\n1.5,2\n", "2 columns answer to 'a'"),
        (b"\xd0\xcf\x11\xe0", "save it as CSV"),
        (b"PK\x03\x04", "not a readable"),
    ],
)
def test_damage_is_refused_with_its_place(save, text, message):
    with pytest.raises(InputError, match=message):
        read_series(save(text))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "wnd"}, "did you mean 'wind'"),
        ({"dayfirst": True}, "did you mean 'day_first'"),
        ({"timezone": "Europe/Berln"}, "did you mean 'Europe/Berlin'"),
        ({"time_column": "wind"}, "time_column="),
        *(({name: "x"}, f"{name}: ") for name in ("decimal", "stamps", "day_first", "encoding")),
        *(({name: "xx"}, f"{name}: ") for name in ("separator", "sheet", "fill", "step_hours")),
    ],
)
def test_bad_options_are_named(save, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_column(save(table()), **options)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.integers(-(10**8), 10**8), min_size=4, max_size=4),
    places=st.integers(0, 4),
    grouping=st.sampled_from(["", ",", " "]),
    european=st.booleans(),
)
def test_numbers_are_read_right_or_refused(tmp_path_factory, values, places, grouping, european):
    numbers = [value / 10**places for value in values]
    cells = [f"{number:,.{places}f}".replace(",", grouping) for number in numbers]
    cells = [cell.translate(str.maketrans(".,", ",.")) if european else cell for cell in cells]
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text(table(cells=cells, separator=";"))
    assert read_column(path, decimal="," if european else ".").tolist() == numbers
    try:
        assert read_column(path).tolist() == numbers
    except InputError as error:
        assert "decimals or thousands" in str(error)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(FORMS)), st.integers(0, 200), st.text(',;."\n -:/19aZ#', max_size=3))
def test_a_slip_of_the_hand_never_crashes(tmp_path_factory, form, place, slip):
    data = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    place %= len(data)
    path = tmp_path_factory.getbasetemp() / "slip.csv"
    path.write_bytes(data[:place] + slip.encode() + data[place + 1 :])
    with warnings.catch_warnings(action="ignore", category=FlexcvxWarning):
        try:
            assert read_series(path).index.is_monotonic_increasing
        except InputError as error:
            assert path.name in str(error)
