"""Files with what SDDP.jl's writer adds to the format."""

import bz2
import json

import pytest
from sof_documents import at_least, at_most, cone, equal, reader, single, stall, subproblem

import flexcvx as fx


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def from_julia():
    file = stall()
    file["root"]["name"] = "0"
    return file, file["subproblems"]["sell"]


def test_what_julia_leaves_in_a_file_does_not_change_the_optimum(read):
    file, sell = from_julia()
    file["licence"] = "none"
    file["nodes"]["a"]["realizations"] = [{"probability": 1.0}]
    sell["subproblem"]["variables"].append({"name": "x5", "primal_start": 0.0})
    sell["subproblem"]["constraints"] += [equal("in", 3), at_most("sold", None), equal("x5", 0)]
    case = read(bz2.compress(json.dumps(file).encode()), "case.sof.json.bz2")
    assert case.sign * case.model.solve().objective == pytest.approx(14.5)


def test_in_any_other_file_a_fixed_incoming_state_is_a_constraint(read):
    file = stall()
    file["subproblems"]["sell"]["subproblem"]["constraints"].append(equal("in", 3))
    assert read(file).model.solve().objective == pytest.approx(-3 * (5 - 2))
    with pytest.raises(fx.InputError, match="unknown key 'licence'"):
        read(file | {"licence": "none"})


def test_two_right_hand_sides_under_one_name_are_refused(read):
    file, sell = from_julia()
    sell["random_variables"] *= 2
    with pytest.raises(fx.InputError, match=r"stands for 2 quantities.*name each constraint"):
        read(file)


@pytest.mark.parametrize(("p", "norm"), [(1, 7), (3, 91 ** (1 / 3)), (None, 4)])
def test_a_norm_of_any_order(read, p, norm):
    given = subproblem("t x", {"t": 1}, at_least("x", 3), cone("NormCone", "t", "x", -4, p=p))
    assert read(single(given)).model.solve().objective == pytest.approx(norm, rel=1e-6)


def test_a_damaged_bzip2_file(read):
    with pytest.raises(fx.InputError, match="damaged bzip2"):
        read(b"BZh9" + bytes(40))
