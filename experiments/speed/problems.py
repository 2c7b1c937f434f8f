"""Problems of the size that users bring: storage, hydro, a supply chain, control and trading."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm

from exactgym._support.arrays import Floats
from exactgym._support.files import PathLike
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.noise import Noise
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.vectors import vector


def market(stages: int, modes: int) -> tuple[Floats, Floats]:
    """A day's prices [stage, mode], and a chain of price levels that reverts to the middle."""
    shape_of_day = 1 + 0.4 * np.sin(2 * np.pi * np.arange(stages) / stages - 2)
    prices = np.outer(shape_of_day, 45 * np.exp(np.linspace(-0.8, 0.8, modes)))
    levels = np.arange(modes)
    expected = 0.7 * levels + 0.15 * (modes - 1)
    weights = np.exp(-((levels - expected[:, None]) ** 2) / (2 * (modes / 6) ** 2))
    return prices, weights / weights.sum(axis=1, keepdims=True)


def battery(stages: int, modes: int, wear: float) -> Problem:
    """A day of a battery of 4 MWh and 1 MW, which loses a tenth each way."""
    (prices, chain), hours = market(stages, modes), 24 / stages
    stored, charge, discharge = variables("soc", "charge", "discharge")
    flows, left = vector([charge, discharge]), stored + hours * (0.9 * charge - discharge / 0.9)
    limits = [flows >= 0, left >= 0, flows <= 1, left <= 4]

    def step(price: float) -> Stage:
        cost = hours * (price * (charge - discharge) + wear * (flows @ flows))
        return Stage(cost=cost, subject_to=limits, next_state=left)

    return Problem.from_stages(
        [[step(price) for price in by_mode] for by_mode in prices],
        states=stored,
        actions=flows,
        transitions=chain,
        start=Start([2], mode=modes // 2),
    )


def brazil(
    folder: PathLike, months: int, first_inflow: Any = (39717.564, 6632.5141, 15897.183, 2525.2938)
) -> Problem:
    """Brazil's four regions of hydro and thermal power (Shapiro et al., 2013).

    A month's inflows are those of one of 82 years, and are seen as it begins. `folder` holds the
    CSV files of the hydro-thermal example of msppy, by Ding, Ahmed and Shapiro.
    """

    def table(name: str, separator: str = ",") -> Floats:
        path = Path(folder) / f"{name}.csv"
        return np.genfromtxt(path, delimiter=separator, skip_header=1, encoding="utf-8-sig")[:, 1:]

    lakes, demands, deficits = table("hydro"), table("demand"), table("deficit")
    capacities, tolls = table("exchange"), table("exchange_cost")
    plants = [table(f"thermal_{region}") for region in range(4)]
    lowest, highest, fuel = np.vstack(plants).T
    history = np.stack([table(f"hist_{region}", ";") for region in range(4)], axis=-1)
    history = history[np.isfinite(history).all(axis=(1, 2))]
    source, sink = lines = np.nonzero(capacities)

    water, hydro, spill = vector("water", 4), vector("hydro", 4), vector("spill", 4)
    cut, flow, burn = vector("cut", 4, 4), vector("flow", len(sink)), vector("burn", len(fuel))
    imported = flow @ (np.eye(5)[sink] - np.eye(5)[source])  # The fifth node only passes power on.
    thermal = burn @ np.eye(4).repeat([len(own) for own in plants], axis=0)
    cost = 0.001 * spill.sum() + (cut @ deficits[:, 0]).sum() + flow @ tolls[lines] + burn @ fuel

    def month(t: int) -> Stage:
        inflow = Noise("inflow", history[:, t % 12], seen="before") if t else 0
        left, demand = water + inflow - hydro - spill, demands[t % 12]
        return Stage(
            cost=cost,
            subject_to=[
                [spill >= 0, hydro >= 0, hydro <= lakes[8:, 0]],
                [flow >= 0, flow <= capacities[lines], imported[4] == 0],
                [left >= 0, left <= lakes[:4, 0], burn >= lowest, burn <= highest],
                thermal + cut.sum(axis=1) + hydro + imported[:4] == demand,
                [cut >= 0, cut <= np.outer(demand, deficits[:, 1])],
            ],
            next_state=left,
        )

    return Problem.from_stages(
        [month(t) for t in range(months)],
        states=water,
        actions=[hydro, spill, cut, flow, burn],
        discount=0.9906,
        start=lakes[:4, 1] + first_inflow,
    )


def cascade(months: int, wetness: Any) -> Problem:
    """Four reservoirs on one river and a thermal plant. A month's wetness is seen as it begins."""
    level, turbine, spill = vector("level", 4), vector("turbine", 4), vector("spill", 4)
    (thermal,) = variables("thermal")
    released, wet = turbine + spill, Noise("wetness", wetness, seen="before")

    def month(t: int) -> Stage:
        season = 1 + 0.5 * np.cos(np.pi * t / 6)
        inflow = (wet if t else 1.0) * season * np.array([30, 10, 8, 5])
        left = level + inflow - released + np.r_[0, released[:-1]]
        demand = 190 + 30 * np.sin(np.pi * t / 6)
        return Stage(
            cost=20 * thermal + 0.5 * thermal**2,
            subject_to=[
                [spill >= 0, thermal >= 0],
                [turbine >= 0, turbine <= [50, 60, 70, 80]],
                [left >= 0, left <= [200, 120, 100, 60]],
                turbine @ [1, 0.8, 0.6, 0.5] + thermal >= demand,
            ],
            next_state=left,
        )

    return Problem.from_stages(
        [month(t) for t in range(months)],
        states=level,
        actions=[turbine, spill, thermal],
        start=[100, 60, 50, 30],
    )


def echelons(days: int = 30, leads: Any = (3, 5, 10), demands: Any = (14.5, 20, 25.5)) -> Problem:
    """Three stocks in a row, each ordering from the next. Demand that is not met is lost."""
    on_hand, order, (sold,) = vector("on_hand", 3), vector("order", 3), variables("sold")
    pipes = [vector(f"pipe{i}", lead) for i, lead in enumerate(leads)]
    demand = Noise("demand", demands, seen="before")
    left = on_hand + [pipe[0] for pipe in pipes] - np.r_[sold, order[:2]]
    day = Stage(
        cost=-2 * sold + 0.1 * (demand - sold) + 0.5 * order[2] + left @ [0.15, 0.1, 0.05],
        subject_to=[
            [order >= 0, order <= [100, 90, 80], order[:2] <= on_hand[1:]],
            [sold >= 0, sold <= demand, left >= 0],
        ],
        next_state=[left, [[pipe[1:], new] for pipe, new in zip(pipes, order, strict=True)]],
    )
    return Problem.from_stages(
        [day] * days,
        states=[on_hand, pipes],
        actions=[order, sold],
        discount=0.97,
        start=[100, 100, 200] + [0] * sum(leads),
    )


def masses(steps: int = 30, kicked: bool = True) -> Problem:
    """Six masses on springs, with three bounded actuators (Wang and Boyd, 2010).

    Either one of the velocities is kicked at each step, or the positions are bounded.
    """
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    actuators = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    rates = np.zeros((15, 15))
    rates[:6, 6:12], rates[6:12, :6], rates[6:12, 12:] = np.eye(6), springs, actuators
    x, u = vector("x", 12), vector("u", 3)
    moved = expm(rates / 2)[:12] @ np.concatenate([x, u])
    kick = Noise("kick", np.vstack([np.eye(6), -np.eye(6)]) * 0.5**0.5, seen="after")
    step = Stage(
        cost=x @ x + u @ u,
        subject_to=[abs(u) <= 0.5, [] if kicked else abs(x[:6]) <= 4],
        next_state=[moved[:6], moved[6:] + (kick if kicked else 0)],
    )
    start = [2, -1, 1.5, 0, -2, 1] + [0] * 6
    return Problem.from_stages([step] * steps, states=x, actions=u, final_cost=x @ x, start=start)


def books(periods: int, venues: int, modes: int, seed: int = 1) -> dict[str, Any]:
    """Arguments of `MultiVenueLOB-v0`, with random depths and a spread on every other venue."""
    rng = np.random.default_rng(seed)
    depths = rng.uniform(6, 14, venues) * np.exp(rng.uniform(-0.25, 0.25, (modes, venues)))
    return {
        "periods": periods,
        "duration": periods / 2,
        "spreads": (rng.uniform(0, 4, venues) * (np.arange(venues) % 2)).tolist(),
        "depths": depths.tolist(),
        "resilience": rng.uniform(0.7, 1.4, venues).tolist(),
        "transitions": rng.dirichlet(np.ones(modes), modes).tolist(),
    }
