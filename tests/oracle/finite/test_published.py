"""Optima in print, and those of an independent trial, each to the digits that it gives."""

import pytest

import exactgym
from exactgym.envs.models.dual_sourcing import DualSourcing
from exactgym.envs.models.joint_replenishment import JointReplenishment
from exactgym.envs.models.lost_sales import LostSales
from exactgym.envs.models.lost_sales_hidden import LostSalesHidden
from exactgym.envs.models.market_making import MarketMaking
from exactgym.envs.models.perishable import Perishable

ZIPKIN = {
    ("poisson", 4): "4.040711 4.39530 4.59872 4.72853",
    ("poisson", 9): "5.44 6.093642 6.531371 6.83594",
    ("poisson", 19): "6.68 7.66 8.36 8.89",
    ("poisson", 39): "7.84 9.11 10.04 10.79",
    ("geometric", 4): "9.82 10.24 10.47 10.61",
    ("geometric", 9): "14.51 15.50 16.14 16.58",
    ("geometric", 19): "19.22 20.89 22.06 22.95",
    ("geometric", 39): "23.87 26.21 27.96 29.3559",
}
"""Zipkin (2008), at lead times 1 to 4. Digits past his two are the trial's."""
QUICK = [
    (LostSales(lead_time=5, penalty=4, max_stock=32), "4.81390"),
    (Perishable(life=2, lead_time=1, issuing="lifo"), "1603.597427"),
    (Perishable(life=2, lead_time=2), "1528.489242"),
    (DualSourcing(lead_time=2), "23.071429"),
    (MarketMaking(), "-118.333177"),
]
SLOW = [
    *(
        (LostSales(lead_time=lead, penalty=penalty, demand=demand), cost)
        for (demand, penalty), costs in ZIPKIN.items()
        for lead, cost in enumerate(costs.split(), 1)
    ),
    (LostSales(lead_time=6, penalty=4, max_stock=32), "4.87251"),
    (LostSales(lead_time=7, penalty=4, max_stock=32), "4.91609"),
    (Perishable(life=4, lead_time=2), "1501.964820"),
    (Perishable(life=5, lead_time=2), "1501.808406"),
    (DualSourcing(lead_time=3), "24.335610"),
    (DualSourcing(lead_time=4), "25.039782"),
    (JointReplenishment(), "7303.412396"),
]


@pytest.mark.parametrize(
    ("model", "cost"), [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_a_known_optimum_is_found(model, cost):
    solution = exactgym.solve(model.build(), cache=False)
    last_digit = 10.0 ** -len(cost.partition(".")[2])
    assert solution.exact
    assert solution.bounds[0] - last_digit < float(cost) < solution.bounds[1] + last_digit


@pytest.mark.slow
def test_hidden_demand_is_bounded_to_a_thousandth():
    problem = LostSalesHidden().build()
    lower, upper = exactgym.solve(problem, cache=False).bounds
    assert lower < 10.5500 < upper < 1.001 * lower
    seen = exactgym.solve(problem.fully_seen(), cache=False)
    assert seen.bounds == pytest.approx([8.229895] * 2, abs=1e-6)
