"""Trading power with a battery for a day, at prices that follow a Markov chain."""

from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from exactgym._support.arrays import Floats, Ints, as_floats
from exactgym.envs.lq.interface import Interface
from exactgym.envs.models.base import (
    Model,
    NonNegative,
    Positive,
    Real,
    Transitions,
    as_chain,
    chances_for,
)
from exactgym.envs.models.rules import Knob, TunableRule
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem
from exactgym.oracle.lq.problem.expressions import variables
from exactgym.oracle.lq.problem.size import check_problem_size
from exactgym.oracle.lq.problem.stages import Stage
from exactgym.oracle.lq.problem.start import Start


class Battery(Model):
    """Charge and discharge a battery for a day, at prices fitted to Germany's in 2024.

    The agent buys power while it is cheap and sells it when it is dear, without knowing the prices
    to come. The optimum is bounded by cuts. It earns €190.93 a day, between proven bounds under
    0.01% apart (`exactgym solve Battery-v0`).

    The model
    ---------

    The state is the energy x in the battery, in MWh. The mode is the level of the price p. In each
    period of Δt hours, the agent charges at c MW and discharges at d MW, both measured at the grid.

        cost = Δt·(p·(c − d) + w·(c² + d²))
        x′ = x + Δt·(η·c − d/η)
        c ≥ 0,  d ≥ 0,  c + d ≤ power
        x + Δt·η·c ≤ capacity,  Δt·d/η ≤ x

    A profit is a negative cost, and what is left at the end is worth nothing. The naive choice
    charges at full power in the quarter of the day that is cheapest on average, and discharges in
    the dearest quarter.

    The prices
    ----------

    By default each hour has seven price levels and its own transition matrix. They are fitted to
    the day-ahead prices of Germany and Luxembourg in 2024 (Bundesnetzagentur | SMARD.de,
    CC BY 4.0).

    The model reveals prices hour by hour, and the day-ahead auction does not. There, all bids are
    placed the day before, and the whole day's prices come out together. The task is that of a
    trader who meets such prices one at a time, so its profit does not forecast what bidding would
    earn.

    Charging and discharging at once
    --------------------------------

    The agent may do both in one period, because forbidding it would make the problem non-convex.
    This stands for a period that is shared between the two. Together they keep within the power,
    and each must fit by itself, so a real battery can run them in either order, and a full one
    cannot be paid to burn power. Sharing wastes energy, so it can pay only where prices go below
    zero. Wear is charged on each flow's mean over the period, which understates the wear of a
    shared period.

    Args:
        capacity: The most energy that the battery holds, in MWh.
        power: The most that c and d come to together, in MW.
        efficiency: The share η of the energy that is kept on the way in, and again on the way out.
        wear: The cost w of wear, in money per MW² and hour.
        stored: The first x.
        duration: The length of an episode, in hours.
        prices: The price of a MWh, by period and then by level. None means Germany's.
        transitions: The chain of levels: one matrix, or one for each period but the last. None
            means Germany's, or equal chances if you give your own prices.
        start_probabilities: The chance of each first level. None means the same as above.
    """

    capacity: Positive = 4.0
    power: Positive = 1.0
    efficiency: Annotated[float, Field(ge=0.01, le=1)] = 0.9
    wear: NonNegative = 4.0
    stored: NonNegative = 0.0
    duration: Positive = 24.0
    prices: list[list[Real]] | None = None
    transitions: Transitions | None = None
    start_probabilities: list[float] | None = None

    default_fit: ClassVar[Path | None] = Path(__file__).with_name("germany_2024.toml")

    def build(self) -> Problem:
        if self.stored > self.capacity:
            raise InputError(f"stored, {self.stored:g}, is above the capacity, {self.capacity:g}")
        prices, chain, first = self.market()
        stored, charge, discharge = variables("stored", "charge", "discharge")
        hours = self.duration / len(prices)
        added, drawn = hours * self.efficiency * charge, hours / self.efficiency * discharge
        # Each flow must fit by itself, so a real battery can run the two one after the other.
        limits = [stored + added <= self.capacity, drawn <= stored]
        limits += [charge >= 0, discharge >= 0, charge + discharge <= self.power]
        wear = self.wear * (charge**2 + discharge**2)

        def stage(price: float) -> Stage:
            cost = hours * (price * (charge - discharge) + wear)
            return Stage(cost=cost, subject_to=limits, next_state=[stored + added - drawn])

        return Problem.from_stages(
            [[stage(price) for price in levels] for levels in prices],
            states=[stored],
            actions=[charge, discharge],
            transitions=chain,
            start=Start([self.stored], first),
        )

    def interface(self, problem: Problem) -> Interface:
        prices = self.market()[0]
        ranks = np.argsort(prices.mean(axis=1), kind="stable")
        quarter = len(prices) // 4
        naive = np.zeros((len(prices), 1, 2, 4))
        naive[ranks[:quarter], 0, 0, -1] = naive[ranks[::-1][:quarter], 0, 1, -1] = self.power
        traded = min(self.capacity, self.power * self.duration)
        return Interface(
            lookahead=False,
            naive=naive,
            state_box=(0.0, self.capacity),
            state_scales=[self.capacity],
            cost_scale=traded * float(prices.std() or np.abs(prices).max() or 1.0),
            ordered_modes=True,
        )

    def rule(self, problem: Problem) -> TunableRule:
        """Price thresholds: buy below one quantile of the coming prices, and sell above another.

        The coming prices are those expected in the next `window` hours. Each quantile is given for
        an empty battery and for a full one. The power rises with the margin, as far as wear allows.
        """
        prices, chain, _ = self.market()
        periods, hours = len(prices), self.duration / len(prices)
        furthest = int(np.clip(24 / hours, 1, min(periods, 96)))
        coming = np.zeros((*prices.shape, furthest))
        chain = np.broadcast_to(chain, (periods - 1, *chain.shape[-2:]))
        for t in reversed(range(periods - 1)):
            coming[t] = chain[t] @ np.column_stack([prices[t + 1], coming[t + 1, :, :-1]])
        swing = float(prices.std() or 1.0)
        steepness = 1 / max(2 * self.wear, 1e-3 * swing / self.power)

        def act(
            stage: int,
            modes: Ints,
            x: Floats,
            buy: Floats,
            sell: Floats,
            margin: Floats,
            window: float,
        ) -> Floats:
            stored, later = x[:, 0], periods - 1 - stage
            ahead = np.sort(coming[stage, :, : max(min(round(window / hours), later), 1)])
            price, last = prices[stage, modes], ahead.shape[1] - 1

            def threshold(quantiles: Floats) -> Floats:
                rank = last * np.interp(stored, [0, self.capacity], quantiles)
                below = np.minimum(rank.astype(int), last)
                lower, upper = ahead[modes, below], ahead[modes, np.minimum(below + 1, last)]
                return lower + (rank - below) * (upper - lower)

            charge = steepness * (self.efficiency**2 * threshold(buy) - margin[0] - price)
            discharge = steepness * (price - threshold(sell) - margin[1])
            # What could not be sold by the end of the day is not bought, and is sold now.
            surplus = stored * self.efficiency / hours - later * self.power
            charge = np.minimum(charge, np.where(price > 0, -surplus / self.efficiency**2, np.inf))
            discharge = np.maximum(discharge, np.minimum(surplus, steepness * price))
            return np.column_stack([np.where(charge > discharge, charge, 0.0), discharge])

        knobs = {
            "buy": Knob(0, [0.6, 0.3], 1),
            "sell": Knob(0, [0.9, 0.6], 1),
            "margin": Knob(-swing / 2, [0, 0], swing / 2),
            "window": Knob(hours, (1 + furthest) / 2 * hours, furthest * hours),
        }
        return TunableRule(act, knobs)

    def market(self) -> tuple[Floats, Floats, Floats]:
        """The prices [period, level], their chain, and the chances of the first level."""
        usual = self.fitted_defaults() if self.prices is None else {}
        prices = as_floats(usual.get("prices", self.prices), "prices")
        if prices.size == 0:
            raise InputError(f"prices must list the levels of each period, not {self.prices}")
        periods, levels = prices.shape
        check_problem_size(periods, levels, 1, 2, 5, branches=levels)
        even = np.full((levels, levels), 1 / levels)
        chain = usual.get("transitions", even) if self.transitions is None else self.transitions
        given = self.start_probabilities
        given = usual.get("start_probabilities") if given is None else given
        first = chances_for(given, "start_probabilities", levels, "levels in prices")
        return prices, as_chain(chain, "transitions", levels, periods - 1), first
