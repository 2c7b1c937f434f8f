"""`exactgym.fit`, and which fitter goes with which model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from exactgym._support.extras import require_extra
from exactgym._support.formatting import counted
from exactgym.envs.fitting.chains import is_known
from exactgym.envs.fitting.held_out import HeldOut
from exactgym.envs.fitting.options import REMEMBERED, FitOptions, as_duration, flag, shown, spelt
from exactgym.envs.fitting.task_file import FittedTask, Origin, is_task_file
from exactgym.envs.lookup.tasks import is_problem_file, named_task, registered
from exactgym.envs.models.base import as_plain
from exactgym.envs.registry import IDS, model_class
from exactgym.errors import InputError

if TYPE_CHECKING:
    from exactgym.envs.fitting.fitter import Fitter

_LEAST_FOR_A_LEVEL, _LEAST = 4, 10
"""Values at each place in the cycle."""
_ERROR_OF_THE_FIT = (
    "A score is measured against the optimum of this model. The model's own error can outweigh an "
    "agent's regret: replay later data to see it."
)


def fit(target: Any, data: Any, /, **options: Any) -> FittedTask:
    """An environment's arguments, from a table of real data. It needs the `fit` extra.

    Args:
        target: An id. `Battery-v0` takes prices, the order-book ids take snapshots, and the
            inventory ids, `SupplyChain-v0`, `LostSales-v0` and `Perishable-v0` take sales.
            A task or its file keeps the arguments that are not fitted.
        data: A file, a DataFrame or a dictionary of columns, or a list of them that continue each
            other. For several order books, the list has one for each venue.
        **options: Any argument of the environment, such as `capacity=2`, and any of these.
            column, time_column, sheet: Part of a name, where more than one could be meant.
            where: Keeps only the rows with these values, as in `{"item": "A17"}`.
            timezone: The market's, such as "Europe/Berlin". Times that name no zone are in it.
            file_timezone: The zone of those times, if it is another.
            date_order: "dmy", "mdy" or "ymd".
            date_format: For times in an unusual form, as `datetime.strptime` takes it.
            stamps: Whether a row's time is the "start" or the "end" of its period.
            decimal: The decimal mark, "." or ",".
            price_scale: A factor for all prices, such as 1e-9 for fixed-point integers.
            encoding: That of a text that is not in Unicode or Windows-1252, such as "cp1251".
            step: The length of a period, such as "15min". By default it is an hour for prices, a
                minute for books and a day for sales.
            absent: What a period without a row means. It is left out as "closed", or has "zero"
                demand, or the "previous" price. "unsold" is zero if `where` leaves out rows of
                that period, and otherwise closed.
            levels: The most values that the model's chain may take in a period. The finite ids
                count sales in lots, so that 95% of periods sell at most so many.

    Raises:
        InputError: The data are ambiguous, unreadable or too short. The message names the option.
        TooLargeError: A table passes a limit on size.

    Example:
        >>> days = np.datetime64("2024-01-01") + np.arange(60)
        >>> sales = {"date": days, "sales": np.tile([2, 2, 2, 8], 15)}
        >>> exactgym.fit("Inventory-v0", sales, levels=2).arguments["demand"]
        [2.0, 8.0]
    """
    reading = FitOptions.taken_from(options)
    name, given = _named(target)
    kind = fitter_class(name)
    if clash := [each for each in kind.fitted if each in options]:
        raise InputError(
            f"the data take the place of {clash[0]}, so it cannot be given; leave it out"
        )
    given = {key: value for key, value in given.items() if key not in kind.fitted + kind.suggested}
    given |= {key: as_plain(value, key) for key, value in options.items()}
    fitter = fitter_for(name, given)
    step, levels = fitter.usual()
    step, levels = as_duration(reading.step) if reading.step else step, reading.levels or levels
    cycle = fitter.cycle(step)

    periods, account = fitter.periods(data, step, reading)
    known = is_known(periods.values)
    if (count := known.sum() // cycle) < (needed := max(_LEAST_FOR_A_LEVEL * levels, _LEAST)):
        unit = "whole episode" if cycle > 1 else "period"
        raise InputError(
            f"the data are too short: they hold {counted(count, unit)} of {spelt(step * cycle)}, "
            f"and a fit of {counted(levels, 'level')} needs {needed}. Give more data, or a smaller "
            f"{flag('levels')}. {account.skipped_sentence()}".strip()
        )
    held_out = HeldOut.of(fitter, periods, step, levels)
    chain = fitter.chain(periods.values, step, levels)
    found = fitter.arguments(chain, periods, step, account)
    account.note(_ERROR_OF_THE_FIT)
    origin = Origin(
        files=[table["name"].encode(errors="replace").decode() for table in account.tables],
        first=shown(periods.starts[known][0]),
        last=shown(periods.starts[known][-1]),
        digest=periods.digest,
        step=spelt(step),
        **{name: getattr(reading, name) or None for name in REMEMBERED},
        lot=lot if (lot := fitter.lot(chain)) > 1 else None,
        column=periods.column or None,
        where=[list(pair) for pair in periods.where.items()] or None,
    )
    fitted = FittedTask(name, as_plain(found, "the fit") | given, origin, account, held_out)
    named_task(fitted, {})  # What the model refuses is refused now, and not when the file is used.
    return fitted


def fitter_class(name: str) -> type[Fitter[Any]]:
    """The fitter of an id's model, or of the model that it varies."""
    require_extra("fit", "Reading tables")
    from exactgym.envs.fitting import books, prices, sales

    fitters: dict[str, type[Fitter[Any]]] = {
        "Battery": prices.Prices,
        "OrderBook": books.OneBook,
        "MultiVenue": books.SeveralBooks,
        "Inventory": sales.Stock,
        "SupplyChain": sales.Echelons,
        "LostSales": sales.Lots,
        "Perishable": sales.Lots,
    }

    def found(name: str) -> list[type[Fitter[Any]]]:
        return [fitters[it.__name__] for it in model_class(name).__mro__ if it.__name__ in fitters]

    if not found(name):
        raise InputError(f"{name} takes no real data. These do: {', '.join(filter(found, IDS))}")
    return found(name)[0]


def fitter_for(name: str, arguments: Mapping[str, Any]) -> Fitter[Any]:
    return fitter_class(name)(model_class(name).from_arguments(name, arguments))


def _named(target: Any) -> tuple[str, dict[str, Any]]:
    fitted = FittedTask.load(target) if is_task_file(target) else target
    if isinstance(fitted, FittedTask):
        return registered(fitted.id), fitted.arguments
    if not isinstance(target, str) or is_problem_file(target):
        raise InputError(f"what is fitted must be an id or a task file, not {target!r}")
    return registered(target), {}
