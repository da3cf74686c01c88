"""PyPSA's optimum on random networks, and the same networks under uncertainty."""

import pytest
from pypsa_networks import as_uncertain, compare, random_network

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore")
# From PyPSA 1.4.0 with HiGHS, which takes seconds for each. These seeds use the most attributes.
OPTIMA = {11: 980.1045152817634, 15: 249162.12452802906, 12: 31257.415347105005}


def test_the_optimum_and_the_prices_are_pypsas():
    _, equal_prices, _ = compare(random_network(14))
    assert equal_prices


@pytest.mark.parametrize("seed", OPTIMA)
def test_the_optimum_is_pypsas_also_when_values_come_from_outcomes(seed):
    network = random_network(seed)
    one_path = {"uncertain": as_uncertain(network), "uncertainty": fx.Independent(x=[2])}
    for options in ({}, one_path):
        result = fx.from_pypsa(network, **options).solve()
        assert result.objective == pytest.approx(OPTIMA[seed], rel=1e-7)
