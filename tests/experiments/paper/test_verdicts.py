import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exactgym.experiments.paper.books import excess
from exactgym.experiments.paper.verdicts import Mean, Printed, Verdict, claim, compare


@pytest.mark.parametrize(
    ("text", "value", "rounding", "error"),
    [
        ("19882", 19882, 0.5, 0),
        ("8.5e5", 850_000, 5000, 0),
        ("-0.005", -0.005, 0.0005, 0),
        ("0.4%", 0.004, 0.0005, 0),
        ("5.1 (0.0)", 5.1, 0.05, 0.05),
        ("1270.2 (744.1)", 1270.2, 0.05, 744.15),
    ],
)
def test_a_printed_number_carries_the_rounding_of_its_last_digit(text, value, rounding, error):
    read = Printed.of(text)
    assert (read.value, read.rounding, read.error) == pytest.approx((value, rounding, error))


@given(st.floats(1, 1e6), st.integers(0, 4))
def test_a_value_matches_its_own_rounding_and_fails_against_the_next(value, digits):
    value, unit = round(value, digits) + 0.3 * 10.0**-digits, 10.0**-digits
    assert compare("", f"{value:.{digits}f}", value, "g").verdict is Verdict.MATCHES
    assert compare("", f"{value + unit:.{digits}f}", value, "g").verdict is Verdict.FAILS


@pytest.mark.parametrize(("value", "verdict"), [(117.9, Verdict.SAMPLING), (118.1, Verdict.FAILS)])
def test_both_sampling_errors_count_up_to_three_and_a_half(value, verdict):
    assert compare("", "100", Mean(value, 3.0), "g", paper_error=4.0).verdict is verdict


@pytest.mark.parametrize("text", ["100", ""])
@pytest.mark.parametrize("value", [math.nan, math.inf, Mean(100.0, math.inf)])
def test_a_value_that_is_not_finite_fails(text, value):
    assert compare("", text, value, "g").verdict is Verdict.FAILS


def test_a_known_disagreement_fails_once_its_reason_stops_being_true():
    miss = claim("", "", "", holds=False)
    assert miss.or_differs("why", provided=True).verdict is Verdict.DIFFERS
    assert miss.or_differs("why", provided=False).verdict is Verdict.FAILS


def test_the_error_of_an_excess_is_its_spread_over_samples():
    rng = np.random.default_rng(0)
    optimal = rng.normal(10, 2, (1000, 400))
    found = [excess(1.05 * row + rng.normal(0, 1, 400), row) for row in optimal]
    assert np.mean([each.value for each in found]) == pytest.approx(0.05, abs=1e-3)
    assert np.std([each.value for each in found]) == pytest.approx(found[0].error, rel=0.15)
