"""Ordering stock under random lead times (the paper's Example 1) and a Markov demand."""

import math
from pathlib import Path
from typing import ClassVar

import numpy as np

from exactgym._support.arrays import Floats, Ints, as_integer
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import Count, Index, Model, NonNegative, Real, chances_for
from exactgym.envs.models.rules import Knob, TunableRule, between_knots
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.chance import as_probabilities
from exactgym.oracle.lq.problem.expressions import Expression, Operand, variables
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start


class Inventory(Model):
    """Place three orders, each with a random lead time that is known when ordering.

    An order with a short lead time can overtake earlier ones, so the agent must keep the whole
    pipeline in mind. This is an example of Chen, Kou and Wang. Its optimum is exact.

    The model
    ---------

    The state is the net inventory x and the pipeline, whose slot yⱼ arrives in j periods. Demand
    that is not met is backlogged. The mode holds this period's demand D and lead time L, and the
    agent knows both when it orders. For the indices `level` and `lead` of those two, the mode is
    `level * len(lead_times) + lead`. An order u is first added to slot L, and then slot 1 arrives.

        cost = u² + (x − D)²
        x′ = x − D + y₁
        yⱼ′ = yⱼ₊₁
        u ≥ 0

    After the last order, the term (x − D)² runs on for as many periods as the longest lead time.
    Its expectation is charged with the last order.

    The naive choice orders the demand.

    Args:
        orders: The number of decisions.
        lead_times: The numbers of periods that an order may take to arrive.
        lead_time_probabilities: The chance of each lead time, which is drawn anew in each period.
            None means equal chances.
        demand: A period's demand: a number, or the levels of a Markov chain.
        demand_transitions: That chain's matrix. With None, every level is equally likely.
        start_level: The index of the first period's demand.
        start: The net inventory and then the slots, of which those left out are empty. With None,
            the inventory is uniform on [−3, 6], and each slot is, with equal chance, empty or
            uniform on [0, 4].
    """

    orders: Count = 3
    lead_times: list[Count] = [1, 10]
    lead_time_probabilities: list[float] | None = None
    demand: NonNegative | list[NonNegative] = 1.0
    demand_transitions: list[list[float]] | None = None
    start_level: Index = 0
    start: list[Real] | None = None

    def build(self) -> Problem:
        chances, (levels, chain) = self._lead_time_chances(), self._demand_chain()
        longest, modes = max(self.lead_times), len(levels) * len(chances)
        check_problem_size(self.orders, modes, longest, 1, branches=modes)
        inventory, order = variables("inventory", "order")
        pipeline = variables(*(f"pipeline_{slot}" for slot in range(1, longest)))

        def stage(demand: float, lead_time: int) -> Stage:
            arrivals: list[Operand] = [*pipeline, 0.0]
            arrivals[lead_time - 1] += order
            return Stage(
                cost=order**2 + (inventory - demand) ** 2,
                subject_to=[order >= 0],
                next_state=[inventory - demand + arrivals[0], *arrivals[1:]],
            )

        by_mode = [stage(demand, lead_time) for demand in levels for lead_time in self.lead_times]
        run_out = _run_out_costs([inventory, *pipeline], levels, chain)
        first_level = as_integer(self.start_level, "start_level", 0, len(levels) - 1)
        return Problem.from_stages(
            [by_mode] * self.orders,
            states=[inventory, *pipeline],
            actions=[order],
            transitions=np.kron(chain, np.tile(chances, (len(chances), 1))),
            final_cost=[cost for cost in run_out for _ in chances],
            start=self._start(longest, np.kron(np.eye(len(levels))[first_level], chances)),
        )

    def interface(self, problem: Problem) -> Interface:
        assert problem.start is not None
        levels, longest = self._demand_chain()[0], max(self.lead_times)
        low, high = problem.start.box
        held = np.abs([low, high]).max() / longest
        usual, peak = (float(max(it, held)) or 1.0 for it in (self._usual_demand(), levels.max()))
        naive = np.zeros((problem.n_modes, 1, longest + 2))
        naive[:, 0, -1] = np.repeat(levels, len(self.lead_times))
        # An order above the backlog plus all demand to come would leave a surplus at every date.
        most = max(-low[0], 0) + (self.orders + longest) * peak
        sizes = np.array([peak] + [usual] * (longest - 1))
        return Interface(
            lookahead=False,
            naive=naive,
            growth=(1.0, max(most / usual, 1.0)),
            action_box=(0.0, most),
            state_scales=np.maximum(np.abs([low, high]).max(axis=0), 4 * sizes),
            cost_scale=(self.orders + longest) * longest * usual**2,
        )

    def rule(self, problem: Problem) -> TunableRule:
        """Base stock with smoothing: order `share` of the demand, and `gain` of the shortfall.

        The target is the demand expected until the order arrives, plus a `safety` stock that
        depends on the level of demand. Of the pipeline that is due after the order, the part
        `late` counts. The last orders add the part `closing` of the demand that no later order
        will meet; at each order before, that shrinks by the factor `fading`. Each is given for the
        shortest lead time and the longest, and is linear between them.
        """
        (levels, chain), leads = self._demand_chain(), np.array(self.lead_times)
        slots = np.arange(leads.max() + 1)
        expected = np.array([np.linalg.matrix_power(chain, k) @ levels for k in slots]).T
        then, until = expected[:, leads].ravel(), expected.cumsum(axis=1)[:, leads].ravel()
        after = expected.sum(axis=1).repeat(len(leads)) - until
        by_level, by_lead = between_knots(levels, 4), between_knots(leads, 2)
        by_both, by_lead = np.kron(by_level, by_lead), np.tile(by_lead, (len(levels), 1))
        is_in_time = slots[:-1] <= np.tile(leads, len(levels))[:, None]

        def act(stage: int, modes: Ints, x: Floats, safety: Floats, **knobs: Floats) -> Floats:
            own = {name: by_lead @ values for name, values in knobs.items()}
            counted = np.where(is_in_time, 1.0, own["late"][:, None])
            position = np.einsum("ns,ns->n", counted[modes], x)
            closing = own["closing"] * own["fading"] ** (self.orders - 1 - stage)
            target = until + by_both @ safety.ravel() + closing * after
            steady = own["share"] * then + own["gain"] * target
            return (steady[modes] - own["gain"][modes] * position)[:, None]

        each, most = np.ones(by_lead.shape[1]), (1 + leads.max()) * (levels.max() or 1.0)
        knobs = {
            "share": Knob(0, each / 2, 2),
            "gain": Knob(0, each / 2, 1),
            "safety": Knob(-most, np.zeros((by_level.shape[1], len(each))), most),
            "late": Knob(0, each / 2, 1),
            "closing": Knob(0, each / 2, 1),
            "fading": Knob(0, each / 2, 1),
        }
        return TunableRule(act, knobs)

    def _usual_demand(self) -> float:
        """What sets the scales of observations, actions and rewards."""
        return float(np.max(self.demand))

    def _lead_time_chances(self) -> Floats:
        count = len(self.lead_times)
        if count == 0:
            raise InputError("lead_times must list at least one lead time")
        given = self.lead_time_probabilities
        return chances_for(given, "lead_time_probabilities", count, "lead_times")

    def _demand_chain(self) -> tuple[Floats, Floats]:
        levels = np.array(self.demand, ndmin=1)
        count = len(levels)
        if count == 0:
            raise InputError("demand must be a number, or list at least one level")
        check_problem_size(1, count, 1, 1, branches=count)
        if self.demand_transitions is None:
            return levels, np.full((count, count), 1 / count)
        chain = as_probabilities(self.demand_transitions, "demand_transitions")
        if chain.shape != (count, count):
            raise InputError(
                f"demand_transitions has shape {chain.shape}; "
                f"it must be {count} × {count}, for the {count} levels of demand"
            )
        return levels, chain

    def _start(self, states: int, modes: Floats) -> Start:
        slots = states - 1
        if self.start is None:
            empty = [0.0] + [0.5] * slots
            return Start(
                [-3] + [0] * slots, modes, high=[6] + [4] * slots, zero_probabilities=empty
            )
        if not 1 <= len(self.start) <= states or min(self.start[1:], default=0) < 0:
            raise InputError(
                f"start must be the net inventory and then at most {slots} pipeline amounts, "
                f"none negative, not {self.start}"
            )
        return Start(np.pad(self.start, (0, states - len(self.start))), modes)


def _run_out_costs(stock: list[Expression], levels: Floats, chain: Floats) -> list[Operand]:
    """For each first level of demand, the expected cost of the periods after the last order.

    In the kth of them it is (supply − mean)² + variance, for the supply that has come by then
    and the mean and variance of k periods' demand.
    """
    costs: list[Operand] = [0.0] * len(levels)
    supply: Operand = 0.0
    mean, variance = np.zeros((2, len(levels)))
    for arrival in stock:
        later = chain @ mean
        variance = chain @ variance + (chain * (mean - later[:, None]) ** 2).sum(axis=1)
        mean = levels + later
        supply = arrival + supply
        costs = [c + (supply - m) ** 2 + v for c, m, v in zip(costs, mean, variance, strict=True)]
    return costs


class LongInventory(Inventory):
    """Place 13 orders against a demand that rises to a rush and then dies away.

    This is `Inventory-v0` with a fixed lead time and a Markov demand. The demand goes from 2 to 6
    to 0 and back to 2, and stays at each level for a random time, which makes 4,096 scenarios. When
    a rush ends with stock still on its way, it is right to order nothing. The optimum is exact.
    """

    orders: Count = 13
    lead_times: list[Count] = [3]
    demand: NonNegative | list[NonNegative] = [2.0, 6.0, 0.0]
    demand_transitions: list[list[float]] | None = [
        [0.7, 0.3, 0.0],
        [0.0, 0.7, 0.3],
        [0.1, 0.0, 0.9],
    ]
    start: list[Real] | None = [2.0]


class RandomLeadInventory(Inventory):
    """Place 30 daily orders for a shop's seasonal item, with lead times that cross.

    This is `Inventory-v0` at a realistic size. On one day in five the supplier can deliver in 2
    days, and otherwise in 10, so an order can overtake earlier ones. The episode starts as if the
    mean demand had been ordered on every day before. The optimum is bounded by cuts, which by
    default stop at a tolerance of 3e-4. It costs 8.60 million
    (`exactgym solve InventoryRandomLead-v0`).

    The demand is quiet, as at the start, or busy, or at a peak. It was fitted to the 305 trading
    days of item 22086 in the Online Retail data of a UK shop (Daqing Chen; packaged by Allan
    Quadros, CC0). The chain has no calendar, so a rush comes without warning, whereas the shop
    would know its season. The lead times and the costs are not from data.
    """

    orders: Count = 30
    lead_times: list[Count] = [2, 10]
    lead_time_probabilities: list[float] | None = [0.2, 0.8]
    demand: NonNegative | list[NonNegative] = [13.5592, 214.245, 668.286]
    demand_transitions: list[list[float]] | None = [
        [0.9184, 0.0694, 0.0122],
        [0.3654, 0.5769, 0.0577],
        [0.1429, 0.7142, 0.1429],
    ]
    start: list[Real] | None = [63.459] * 2 + [50.7672] * 8

    default_fit: ClassVar[Path | None] = Path(__file__).with_name("online_retail.toml")

    def default_tolerance(self) -> float | None:
        """The cuts' own would take minutes. Short pipelines keep their exact partition."""
        return 3e-4 if max(self.lead_times) > 2 else None

    def _usual_demand(self) -> float:
        """The root mean square over an episode, since real sales seldom come near their peak."""
        levels, chain = self._demand_chain()
        squares, total = levels**2, 0.0
        for _ in range(self.orders):
            squares, total = chain @ squares, total + squares[self.start_level]
        return math.sqrt(total / self.orders)
