"""`exactgym fit` and `exactgym replay`, which read tables in the same way."""

from pathlib import Path
from typing import Annotated, Any

import typer

from exactgym._support.extras import require_extra
from exactgym._support.files import writing
from exactgym.cli.options import (
    Agent,
    AsJson,
    Force,
    Settings,
    arguments_for,
    check_output,
    task_from,
)
from exactgym.cli.output import show
from exactgym.cli.running import logger, working
from exactgym.errors import InputError


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Subject = Annotated[str, typer.Argument(metavar="ID", help="An environment's id, or a task file.")]
Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE", help="Tables that continue each other, or one a venue."),
]
Column = Annotated[str | None, _option("NAME", "Part of the name of the column of values.")]
TimeColumn = Annotated[str | None, _option("NAME", "Part of the name of the column of times.")]
SheetName = Annotated[str | None, _option("NAME", "Part of the name of a workbook's sheet.")]
Where = Annotated[list[str] | None, _option("COLUMN=VALUE", "Keep only the rows with this value.")]
Zone = Annotated[str | None, _option("ZONE", "The market's time zone, such as Europe/Berlin.")]
FileZone = Annotated[str | None, _option("ZONE", "The zone of the file's times, if it is another.")]
DateOrder = Annotated[str | None, _option("ORDER", "dmy, mdy or ymd.")]
DecimalMark = Annotated[str | None, _option("MARK", "The decimal mark: . or ,")]
DateFormat = Annotated[str | None, _option("FORMAT", "Of unusual times, such as %d.%m.%Y.")]
Stamps = Annotated[str | None, _option("KIND", "A row's time is its period's start, or end.")]
PriceScale = Annotated[float | None, _option("X", "A factor for all prices, such as 1e-9.")]
Encoding = Annotated[str | None, _option("NAME", "The text's encoding, such as cp1251.")]
Absent = Annotated[str | None, _option("KIND", "No row means closed, zero, unsold or previous.")]


def fit(
    context: typer.Context,
    target: Subject,
    files: Files,
    out: Annotated[Path | None, _option("FILE", "The task file to write: .json or .toml.")] = None,
    settings: Settings = None,
    column: Column = None,
    time_column: TimeColumn = None,
    sheet: SheetName = None,
    where: Where = None,
    timezone: Zone = None,
    file_timezone: FileZone = None,
    date_order: DateOrder = None,
    date_format: DateFormat = None,
    stamps: Stamps = None,
    decimal: DecimalMark = None,
    price_scale: PriceScale = None,
    encoding: Encoding = None,
    absent: Absent = None,
    step: Annotated[str | None, _option("TIME", "The length of a period, such as 15min.")] = None,
    levels: Annotated[int | None, _option("N", "The most levels of the fitted chain.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Draw the fit: .png, .svg or .pdf.")] = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Fit an environment to your prices, order books or sales.

    \b
    Examples:
      exactgym fit Battery-v0 prices.csv --timezone Europe/Berlin --out task.json
      exactgym fit LOB-v0 book.csv.gz --set shares=500 --out task.json --plot fit.png
    """
    with working():
        from exactgym.envs.fitting import fit as fitting

        for path, suffixes in ((out, [".json", ".toml"]), (plot, [".png", ".svg", ".pdf"])):
            if path is not None:
                check_output(path, force, suffixes)
        options, arguments = _options(context), arguments_for([], settings)
        if clash := arguments.keys() & options.keys():
            raise InputError(f"give --{min(clash).replace('_', '-')}, not --set {min(clash)}")
        fitted = fitting.fit(target, files, **options, **arguments)
        if out is not None:
            fitted.save(out, overwrite=force)
        logger.info(f"Wrote {out}." if out else "Nothing was saved; --out FILE writes the task.")
        if plot is not None:
            from exactgym.experiments.plots.fit import fit as draw

            with writing(plot, overwrite=force) as file:
                draw(fitted).savefig(file, format=plot.suffix[1:].lower(), dpi=150)
    show(as_json, fitted.to_dict(), str(fitted))


def replay(
    context: typer.Context,
    target: Subject,
    files: Files,
    agent: Agent,
    settings: Settings = None,
    column: Column = None,
    time_column: TimeColumn = None,
    sheet: SheetName = None,
    where: Where = None,
    timezone: Zone = None,
    file_timezone: FileZone = None,
    date_order: DateOrder = None,
    date_format: DateFormat = None,
    stamps: Stamps = None,
    decimal: DecimalMark = None,
    price_scale: PriceScale = None,
    encoding: Encoding = None,
    absent: Absent = None,
    seed: Annotated[int, _option("N", "Seeds the agent, and what the data do not hold.")] = 0,
    batched: Annotated[
        bool, typer.Option("--batched", help="The agent takes a batch of observations.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Play an agent on real data, beside perfect foresight.

    \b
    Examples:
      exactgym replay task.json next_year.csv --agent oracle
    """
    with working():
        require_extra("fit", "Reading tables")
        from exactgym.experiments import replay as replaying
        from exactgym.scoring import load_agent

        task, options = task_from(target, settings), _options(context)
        player = load_agent(agent, task, seed)
        played = replaying.replay(
            player, target, files, env=task, seed=seed, batched=batched, **options
        )
    show(as_json, {"env": target, "agent": agent, "seed": seed, **played.to_dict()}, str(played))


def _options(context: typer.Context) -> dict[str, Any]:
    """Those of the command's options that Python takes by the same name."""
    from exactgym.envs.fitting.options import OPTIONS

    options = {name: value for name, value in context.params.items() if name in OPTIONS}
    pairs = [text.partition("=") for text in options["where"] or () if text]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("--where takes column=value, such as item=A17")
    if len(where := {name: value for name, _, value in pairs}) < len(pairs):
        raise InputError("--where names a column twice, but a row holds only one value in it")
    return options | {"where": where if options["where"] else None}
