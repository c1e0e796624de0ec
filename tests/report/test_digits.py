import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from patro_sim._report.common import digits


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10.96512, 0.0158, "10.965 ± 0.031"),
        (123456, 900, "123,500 ± 1,800"),
        (-1e-9, 0.1, "0.00 ± 0.20"),
    ],
)
def test_estimates_show_the_digits_that_their_error_supports(value, error, text):
    assert digits.with_error(value, error) == text


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.001749, 0.0000097, "0%"),
        (-8.203e-17, 1.6e-9, "0%"),
        (0.0, 0.2, "0.00% ± 0.39%"),  # a wide interval is never passed off as no gap
        (0.01104, math.nan, "0.011%"),
        (0.2813, 0.002, "0.281% ± 0.004%"),
        (1234.56, math.nan, "1,230%"),
    ],
)
def test_a_gap_has_three_digits_at_most(value, error, text):
    assert digits.percentage(value, error, "%") == text


def test_money_is_shown_to_the_digits_of_its_scale():
    places = digits.places_for(11.2, 4)
    shown = [digits.fixed(value, places) for value in (11.2, 5.024e-13, -5e-13, 12345.678)]
    assert shown == ["11.20", "0", "0", "12,345.68"]
    assert [digits.number(v) for v in (0.00001234, 2.5, 1e7)] == ["0.00001234", "2.5", "10,000,000"]
    assert digits.parameter(0.99999876) == "0.99999876"


@given(st.floats(-1e6, 1e6), st.floats(1e-7, 1e4), st.integers(-2, 6))
def test_rounding_never_shrinks_an_interval_much(value, error, places):
    text = digits.with_error(value, error, places=places)
    if text == "0":
        assert abs(value) + digits.Z95 * error < 0.5 * 10.0**-places
    else:
        middle, half = (float(part.replace(",", "")) for part in text.split("±"))
        assert half >= 0.95 * digits.Z95 * error and abs(middle - value) <= 0.51 * half
