import pytest

import flexcvx as fx

BASE = "stages = 1\n[balance]\nshed_cost = 1\nspill_cost = 1\n"


def read(tmp_path, text):
    (tmp_path / "case.toml").write_text(BASE + text)
    return fx.read_case(tmp_path / "case.toml")


@pytest.mark.parametrize(
    "line",
    [
        "demand = " + "[" * 17 + "1" + "]" * 17,
        "demand = " + "{ a = " * 17 + "1" + "}" * 17,
        ".".join("a" * 17) + " = 1",
        " . ".join(['"a#"'] * 17) + " = 1",
        "[" + ".".join(["'a'"] * 17) + "]",
    ],
)
def test_a_case_that_is_too_deep_is_refused_with_its_line(tmp_path, line):
    with pytest.raises(fx.InputError, match="line 7 is nested over 16 levels"):
        read(tmp_path, f'note = """\n"""\n{line}\nwind = 0\n')


def test_text_comments_and_decimals_are_no_depth(tmp_path):
    deep = "[" * 20 + ".a" * 20
    assert read(tmp_path, f"# {deep}\ndemand = 1.5\n").stages == 1
    for value in (f'"\\"{deep}"', f"'''\n{deep}'''", str([0.5] * 20), "[" * 16 + "]" * 16):
        with pytest.raises(fx.InputError, match="unknown key 'note'"):
            read(tmp_path, f"note = {value}\n")
