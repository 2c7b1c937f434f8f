"""The practitioner's rule of `Hydro-v0`: curves of storage by month and price of power."""

from itertools import accumulate

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.models.rules import Knob, TunableRule


def rule_curves(
    weather: tuple[Floats, Floats, Floats],
    blocks: list[Floats],
    reservoirs: Floats,
    demands: Floats,
    lines: Floats,
    imports: Floats,
    refill_price: float,
) -> TunableRule:
    """Release the water above a rule curve, which lies the lower the dearer power is.

    At the price e^`price`, a reservoir's curve is its path in a mean year under an even release,
    with the seasons scaled by `swing`, raised by a `reserve`, and lowered by `trust` times the
    extra inflow that the weather promises. It falls by `width` for each e-fold of the price.
    Reserve and width are shares of the capacity, and shrink to nothing by the last month. A month's
    price is that at which water and plants meet the demand, as far as the lines allow.

    `blocks` is by region [size or price, block], `reservoirs` [capacity, turbines, start or end,
    region], `lines` [backwards or forwards, line], and `imports` [region, line].
    """
    (inflows, chain, first), (capacities, turbines, start, end) = weather, reservoirs
    months, count = inflows.shape[:2]
    chain, later = np.broadcast_to(chain, (months - 1, count, count)), np.zeros_like(inflows)
    for t in reversed(range(months - 1)):
        later[t] = chain[t] @ (inflows[t + 1] + later[t + 1])
    chances = np.array([*accumulate(chain, np.matmul, initial=first)])
    usual, left = np.einsum("tw,twr->tr", chances, later), np.arange(months)[::-1, None] / months
    line, seasons = end + left * (start - end), left * (usual[0] + first @ inflows[0]) - usual

    # Each price comes twice: without the blocks that cost just so much, and with them.
    prices = np.unique([refill_price, *np.hstack(blocks)[1]]).repeat(2)[1:]
    is_with = np.arange(len(prices)) % 2 == 0
    runs = [(own[:, None] < prices) | (own[:, None] == prices) & is_with for _, own in blocks]
    thermal = np.array([sizes @ running for (sizes, _), running in zip(blocks, runs, strict=True)])
    drains = (prices > refill_price) | (prices == refill_price) & is_with
    logs = np.log(np.maximum(prices, 1e-9))
    most_out, most_in = lines @ (imports > 0).T + lines[::-1] @ (imports < 0).T

    def act(stage: int, modes: Ints, x: Floats, **knobs: Floats) -> Floats:
        water, room = x + inflows[stage, modes], np.sqrt(left[stage]) * capacities
        curve = line[stage] + knobs["swing"] * seasons[stage] + knobs["reserve"] * room
        curve = curve - knobs["trust"] * (later[stage] - usual[stage])
        kept = curve.T[..., None] - (knobs["width"] * room)[:, None, None] * (logs - knobs["price"])
        kept = np.clip(kept * ~(drains & (stage == months - 1)), 0, capacities[:, None, None])
        kept[..., 0] = capacities[:, None]
        hydro = np.clip(water.T[..., None] - kept[:, modes], 0, turbines[:, None, None])
        spare = hydro + (thermal - demands[:, None])[:, None]  # [region, N, price]
        offers = np.clip(spare, -most_in[:, None, None], most_out[:, None, None])
        _, south, northeast, north = _where_zero(offers.sum(axis=0), offers)
        across = np.clip(np.minimum(north, -northeast), -lines[0, 3], lines[1, 3])
        across = np.clip(across, -northeast - lines[0, 1], lines[1, 1] - northeast)
        across = np.clip(np.maximum(across, north - lines[1, 2]), -lines[0, 3], lines[1, 3])
        flows = np.column_stack([south, northeast + across, north - across, across])
        flows = np.clip(flows, -lines[0], lines[1])
        return np.hstack([flows, _where_zero(spare + (imports @ flows.T)[..., None], hydro).T])

    each, dearest = np.ones(4), max(logs[-1], 1.0)
    knobs = {
        "price": Knob(dearest - 5, dearest - 3, dearest),
        "swing": Knob(0, each, 1.5),
        "reserve": Knob(-1, 0 * each, 1),
        "trust": Knob(0, each, 2),
        "width": Knob(0, each / 4, 1.5),
    }
    return TunableRule(act, knobs)


def _where_zero(rising: Floats, values: Floats) -> Floats:
    """`values` where `rising` crosses zero along the last axis, or at the nearer end."""
    above = np.clip((rising < 0).sum(axis=-1, keepdims=True), 1, rising.shape[-1] - 1)
    pair = above - [1, 0]
    low, high = np.moveaxis(np.take_along_axis(rising, pair, -1), -1, 0)
    pair = np.broadcast_to(pair, (*values.shape[:-1], 2))
    before, after = np.moveaxis(np.take_along_axis(values, pair, -1), -1, 0)
    share = np.clip(-low / np.where(high > low, high - low, 1.0), 0, 1)
    return before + share * (after - before)
