"""`exactgym reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from exactgym.cli.options import AsJson, Cluster, Force, Workers
from exactgym.cli.output import FAILED, show, stop
from exactgym.cli.running import working
from exactgym.experiments.tables import Table


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME", help="Such as table4 or figure2; by default all."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the Markdown, CSV and figures.")
    ] = Path("results/paper"),
    full: Annotated[bool, typer.Option("--full", help="Use the paper's own sizes.")] = False,
    workers: Workers = None,
    cluster: Cluster = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Compute the paper's results, beside the printed values.

    \b
    Examples:
      exactgym reproduce table4 figure2 --out paper
    """
    with working("The same command resumes."):
        from exactgym.experiments import paper

        outcome = paper.reproduce(
            names or (), out, full=full, cluster=cluster, workers=workers, overwrite=force
        )
    counts = [
        [each.name, *(count or None for count in each.counts.values()), " ".join(each.shortcuts)]
        for each in outcome.sections
    ]
    failures = [
        (name, it.quantity, it.printed, it.computed, it.reason) for name, it in outcome.failures
    ]
    show(
        as_json,
        outcome.to_dict(),
        Table(["result", *outcome.sections[0].counts, "cut down"], counts),
        Table(["failed in", "quantity", "printed", "computed", "why"], failures),
        f"The report is {outcome.report}.",
    )
    if not outcome.passed:
        stop("A result that should match the paper does not.", FAILED)
