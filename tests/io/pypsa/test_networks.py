"""PyPSA's optimum on random networks, and the same networks under uncertainty.

The recorded values are from PyPSA 1.4.0 with HiGHS, which takes seconds for each. One test, and
`pypsa_networks.py` for any seeds, compare with the PyPSA that is installed.
"""

import pytest
from pypsa_networks import as_uncertain, optimum, random_network

import flexcvx as fx

pytestmark = pytest.mark.filterwarnings("ignore")
# These seeds use the most attributes.
OPTIMA = {11: 980.1045152817634, 15: 249162.12452802906}


def test_the_optimum_is_that_of_the_installed_pypsa():
    network = random_network(14)
    assert fx.from_pypsa(network).solve().objective == pytest.approx(optimum(network), rel=1e-7)


def test_the_prices_are_pypsas_where_they_are_unique():
    result = fx.from_pypsa(random_network(14)).solve()
    assert result.objective == pytest.approx(1850.183700584364, rel=1e-7)
    prices = result.price.sel(path=0, stage=0, bus=["bus 0.1", "bus 2.0", "bus 2.3"])
    assert prices.values == pytest.approx([286.5697, 43.7226, 43.7226], abs=1e-4)


@pytest.mark.parametrize("seed", OPTIMA)
def test_the_optimum_is_pypsas_also_when_values_come_from_outcomes(seed):
    network = random_network(seed)
    one_path = {"uncertain": as_uncertain(network), "uncertainty": fx.Independent(x=[2])}
    for options in ({}, one_path):
        result = fx.from_pypsa(network, **options).solve()
        assert result.objective == pytest.approx(OPTIMA[seed], rel=1e-7)
