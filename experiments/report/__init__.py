"""A results file of `bench` as one self-contained web page, or as one picture."""

from exactgym._support.files import PathLike, refuse_existing, writing
from exactgym.experiments.leaderboard import read_results

__all__ = ["write_headline", "write_report"]


def write_report(results: PathLike, out: PathLike, *, overwrite: bool = False) -> None:
    """Write the HTML report of a results file. The page runs no script and fetches nothing."""
    from exactgym.experiments.report.page import render

    if not overwrite:
        refuse_existing(out)
    page = render(read_results(results))
    with writing(out, overwrite=overwrite) as file:
        file.write(page.encode())


def write_headline(results: PathLike, out: PathLike, *, overwrite: bool = False) -> None:
    """Write the report's first picture, each agent's gap in each environment, as a PNG."""
    from exactgym.experiments.report.charts import gap_matrix
    from exactgym.experiments.report.style import as_png

    picture = as_png(gap_matrix, read_results(results))
    with writing(out, overwrite=overwrite) as file:
        file.write(picture)
