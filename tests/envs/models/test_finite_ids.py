"""The finite ids: their published optima, their caps and their arguments."""

import numpy as np
import pytest
from scipy import stats

from exactgym import InputError, TooLargeError, baseline, score, solve
from exactgym.envs.lookup import task_of
from exactgym.envs.models.demand import law_of, quantile

slow = pytest.mark.slow


def optimum(name, **arguments):
    return np.mean(solve(task_of(name, **arguments).problem, cache=False).bounds)


@pytest.mark.parametrize(
    ("name", "arguments", "known"),
    [
        # An independent value iteration. These round to Zipkin's 4.04, 4.40, 6.53, 6.84 and 29.36.
        ("LostSales-v0", {"lead_time": 1, "penalty": 4}, "4.040711"),
        ("LostSales-v0", {"lead_time": 2, "penalty": 4}, "4.39530"),
        ("LostSales-v0", {"lead_time": 3}, "6.531371"),
        ("LostSales-v0", {}, "6.83594"),
        pytest.param("LostSales-v0", {"penalty": 39, "demand": "geometric"}, "29.3559", marks=slow),
        ("Perishable-v0", {"life": 2, "lead_time": 1, "issuing": "lifo"}, "1603.59743"),
        ("Perishable-v0", {"life": 2}, "1528.48924"),
        pytest.param("Perishable-v0", {"life": 4}, "1501.96482", marks=slow),
        # Böttcher, Asikis and Fragkos print 23.07, 24.34 and 25.04.
        ("DualSourcing-v0", {}, "23.071429"),
        ("DualSourcing-v0", {"lead_time": 3}, "24.335610"),
        ("DualSourcing-v0", {"lead_time": 4}, "25.039782"),
        ("JointReplenishment-v0", {}, "7303.4124"),
        ("MarketMaking-v0", {}, "-118.333177"),
    ],
)
def test_the_optimum_is_the_known_one_to_its_last_digit(name, arguments, known):
    assert f"{optimum(name, **arguments):.{len(known.partition('.')[2])}f}" == known


def test_a_truck_is_filled_with_the_item_that_has_run_out_as_in_the_paper():
    assert solve("JointReplenishment-v0").action([5, 0]).tolist() == [0, 6]


def test_seeing_the_regime_gives_the_known_optimum():
    problem = task_of("LostSalesHidden-v0").problem.fully_seen()
    assert solve(problem).bounds == pytest.approx([8.229895] * 2, abs=1e-6)


@slow
@pytest.mark.parametrize("caps", [{}, {"max_order": 14, "max_stock": 45}])
def test_the_hidden_optimum_is_bounded_around_the_known_one_whatever_the_caps(caps):
    lower, upper = solve(task_of("LostSalesHidden-v0", **caps).problem).bounds
    assert lower < 10.55 < upper < 1.001 * lower


@pytest.mark.parametrize(
    ("name", "wider"),
    [
        ("LostSales-v0", {"max_order": 11, "max_stock": 60}),
        ("Perishable-v0", {"max_order": 13}),
        ("DualSourcing-v0", {"max_order": 7, "max_stock": 50, "max_backlog": 12}),
        pytest.param("JointReplenishment-v0", {"max_stock": 50, "max_backlog": 25}, marks=slow),
    ],
)
def test_wider_caps_change_no_default_optimum(name, wider):
    assert optimum(name, **wider) == pytest.approx(optimum(name), rel=2e-9)


@slow
def test_the_limits_that_are_rules_of_a_model_bind_as_much_as_its_page_says():
    trucks = optimum("JointReplenishment-v0", max_trucks=4) / optimum("JointReplenishment-v0")
    assert f"{1 - trucks:.2%}" == "0.03%"
    wider = optimum("MarketMaking-v0", max_held=20, max_ticks=12)
    assert wider == pytest.approx(optimum("MarketMaking-v0"), rel=1e-6)


def test_a_cap_that_is_too_low_is_exploited():
    arguments = {"lead_time": 2, "mean_demand": 0.5}
    assert optimum("LostSales-v0", **arguments, max_stock=1) < optimum("LostSales-v0", **arguments)


def test_the_dual_index_is_optimal_at_a_lead_time_of_one_however_little_can_be_ordered():
    caps = {"max_order": 1, "max_stock": 20, "max_backlog": 10}
    task = task_of("DualSourcing-v0", lead_time=1, **caps)
    assert score(baseline("rule", task), task).gap == pytest.approx(0, abs=1e-8)


CHOICES = {
    "LostSales-v0": {
        "lead_time": [1, 2, 3],
        "penalty": [0.5, 9, 99],
        "demand": ["poisson", "geometric", [0.8, 0, 0, 0.2]],
        "mean_demand": [0.1, 0.5, 2],
        "discount": [0.9, 1],
    },
    "Perishable-v0": {
        "life": [1, 2],
        "issuing": ["fifo", "lifo"],
        "waste": [0, 7],
        "mean_demand": [0.3, 1],
        "price": [0.2, 3],
        "penalty": [5, 40],
        "holding": [0.2, 1],
    },
    "DualSourcing-v0": {
        "lead_time": [1, 2, 3],
        "premium": [0, 20, 500],
        "backlog": [0.5, 40, 495],
        "max_demand": [1, 3],
        "holding": [0.1, 30],
    },
    "JointReplenishment-v0": {
        "item_costs": [[0, 0], [5, 80]],
        "holding": [1, 5],
        "backlog": [4, 99],
        "max_demands": [[2, 1], [1, 1]],
        "truck": [2, 5],
        "discount": [0.99, 1],
    },
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 6))])
@pytest.mark.parametrize("name", CHOICES)
def test_the_default_caps_follow_the_other_arguments(name, seed):
    rng = np.random.default_rng(seed)
    arguments = {key: some[rng.integers(len(some))] for key, some in CHOICES[name].items()}
    task = task_of(name, **arguments)
    (stock, *_), (*_, order) = task.problem.states.values(), task.problem.actions.values()
    wider = {"max_order": order.stop + 2, "max_stock": stock.stop + 9, "max_backlog": 9 - stock[0]}
    wider = {cap: most for cap, most in wider.items() if cap in type(task.model).model_fields}
    assert optimum(name, **arguments, **wider) == pytest.approx(
        optimum(name, **arguments), rel=2e-9, abs=1e-11
    )


def test_the_laws_and_their_quantiles_are_scipys():
    values = np.arange(20)
    for law, known in [
        (law_of("poisson", 5), stats.poisson(5).pmf(values)),
        (law_of("geometric", 5), stats.geom(1 / 6, loc=-1).pmf(values)),
        (law_of("gamma", 6, 0.5), np.diff(stats.gamma(4, scale=1.5).cdf(values + 0.5), prepend=0)),
    ]:
        assert law[:20] == pytest.approx(known, abs=1e-14)
    for periods in (1, 2, 9):
        assert quantile(law_of("poisson", 5), 0.9, periods) == stats.poisson(5 * periods).ppf(0.9)


def test_a_list_of_chances_is_the_law():
    listed = optimum("LostSales-v0", lead_time=1, penalty=4, demand=law_of("poisson", 5))
    assert listed == pytest.approx(4.040711, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments", "error", "message"),
    [
        ("LostSales-v0", {"demand": [0.5, 0.6]}, InputError, "demand"),
        ("LostSales-v0", {"demand": []}, InputError, "from 2 to 10,000 chances"),
        ("LostSales-v0", {"demand": "normal"}, InputError, "'poisson' or 'geometric'"),
        ("LostSales-v0", {"mean_demand": 1e9}, TooLargeError, "count it in larger ones"),
        ("LostSales-v0", {"lead_time": 24}, TooLargeError, "states are too many"),
        ("LostSales-v0", {"max_order": 5}, InputError, "up to 8.* Give max_stock, and check"),
        ("LostSalesHidden-v0", {"max_order": 5}, InputError, "Give max_stock, and check"),
        ("DualSourcing-v0", {"max_order": 2}, InputError, "Give max_stock and max_backlog,"),
        ("DualSourcing-v0", {"max_order": 2, "max_stock": 9}, InputError, "Give max_backlog,"),
        ("Perishable-v0", {"life": 0}, InputError, "life cannot be 0"),
        ("JointReplenishment-v0", {"item_costs": [1]}, InputError, "each of the 2 items"),
        ("JointReplenishment-v0", {"backlog": 0.01}, InputError, "backlog has no limit"),
        ("JointReplenishment-v0", {"max_trucks": 1}, InputError, "backlog has no limit"),
        ("LostSalesHidden-v0", {"means": [3]}, InputError, "means"),
    ],
)
def test_what_is_no_model_is_refused(name, arguments, error, message):
    with pytest.raises(error, match=message):
        task_of(name, **arguments)
