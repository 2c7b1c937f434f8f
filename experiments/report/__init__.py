"""Scores, or the results of `bench`, as a web page, as tables, or as pictures."""

import os
import reprlib
from collections.abc import Mapping
from functools import partial
from typing import Any

from exactgym._support.files import PathLike, as_path, writing
from exactgym.errors import InputError
from exactgym.experiments.leaderboard import Results, read_results, records_table, to_markdown
from exactgym.experiments.leaderboard.given import results_of

PICTURES = (".png", ".pdf", ".svg")
SUFFIXES = (".html", ".md", ".tex", ".csv", *PICTURES)


def write_report(
    scores: Mapping[str, Any] | PathLike | Results,
    path: PathLike,
    *,
    profile: bool = False,
    overwrite: bool = False,
) -> None:
    """Write scores as the tables and figures that `exactgym bench` makes.

    Names are never read as markup. In CSV, a formula such as `=1+1` gets a leading apostrophe. In
    LaTeX, PNG and PDF, a character that the font lacks becomes its code, such as `[U+65E5]`.

    Args:
        scores: For each agent's name, a `Score` or a list of them, over any ids. Those of one id
            count as its training seeds. To name the environments yourself, as you must if one id
            has several sets of arguments, give a dict from those names to the lists. Or the path
            of a results file of `bench`.
        path: Its suffix chooses the format: .html, .md, .tex, .csv, .png, .pdf or .svg.
        profile: Draw the performance profile, in place of the gaps.
        overwrite: Replace a file that exists.

    Example:
        >>> import pathlib, tempfile
        >>> naive = exactgym.score(exactgym.baseline("naive", "Electricity-v0"), "Electricity-v0")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     exactgym.write_report({"naive": naive}, path := pathlib.Path(folder, "gaps.md"))
        ...     "| naive | 292× | exact |" in path.read_text(encoding="utf-8")
        True
    """
    from exactgym.experiments.report import charts, latex, matrix, page, style
    from exactgym.experiments.report import profile as profiles

    path, allowed = as_path(path), PICTURES if profile else SUFFIXES
    if (suffix := path.suffix.lower()) not in allowed:
        raise InputError(f"the name of {path} must end in {' or '.join(allowed)}")
    results = _as_results(scores)
    if suffix in PICTURES:
        small = profile or suffix != ".png"
        gaps = charts.gaps_at_column_width if small else matrix.gap_matrix
        chart = partial(profiles.profile, narrow=True) if profile else gaps
        style.write_picture(path, chart, results, overwrite=overwrite, small=small)
        return
    texts = {".html": page.render, ".md": to_markdown, ".tex": latex.render}
    text = texts[suffix](results) if suffix in texts else records_table(results).to_csv()
    with writing(path, overwrite=overwrite) as file:
        file.write(text.encode())


def _as_results(scores: Any) -> Results:
    if isinstance(scores, str | os.PathLike):
        return read_results(scores)
    if isinstance(scores, Mapping) and scores:
        return results_of(scores)
    if not isinstance(scores, Results):
        raise InputError(f'scores must be like {{"mine": [score]}}, not {reprlib.repr(scores)}')
    return scores
