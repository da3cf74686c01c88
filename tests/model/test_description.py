import json

import pytest
import result_kinds as cases

import flexcvx as fx


def test_labels_reach_the_results_and_are_no_part_of_a_policys_identity(tmp_path):
    cases.hand_model().train().save(tmp_path / "policy.zip")
    model = cases.hand_model(currency="€", power_unit="kW")
    for results in (model.solve(), fx.Policy.load(tmp_path / "policy.zip", model).simulate(2)):
        assert (results.attrs["currency"], results.attrs["power_unit"]) == ("€", "kW")
    assert "currency" not in cases.hand().attrs


@pytest.mark.parametrize(
    "label", [{"currency": 1}, {"currency": " "}, {"currency": "a\nb"}, {"power_unit": "kWh"}]
)
def test_a_label_that_cannot_be_one_is_refused(label):
    with pytest.raises(fx.InputError, match=f"^{next(iter(label))}: "):
        cases.hand_model(**label)


def test_sizes_are_summed_over_a_fleet_and_over_many_units_of_a_kind():
    units = {f"gas {n:02}": cases.gas() for n in range(20)} | {"cars": cases.battery(members=3)}
    cars, gas = json.loads(cases.hand_model(units=units).solve().attrs["portfolio"])["units"]
    assert (cars["count"], cars["sizes"]["capacity"]) == (3, 6)
    assert (gas["name"], gas["count"], gas["sizes"]["up_limit"]) == ("gas 00 and 19 more", 20, 40)
