"""The report of a real run, as a browser shows it."""

import base64
import shutil
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from exactgym import InputError
from exactgym.experiments.leaderboard import boards, read_results
from exactgym.experiments.report import write_report
from exactgym.experiments.report.charts import comparison, gaps_at_column_width
from exactgym.experiments.report.diagnosis import diagnosis
from exactgym.experiments.report.matrix import gap_matrix
from exactgym.experiments.report.page import render
from exactgym.experiments.report.style import as_data_url
from tests.experiments.leaderboard.fakes import record, results, unscored

RESULTS = Path(__file__).parents[1] / "leaderboard" / "results-v1.jsonl"
write_profile = partial(write_report, profile=True)
BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(read_results(RESULTS), path)
    return path


@pytest.fixture(scope="module")
def opened(report):
    """The page with every part unfolded, the addresses it asked for, and its complaints."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    requests, complaints = [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program).new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        yield page, requests, complaints


def texts(url):
    """Every text that a chart shows."""
    svg = ElementTree.fromstring(base64.b64decode(url.partition(",")[2]))
    return {"".join(each.itertext()) for each in svg.iter("{http://www.w3.org/2000/svg}text")}


def test_the_page_loads_whole_with_no_error_and_no_request(opened, report):
    page, requests, complaints = opened
    widths = page.locator("img").evaluate_all("images => images.map(each => each.naturalWidth)")
    assert min(widths) > 100
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []


def test_names_that_look_like_markup_or_formulas_stay_text(opened):
    page, *_ = opened
    names = {"<b>x", "=1+1"}
    assert page.locator("b, script").count() == 0
    assert names <= set(page.locator("td").all_inner_texts())
    assert names <= texts(page.locator("#headline").get_attribute("src"))


def test_a_trained_agent_has_its_curve_stages_actions_critic_and_costliest_decisions(opened):
    page, *_ = opened
    part = page.locator("details.diagnosis", has_text="ppo").first
    assert "True gap while training" in texts(
        page.locator("img.comparison").first.get_attribute("src")
    )
    assert texts(part.locator("img").get_attribute("src")) >= {
        "Share of regret by stage",
        "Actions across states",
        "Critic against true value",
    }
    (trained,) = (each for each in read_results(RESULTS).records if each.agent == "ppo")
    worst = trained.costliest[0]
    stage, _, _, *numbers = part.locator("tbody tr").first.locator("td").all_inner_texts()
    assert int(stage) == worst.stage
    expected = [*worst.action, *worst.optimal_action, worst.advantage]
    assert list(map(float, numbers)) == pytest.approx(expected, rel=1e-3)


def test_the_users_own_agents_stand_out_and_each_baseline_has_its_line(opened):
    page, *_ = opened
    assert set(page.locator("tr.own td:first-child strong").all_inner_texts()) >= {"<b>x", "=1+1"}
    assert page.locator("tr.own td:first-child", has_text="naive").count() == 0
    assert page.locator("td", has_text="simplest rule").count() == 1


def test_a_failed_job_is_announced_with_its_reason(opened):
    page, *_ = opened
    assert "1 job failed" in page.locator(".warning").inner_text()
    assert page.locator("td", has_text="no luck").count() == 1


def test_no_table_must_be_scrolled_at_1400_pixels(opened):
    page, *_ = opened
    page.set_viewport_size({"width": 1400, "height": 800})
    hidden = "boxes => boxes.map(each => each.scrollWidth - each.clientWidth)"
    assert set(page.locator(".scroll").evaluate_all(hidden)) == {0}


def test_the_page_fits_a_telephone(opened):
    page, *_ = opened
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_charts_draw_the_records_own_numbers():
    (trained,) = (each for each in read_results(RESULTS).records if each.agent == "ppo")
    stages, _, actions, critic = diagnosis(trained).axes
    shares = np.array(trained.score.by_stage) / trained.score.regret
    assert [bar.get_height() for bar in stages.patches] == pytest.approx(shares)
    pairs = [(*each.optimal_action, *each.action) for each in trained.sample]
    np.testing.assert_array_equal(actions.lines[-1].get_xydata(), pairs)
    pairs = [(each.value, each.critic) for each in trained.sample]
    np.testing.assert_array_equal(critic.lines[-1].get_xydata(), pairs)
    np.testing.assert_array_equal(
        comparison(boards(results(trained))[0], [trained]).axes[1].lines[0].get_xydata(),
        trained.curve,
    )


def test_any_name_stays_text_in_a_chart():
    names = ["$x_$", "_hidden", "&amp;", "日本語", "</svg>"]
    assert set(names) <= texts(as_data_url(gap_matrix, results(*(record(n, 1.0) for n in names))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("records", "shown"),
    [
        ([], "0 agents"),
        ([record("perfect", 0.0)], "exact"),
        ([record("poor", 1.0, optimum=0.0)], "inf<"),
        ([record("a", 1e200), record("b", 1e-6, margin=1e-6)], "1.00e198×"),
        ([unscored("mpc", "inapplicable", "too <many> plans")], "too &lt;many&gt; plans"),
        ([unscored("x\udcff", "failed", "\udcff")], "1 job failed"),
    ],
)
def test_a_run_with_odd_results_still_has_a_report(records, shown):
    assert shown.encode() in render(results(*records)).encode()


def test_the_headline_paints_each_gap_under_its_agent(tmp_path, lettering):
    write_report(results(record("poor", 300.0), record("good", 0.02)), tmp_path / "headline.png")
    picture = imread(tmp_path / "headline.png")
    for agent, gap, is_good in ("good", "0.0200%", True), ("poor", "300%", False):
        x, y = lettering[gap]
        assert x == pytest.approx(lettering[agent][0], abs=30)
        red, _, blue, _ = picture[round(y), round(x) - 4]
        assert (blue > red) == is_good


@pytest.mark.parametrize(
    ("write", "name"), [(write_report, "mine.tex"), (write_profile, "mine.pdf")]
)
def test_no_file_is_replaced_unasked(write, name, tmp_path):
    (tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match="exists already"):
        write(read_results(RESULTS), tmp_path / name)
    assert (tmp_path / name).read_text() == "precious"


def test_a_gap_without_an_interval_says_so_in_the_chart_and_the_page():
    runs = results(record("ppo", 1.0, seed=0), record("ppo", 50.0, seed=1))
    assert "26% (no interval)" in texts(as_data_url(comparison, *boards(runs), runs.records))
    assert "too few seeds" in render(runs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [write_report, write_profile])
def test_a_figure_for_a_paper_is_one_column_wide_with_text_as_text(write, tmp_path):
    runs = results(
        *(record(name, 1.0, env=env) for env in "ABC" for name in ("$x_$", "_a", "pathwise")),
        record("naive", 1e9, margin=1e8),
        unscored("mpc", "inapplicable", "too large"),
    )
    write(runs, tmp_path / "figure.svg")
    svg = ElementTree.parse(tmp_path / "figure.svg").getroot()
    assert svg.get("width") == f"{3.25 * 72:g}pt"
    assert {"$x_$", "_a", "pathwise (model)"} <= set(map(str.strip, svg.itertext()))
    write(runs, tmp_path / "figure.PDF")
    pdf = (tmp_path / "figure.PDF").read_bytes()
    assert b"/MediaBox [ 0 0 234 " in pdf
    assert b"/Type3" not in pdf


def test_a_figure_too_tall_for_a_column_spans_both_and_fits_the_page():
    runs = results(
        *(record(name, 1.0, env=env) for env in "ABCDEFGHIJKLMN" for name in "abcdefghijkl")
    )
    width, height = gaps_at_column_width(runs).get_size_inches()
    assert width == 6.75
    assert height < 8


@pytest.mark.parametrize("write", [write_report, write_profile])
def test_a_run_of_the_oracle_alone_still_has_figures(write, tmp_path):
    write(results(record("oracle", 0.0)), tmp_path / "figure.svg")
    assert "to the optimum" in (tmp_path / "figure.svg").read_text()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [write_report, write_profile])
def test_a_character_that_the_font_lacks_is_drawn_as_its_code(write, tmp_path, lettering):
    names = ["日本", "Zoë-λ", "智能体一号", "智能体二号"]
    lost = unscored("日本", "failed", "crash", env="池", seed=1)
    runs = results(*(record(name, 1.0, env="池", seed=0) for name in names), lost)
    write(runs, tmp_path / "figure.pdf")
    write(runs, tmp_path / "figure.png")
    assert {"[U+65E5][U+672C]", "Zoë-λ"} <= {text.rstrip("‡") for text in lettering}
    assert len({text for text in lettering if text.startswith("[U+667A]…")}) == 2


def test_a_learning_curve_of_only_some_seeds_says_so():
    trained = record("ppo", 1.0, seed=0).model_copy(update={"curve": ((0, 1.0), (9, 0.01))})
    runs = results(trained, unscored("ppo", "failed", "diverged", seed=1))
    assert "ppo (1 of 2 seeds)" in texts(as_data_url(comparison, *boards(runs), runs.records))
