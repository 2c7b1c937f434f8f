"""A year of Brazil's hydro-thermal power system: four reservoirs, and the lines between them."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import Count, Model, NonNegative, Transitions, as_chain, chances_for
from exactgym.envs.models.rule_curves import rule_curves
from exactgym.envs.models.rules import TunableRule
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start
from exactgym.oracle.lq.problem.vectors import maximum, minimum, vector

REGIONS = ("SE", "S", "NE", "N")
LINES = ((1, 0), (2, 0), (3, 0), (3, 2))
"""The region that each line leaves, and the one that it enters, when its flow is positive."""
_IMPORTS = np.array([np.eye(4)[to] - np.eye(4)[source] for source, to in LINES]).T
_MILLIONS = 0.73
"""What a GW for a month of 730 hours costs, at a price of one for a MWh."""

Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Four: TypeAlias = Annotated[list[NonNegative], Field(min_length=4, max_length=4)]
Pair: TypeAlias = Annotated[list[NonNegative], Field(min_length=2, max_length=2)]
Months: TypeAlias = Annotated[list[Four], Field(min_length=1)]


class Hydro(Model):
    """Run four regions' reservoirs for a year, with inflows and fuel costs fitted to Brazil's.

    Water that is used now saves fuel, but may be missed in a drought. The optimum is bounded by
    cuts. It costs at least 18,549, and by estimate at most 18,576 (`exactgym solve Hydro-v0`).

    The model
    ---------

    The agent runs the reservoirs of Brazil's south-east, south, north-east and north from January
    to December. Every list of four is in that order. The state is the stored water x. The mode is
    the month's weather, which sets the inflows w. The agent sees it, and chooses the flows on four
    lines, each within its limits, and then each region's release r.

    Region i must find the power nᵢ elsewhere, after its own turbines and its net imports mᵢ:

        nᵢ = demandᵢ − min(rᵢ, turbinesᵢ) − mᵢ
        cost = 0.73·Σᵢ Cᵢ(nᵢ)
        xᵢ′ = xᵢ + wᵢ − rᵢ
        rᵢ ≥ 0,  0 ≤ xᵢ′ ≤ capacityᵢ

    A release beyond the turbines is spilled. Cᵢ is the cost of running the region's thermal plants,
    cheapest first, and then of cutting load. A surplus costs nothing. At the end, the water that a
    reservoir lacks of its target is charged at `refill_price`.

    Power is in GW, water in GW-months, prices in reais per MWh and costs in millions of reais, with
    730 hours to a month. The naive choice exchanges nothing, and releases each region's demand.

    The data
    --------

    The defaults are fitted to the data of [msppy](https://github.com/lingquant/msppy) (Ding, Ahmed
    and Shapiro; BSD 3-Clause). `filled`, `target` and `refill_price` are our own choice.

    The months of 82 years from 1931 on fall into eight weathers, by k-means on the logarithm of
    each inflow over its month's mean. The weathers' factors are spread out to keep each region's
    monthly variance, and the chain is counted from the data. A year's total inflow has a standard
    deviation of 91 GW-months, against 109 in the data, so long droughts are understated.

    Each region's merit order is the least-squares fit of three blocks, or of one in the north. The
    blocks explain 87% or more of the variance of its plants' prices.

    The model leaves out the plants' minimum outputs, the seasons of the demand, and the junction of
    the northern lines, which here join the regions directly. Its optimum is therefore not that of
    published studies.

    Args:
        months: The number of decisions.
        capacities: The most water that each reservoir holds.
        filled: The share of each reservoir that is full at the start.
        target: The share of each reservoir that should be full at the end.
        turbines: The most hydro power that each region can make.
        demands: Each region's demand, which is the same in every month.
        lines: The most that each line carries, as [backwards, forwards]. The lines run from the
            south, the north-east and the north to the south-east, and from the north to the
            north-east.
        merit_orders: Each region's blocks of thermal plants, as [power, price]. None means
            Brazil's.
        deficit_prices: The prices of cutting up to a tenth of a region's demand, and of cutting
            more.
        refill_price: The price of the water that a reservoir lacks of its target. The default lies
            above the dearest plant, and below cutting load.
        inflows: The mean inflow, by month and then by region. It repeats. None means Brazil's.
        wetness: The factor on that mean, by weather and then by region. None means Brazil's.
        transitions: The chain of the weather: one matrix, or one for each month but the last. None
            means Brazil's, or equal chances if you give your own wetness.
        start_probabilities: The chance of each first weather. None means the same as above.
    """

    months: Count = 12
    capacities: Four = [201.0, 20.0, 52.0, 13.0]
    filled: Share = 0.6
    target: Share = 0.3
    turbines: Four = [45.4, 13.1, 9.9, 7.6]
    demands: Four = [46.0, 11.3, 10.6, 6.7]
    lines: Annotated[list[Pair], Field(min_length=4, max_length=4)] = [
        [7.4, 5.6], [1.0, 0.6], [3.0, 3.2], [0.0, 4.0]
    ]  # fmt: skip
    merit_orders: Annotated[list[list[Pair]], Field(min_length=4, max_length=4)] | None = None
    deficit_prices: Pair = [1800.0, 5800.0]
    refill_price: NonNegative = 1200.0
    inflows: Months | None = None
    wetness: Months | None = None
    transitions: Transitions | None = None
    start_probabilities: list[float] | None = None

    default_fit: ClassVar[Path | None] = Path(__file__).with_name("brazil.toml")

    def build(self) -> Problem:
        inflows, chain, first = self.weather()
        stored = vector(variables(*(f"stored_{name}" for name in REGIONS)))
        release = vector(variables(*(f"release_{name}" for name in REGIONS)))
        flow = vector(variables(*(f"{REGIONS[a]}_to_{REGIONS[b]}" for a, b in LINES)))
        lacking = self.demands - minimum(release, self.turbines) - _IMPORTS @ flow
        cost = sum(
            # Each block gives a line through the cost of running it and all cheaper ones in full.
            maximum(np.cumsum(sizes * prices) + prices * (need - np.cumsum(sizes)))
            for need, (sizes, prices) in zip(lacking, self.supplies(), strict=True)
        )
        backwards, forwards = np.transpose(self.lines)
        limits = [release >= 0, flow >= -backwards, flow <= forwards]

        def month(inflow: Floats) -> Stage:
            left = stored + inflow - release
            fits = [left >= 0, left <= self.capacities]
            return Stage(cost=_MILLIONS * cost, subject_to=limits + fits, next_state=left)

        start, target = self._start_and_target()
        return Problem.from_stages(
            [[month(inflow) for inflow in by_weather] for by_weather in inflows],
            states=stored,
            actions=[flow, release],
            transitions=chain,
            final_cost=_MILLIONS * self.refill_price * maximum(0, target - stored).sum(),
            start=Start(start, first),
        )

    def interface(self, problem: Problem) -> Interface:
        naive = np.zeros((8, 13))
        naive[4:, 4:8], naive[4:, -1] = -_IMPORTS, self.demands
        dearest = max(self.deficit_prices[0], 1.0)
        return Interface(
            lookahead=False,
            naive=naive,
            state_box=(0.0, self.capacities),
            state_scales=[capacity or 1.0 for capacity in self.capacities],
            cost_scale=_MILLIONS * self.months * (sum(self.demands) or 1.0) * dearest / 50,
        )

    def rule(self, problem: Problem) -> TunableRule:
        reservoirs = np.array([self.capacities, self.turbines, *self._start_and_target()])
        system = reservoirs, np.array(self.demands), np.transpose(self.lines), _IMPORTS
        return rule_curves(self.weather(), self.supplies(), *system, self.refill_price)

    def default_tolerance(self) -> float | None:
        return 2e-3

    def weather(self) -> tuple[Floats, Floats, Floats]:
        """The inflows [month, weather, region], the chain, and the chances of the first weather."""
        wetness = np.array(self._fitted("wetness"))
        count = len(wetness)
        check_problem_size(self.months, count, 4, 8, 20, branches=count)
        usual = self.fitted_defaults() if self.wetness is None else {}
        even = np.full((count, count), 1 / count)
        chain = usual.get("transitions", even) if self.transitions is None else self.transitions
        given = self.start_probabilities
        given = usual.get("start_probabilities") if given is None else given
        first = chances_for(given, "start_probabilities", count, "rows of wetness")
        means = np.resize(self._fitted("inflows"), (self.months, 1, 4))
        return means * wetness, as_chain(chain, "transitions", count, self.months - 1), first

    def supplies(self) -> list[Floats]:
        """For each region, [size or price, block]: a free block of no size, plants, and cuts."""
        found, (mild, severe) = [], self.deficit_prices
        for demand, plants in zip(self.demands, self._fitted("merit_orders"), strict=True):
            blocks = np.transpose([[0, 0], *plants, [0.1 * demand, mild], [0.9 * demand, severe]])
            if (np.diff(blocks[1]) < 0).any():
                raise InputError(
                    "merit_orders must list each region's cheapest block first, and "
                    f"deficit_prices must rise from there, not {blocks[1, 1:].tolist()}"
                )
            found.append(blocks)
        return found

    def _start_and_target(self) -> Floats:
        return np.outer([self.filled, self.target], self.capacities)

    def _fitted(self, name: str) -> Any:
        given = getattr(self, name)
        return self.fitted_defaults()[name] if given is None else given
