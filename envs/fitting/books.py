"""Order-book snapshots, for one book or several. The models' unit of time is then the minute."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from exactgym._support.arrays import Floats, Ints
from exactgym.envs.fitting.account import Account
from exactgym.envs.fitting.chains import (
    Chain,
    by_cluster,
    by_quantile,
    estimate,
    is_known,
    nearest,
    rounded,
)
from exactgym.envs.fitting.fitter import Fitter, joined_stages
from exactgym.envs.fitting.options import MINUTE, FitOptions, flag, shown, spelt
from exactgym.envs.fitting.periods import Periods, grid
from exactgym.envs.fitting.tables.rows import Rows
from exactgym.envs.fitting.tables.snapshots import read_snapshots
from exactgym.envs.models.lob import OrderBook
from exactgym.envs.models.multi_venue import MultiVenue
from exactgym.errors import InputError
from exactgym.oracle.lq.problem import Problem

_LAGS = (1, 2, 5, 10)
"""In periods. The first gives the resilience, and the others show how much it depends on that."""
_LEAST_LEFT, _MOST_LEFT = 0.01, 0.99
"""Of a spread after one lag. Beyond these, an autocorrelation tells no rate."""
_LEAP = 0.05
"""A relative move of the bid that one book seldom makes from one snapshot to the next."""

Book = TypeVar("Book", OrderBook, MultiVenue)


class Books(Fitter[Book]):
    quantity = "depth"
    fitted = ("duration", "depths", "transitions")
    unused = ("stamps", "absent")
    caveat = (
        "Only the depths are real. How an order moves the price, and its decay, are the model's."
    )

    @property
    def step(self) -> int:
        return round(self.model.duration * MINUTE / self.model.periods)

    @property
    def length(self) -> int:
        return self.model.periods + 1

    def venues(self, tables: list[Rows], account: Account) -> list[Rows]:
        return [Rows.joined([table], account) for table in tables]

    def read(
        self, sources: Sequence[Any], step: int, options: FitOptions, account: Account
    ) -> Periods:
        """A period has each venue's last snapshot at or before its start, unless that is stale."""
        venues = self.venues(read_snapshots(sources, options, account), account)
        Rows.check_zones(venues)
        starts, _ = grid(np.concatenate([each.instants for each in venues]), step)
        starts = starts[starts >= min(each.instants[0] for each in venues)]
        oldest = max(step, MINUTE)
        seen = np.full((len(starts), len(venues), 4), np.nan)
        for venue, rows in enumerate(venues):
            valid = np.flatnonzero(is_known(rows.values))
            _check_one_book(rows, valid, account)
            last = np.searchsorted(rows.instants[valid], starts, "right") - 1
            is_fresh = (last >= 0) & (starts - rows.instants[valid[last]] < oldest)
            seen[is_fresh, venue] = rows.values[valid[last[is_fresh]]]
        seen[stale := ~is_known(seen[..., 0])] = np.nan
        starts = starts + np.interp(
            starts, venues[0].instants, venues[0].clock - venues[0].instants
        )
        if stale.any():
            why = f"for which a book has no snapshot in the last {spelt(oldest)}"
            account.skip(stale.sum(), "period", why, shown(starts[stale.argmax()]))
        return Periods(starts, seen[..., 0], "", venues[0].where, seen[..., 1], seen[..., 2])

    def chain(self, values: Floats, step: int, levels: int) -> Chain:
        """An order's cost is linear in 1 / depth, so a level is its group's harmonic mean."""
        group = by_quantile if values.shape[1] == 1 else lambda v, n: by_cluster(np.log(v), n)
        return estimate(values, levels, group, harmonic=True)

    def level_of(self, values: Floats, levels: Floats) -> Ints:
        return nearest(np.log(values), np.log(levels))

    def _shared(self, chain: Chain, step: int) -> dict[str, Any]:
        duration = self.model.periods * step / MINUTE
        return {"duration": duration, "transitions": chain.transitions[0]}

    def _resilience(self, periods: Periods, step: int, account: Account) -> list[float]:
        """For each venue, the rate at which its bid-ask spread forgets its past."""
        assert periods.spreads is not None
        found = []
        for venue, spreads in enumerate(periods.spreads.T, 1):
            book = f"book {venue}" if periods.spreads.shape[1] > 1 else "the book"
            left = np.array([_autocorrelation(spreads, lag) for lag in _LAGS])
            if np.isnan(left[0]):
                raise InputError(
                    f"the spread of {book} does not vary from one period to the next, so it shows "
                    f"no resilience. Give that, per minute, with --set resilience=... (resilience="
                    f"... in Python), or try another {flag('step')}."
                )
            rates = -np.log(left.clip(_LEAST_LEFT, _MOST_LEFT)) / _LAGS * MINUTE / step
            told = rates[(left > _LEAST_LEFT) & (left < _MOST_LEFT)]
            found.append(rounded(rates[0]))
            caveat = f"but only as a limit: its spread's autocorrelation is {left[0]:.2f}"
            if _LEAST_LEFT < left[0] < _MOST_LEFT:
                caveat = (
                    f"and {told.min():.3g} to {told.max():.3g} at lags up to {_LAGS[-1]} periods"
                )
            account.note(f"The resilience of {book} is {rates[0]:.3g} a minute, {caveat}.")
        return found

    def _known(self, depths: Floats, **more: Any) -> Problem:
        """The model over one period, with a mode that stays for each of these depths."""
        known: dict[str, Any] = {"periods": 1, "duration": self.model.duration / self.model.periods}
        known |= {"depths": depths.tolist(), "transitions": np.eye(len(depths)).tolist()}
        given = self.model.model_dump(exclude_unset=True, exclude={"reversion", "volatility"})
        return type(self.model)(**given | known | more).build()


class OneBook(Books[OrderBook]):
    suggested = ("depth", "resilience")

    def usual(self) -> tuple[int, int]:
        return MINUTE, 7

    def venues(self, tables: list[Rows], account: Account) -> list[Rows]:
        return [Rows.joined(tables, account)]

    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        depths = chain.levels[0, :, 0]
        found = {"shares": _usual_shares(periods), "spread": 0.0}
        if "resilience" not in self.model.model_fields_set:
            (found["resilience"],) = self._resilience(periods, step, account)
        start = depths[np.searchsorted(chain.first.cumsum(), 0.5)]
        return found | {"depth": start, "depths": depths} | self._shared(chain, step)

    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        depths, cases = np.unique(values[:, 0], return_inverse=True)
        short = self._known(depths, depth=float(depths[0]))
        modes = self.level_of(values, self.model._levels()[:, None])
        return modes, joined_stages([(short, case) for case in cases], state, rng)


class SeveralBooks(Books[MultiVenue]):
    suggested = ("spreads", "start_mode", "resilience")

    def usual(self) -> tuple[int, int]:
        return MINUTE, len(type(self.model)()._books()[0])

    def arguments(
        self, chain: Chain, periods: Periods, step: int, account: Account
    ) -> dict[str, Any]:
        venues = periods.values.shape[1]
        found: dict[str, Any] = {"shares": _usual_shares(periods), "spreads": [0.0] * venues}
        if self.model.fees is not None:  # The id's own are not those of these venues.
            found["fees"] = [0.0] * venues
        if "resilience" not in self.model.model_fields_set:
            found["resilience"] = self._resilience(periods, step, account)
        found |= {"start_mode": chain.first.argmax(), "depths": chain.levels[0]}
        return found | self._shared(chain, step)

    def episode(
        self, values: Floats, state: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Problem]:
        levels = self.model._books()[0]
        if values.shape[1] != levels.shape[1]:
            raise InputError(
                f"the task has {levels.shape[1]} venues, and needs one file for each, in the order "
                f"of the fit, not {values.shape[1]}"
            )
        short = self._known(values, start_mode=0)
        cases = [(short, case) for case in range(len(values))]
        return self.level_of(values, levels), joined_stages(cases, state, rng)


def _check_one_book(rows: Rows, valid: Ints, account: Account) -> None:
    """Several books in one table make the bid leap to and fro, or give each time as many rows."""
    if 2 * len(valid) < len(rows.values):
        raise InputError(f"{rows.name}: most of it is no order book. {account.skipped_sentence()}")
    bids, is_again = rows.values[valid, 3], np.diff(rows.instants[valid]) == 0
    moves = np.abs(np.diff(np.log(bids)))
    _, counts = np.unique(rows.instants[valid], return_counts=True)
    is_regular = np.median(counts) > 1 and (counts == np.median(counts)).mean() > 0.9
    differ = np.diff(rows.values[valid], axis=0)[is_again].any()
    if (is_regular and differ) or (moves > _LEAP).sum() > 0.1 * len(bids):
        one, other = bids[moves.argmax() :][:2]
        raise InputError(
            f"{rows.name}: it seems to hold several books, with bids such as {one:g} and "
            f"{other:g} together. Choose one symbol's rows with {flag('where')}."
        )


def _usual_shares(periods: Periods) -> float:
    """As many as the books show, to two digits."""
    assert periods.sizes is not None
    return float(f"{np.nanmedian(periods.sizes.sum(axis=1)):.2g}")


def _autocorrelation(series: Floats, lag: int) -> float:
    """NaN if the series is too short or does not vary."""
    pairs = np.column_stack([series[:-lag], series[lag:]])
    pairs = pairs[is_known(pairs)]
    if len(pairs) < 3 or (pairs.std(axis=0) <= 1e-6 * pairs.mean(axis=0)).any():
        return np.nan
    return float(np.asarray(np.corrcoef(pairs.T))[0, 1])
