"""An archive gives the same effects and errors however it is kept."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from patro_sim._archive.layout import ArchiveLayout
from patro_sim._archive.reading import read_archive

D, SE = np.array([0.086, -0.3, 1.2, 0.5, -0.04, 0.7]), np.array([0.116, 0.2, 0.5, 0.3, 0.1, 0.9])
LOWER, UPPER = stats.norm.interval(0.9, D, SE)
FRAME = pd.DataFrame(
    {"effect": D, "se": SE, "variance": SE**2, "lower": LOWER, "upper": UPPER}
    | {"p_value": 2 * stats.norm.sf(np.abs(D / SE))}
    | {"control_n": 50, "control_successes": [0, 5, 9, 50, 20, 0]}
    | {"treated_n": 60, "treated_successes": [3, 5, 19, 55, 20, 0]}
)
COUNTS = "control_n control_successes treated_n treated_successes"


def read(frame, roles, **save):
    frame.to_csv("archive.csv", index=False, **save)
    level = 0.9 if "lower" in roles else 0.95
    return read_archive(
        "archive.csv", ArchiveLayout(**{role: role for role in roles.split()}, level=level)
    )[0]


def changed(column, value):
    frame = FRAME.astype(object)
    frame.loc[1, column] = value
    return frame


@pytest.mark.parametrize("roles", ["se", "variance", "lower upper", "p_value"])
def test_each_form_gives_the_standard_errors(roles):
    found = read(FRAME, f"effect {roles}")
    np.testing.assert_allclose([found.curves.effect, found.curves.se], [D, SE])
    assert found.notes == []


@pytest.mark.parametrize("style", ["{}%".format, lambda x: f"{x:+} %".replace(".", ",")])
def test_percent_cells_are_read_in_percent(style):
    frame = FRAME.assign(p_value=100 * FRAME["p_value"]).map(style)
    for roles in "effect se", "effect lower upper", "effect p_value":
        found = read(frame, roles, sep=";")
        np.testing.assert_allclose([found.curves.effect, found.curves.se], [D, SE])
        assert (found.units, found.notes) == ("percent", [])


def test_percent_signs_in_only_one_column_are_questioned():
    frame = FRAME.assign(effect=FRAME["effect"].map("{}%".format))
    assert "taken to be in percent" in read(frame, "effect se").notes[0]
    with pytest.raises(InputError, match="units seem to differ"):
        read(frame.assign(se=SE / 100), "effect se")


def test_a_sheet_that_shows_fractions_as_percent_is_noted():
    book = openpyxl.Workbook()
    for row in ("d", "s"), *zip(D / 100, SE / 100, strict=True):
        book.active.append(row)
        for cell in book.active[book.active.max_row]:
            cell.number_format = "0.000%"
    book.save("book.xlsx")
    found, _ = read_archive(Path("book.xlsx"), ArchiveLayout(effect="d", se="s"))
    assert found.curves.effect == pytest.approx(D / 100) and "stores 1% as 0.01" in found.notes[0]


@pytest.mark.parametrize(("written", "bound"), [("<0.001", 0.001), ("0.000", 0.0005)])
def test_a_p_value_known_only_to_be_small_keeps_its_row(written, bound):
    frame = FRAME.assign(p_value=[written, "0.134", "0.016", "0.096", "0.689", "0.437"])
    found = read(frame, "effect p_value")
    assert found.curves.se[0] == pytest.approx(D[0] / stats.norm.isf(bound / 2))
    assert f"row 2 ({written})" in found.notes[0]


def test_a_p_value_of_one_gives_no_error_and_is_counted():
    found = read(changed("p_value", 1), "effect p_value")
    assert found.left_out == 1 and "row 3 (1)" in found.notes[0]


def test_intervals_of_ratios_are_noticed():
    assert "add --transform log" in read(np.exp(FRAME), "effect lower upper").notes[0]


@pytest.mark.parametrize(
    ("roles", "column", "value", "message"),
    [
        ("effect variance", "variance", -1, "no variance"),
        ("effect lower upper", "lower", 9, "above the interval's upper end"),
        ("effect lower upper", "effect", 9, "outside its own interval"),
        ("effect p_value", "p_value", 1.2, "not a p-value"),
        (COUNTS, "treated_successes", 61, "more successes than the trials"),
        (COUNTS, "control_successes", 0.1, "not a count"),
        (COUNTS, "control_n", -5, "not a count"),
    ],
)
def test_an_impossible_cell_is_named(roles, column, value, message):
    with pytest.raises(InputError, match=f"Row 3, column '{column}'.*{message}"):
        read(changed(column, value), roles)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "You gave --effect."),
        ({"se": "se", "p_value": "p_value"}, "You gave --effect, --se, --p-value."),
        ({"lower": "lower"}, "You gave --effect, --lower."),
        ({"lower": "lower", "upper": "upper", "level": 95}, "between 0 and 1"),
        ({"se": "se", "level": 0.9}, "needs --lower and --upper"),
    ],
)
def test_columns_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        patro_sim.fit_prior(FRAME, effect="effect", **options)


def test_counts_may_have_thousands_marks():
    """90,000 alone could be ninety; the 1,800 beside it settles that."""
    frame = FRAME.assign(control_n=90_000, control_successes=[1800, 1750, 950, 2010, 1234, 40])
    plain = read(frame, COUNTS)
    marked = read(frame[COUNTS.split()].map("{:,}".format), COUNTS)
    np.testing.assert_array_equal(marked.curves.effect, plain.curves.effect)
