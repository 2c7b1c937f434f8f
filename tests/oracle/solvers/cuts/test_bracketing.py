"""The bounds hold the optimum that an independent method finds."""

import pytest
from scipy.stats import binom

from tests.oracle.bracketing import FAMILIES, SEEDS, WAYS, survey


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bounds_hold_however_the_solve_went(family):
    counts = survey([family], range(200, 204))
    assert counts["late", "closed"] == counts["other units", "closed"] == 4


def test_the_bounds_close_along_one_unlimited_state_that_every_path_shares():
    assert survey(["wide"], [100_038, 100_051])["late", "closed"] == 2


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_the_bounds_cover_as_stated_on_hundreds_of_problems():
    counts = survey(FAMILIES, SEEDS)
    for way in WAYS:
        solved = counts[way, "solved"]
        assert solved >= 500
        assert solved - counts[way, "covered"] <= binom.ppf(0.99, solved, 0.025)
