"""A caution that one format gives, all give."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib.style
import pytest

from docs._tools.leaderboard import RESULTS
from exactgym.cli.bench import _parts
from exactgym.experiments.leaderboard import Results, read_results, summary
from exactgym.experiments.report import style, write_report
from exactgym.experiments.report.charts import gaps_at_column_width
from exactgym.scoring.result import NOT_SEARCHED, RARE_LOSSES
from tests.experiments.leaderboard.fakes import against_cuts, noted, record, unscored

CLIPPED = "Some actions were infeasible, and were clipped to feasible ones."
SAMPLED_BOUND = "The regret is measured from its lower bound, by a gap of 1 (97.5% sure)."
RUN = Results(
    (
        noted(record("rare", 2.0, margin=0.5), f"Sampled, as the start is random. {RARE_LOSSES}"),
        noted(record("brief", 3.0, margin=0.5), NOT_SEARCHED),
        noted(record("wild", 4.0), CLIPPED),
        noted(against_cuts("loose", 105, 100, 101), SAMPLED_BOUND),
        record("flaky", 1.0, seed=0),
        unscored("flaky", "failed", "crash", seed=1),
    ),
    {"seeds": [0, 1, 2]},
    missing=1,
)
CAUTIONS = (
    "The run is incomplete: 1 job did not finish.",
    "1 job failed.",
    "Some seeds failed or did not finish.",
    RARE_LOSSES,
    NOT_SEARCHED,
    CLIPPED,
    "upper bound is an estimate, which cannot see a rare loss",
)


def shown(kind, runs, folder, lettering):
    """All the text of one format, on one line."""
    path = folder / f"report.{kind}"
    if kind == "terminal":
        text = " ".join(map(str, _parts(runs, compare=True)))
    elif kind == "json":
        text = json.dumps(summary(runs))
    elif kind.endswith("png"):
        write_report(runs, path, profile=kind == "profile.png")
        text = " ".join(lettering)
    else:
        write_report(runs, path)
        text = (
            " ".join(ElementTree.parse(path).getroot().itertext())
            if kind == "svg"
            else path.read_text(encoding="utf-8")
        )
    return " ".join(text.split())


@pytest.mark.parametrize(
    "kind", ["terminal", "json", "csv", "md", "html", "tex", "svg", "png", "profile.png"]
)
def test_every_caution_reaches_every_format(kind, tmp_path, lettering):
    text = shown(kind, RUN, tmp_path, lettering)
    assert [caution for caution in CAUTIONS if caution not in text] == []
    assert "start is random" not in text or kind == "html"


def test_an_earlier_releases_optimum_over_a_continuous_start_is_an_estimate():
    old = noted(record("a", 1.0), "The optimal cost is an estimate over the random start.")
    assert not old.score.upper_is_proven


@pytest.mark.parametrize("kind", ["terminal", "md", "html", "svg", "png"])
def test_each_gap_bears_its_mark(kind, tmp_path, lettering):
    text = shown(kind, RUN, tmp_path, lettering)
    assert [gap for gap in ("1.0%‡", "2.0%§", "3.0%§", "4.00%¶") if gap not in text] == []


def test_latex_marks_the_gap_of_some_seeds_and_counts_them(tmp_path):
    text = shown("tex", RUN, tmp_path, {})
    assert r"\textit{1.0\%$^\ddagger$} {\tiny only 1 of 3 seeds}" in text
    assert r"\textit{2.0\%$^\S$}" in text


@pytest.mark.parametrize("kind", ["terminal", "md", "tex", "svg"])
def test_a_sound_run_has_no_caution(kind, tmp_path):
    text = shown(kind, Results((record("a", 1.0),), {}), tmp_path, {})
    assert [word for word in (*"‡§¶", "ddagger", "failed", "incomplete") if word in text] == []


def test_a_charts_cautions_lie_below_its_scale_and_its_key_above():
    with matplotlib.style.context([style._LOOK, style._SMALL_PRINT]):
        figure = gaps_at_column_width(RUN)
        figure.draw_without_rendering()
    notes, key = figure.texts[0].get_window_extent(), figure.legends[0].get_window_extent()
    chart = figure.axes[0].get_tightbbox()
    assert 0 <= notes.y0 < notes.y1 <= chart.y0 < chart.y1 <= key.y0
    assert notes.x1 <= figure.bbox.x1


def test_a_gap_whose_interval_fills_the_scale_stays_in_the_picture():
    wide = noted(record("a", 5e5, margin=5e5), RARE_LOSSES)
    figure = gaps_at_column_width(replace(RUN, records=(wide,), missing=0, unfinished=()))
    figure.draw_without_rendering()
    (text,) = figure.axes[0].texts
    assert 0 < text.get_window_extent().x0 < text.get_window_extent().x1 <= figure.bbox.x1


def test_what_only_describes_a_score_is_no_caution():
    records = [each for path in RESULTS.glob("*.jsonl") for each in read_results(path).records]
    found = {it for each in records if each.score for it in each.score.warnings}
    assert RARE_LOSSES in found
    assert [it for it in found if "rare" not in it.lower() and it != RARE_LOSSES] == []


def test_a_mark_with_two_meanings_says_whose_each_is(tmp_path):
    text = shown("svg", RUN, tmp_path, {})
    assert f"{RARE_LOSSES} This concerns rare in A." in text
    assert f"{CLIPPED} This concerns" not in text
