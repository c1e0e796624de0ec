"""Tables that look like something else: each is read rightly, or refused by row."""

import csv
import io
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from patro_sim import InputError
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.numbers import to_numbers
from patro_sim._spreadsheets.outliers import wild_values
from tests.cases import FAULTS
from tests.tables.saving import table


def numbers(content, **options):
    found = table(content, "k", "y", **options)
    return to_numbers(found.columns[1]).tolist(), " ".join(found.notes)


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (("k", "y"), *rows):
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def lines(*rows):
    return "k,y\n" + "".join(f"{k},{y}\n" for k, y in rows)


A, B = [12.5, 31.25, 18, 22.75, 9.5], [41, 17.5, 28.25, 30, 11.75]
ROWS_A, ROWS_B = [("a", y) for y in A], [("b", y) for y in B]


@pytest.mark.parametrize(
    ("rows", "cited"),
    [
        ([*ROWS_A, *ROWS_B, ("Grand Total", 222.5)], "row 12 (Grand Total)"),
        ([("TOTAL:", 222.5), *ROWS_A, *ROWS_B], "row 2 (TOTAL:)"),
        ([*ROWS_A, *ROWS_B, ("Sum", 222.5), ("Average", 22.25)], "rows 12 (Sum) and 13 (Average)"),
        ([*ROWS_A, *ROWS_B, ("Total (95% CI)", 20.1)], "row 12"),
        ([*ROWS_A, ("a Total", 94), *ROWS_B, ("b Total", 128.5), ("Total", 222.5)], "and 14"),
        ([*ROWS_A, ("Mean", 18.8), *ROWS_B, ("Mean", 25.7)], "rows 7 (Mean) and 13"),
        ([*ROWS_A, *ROWS_B, ("", 222.5)], "row 12 (222.5)"),
        ([*ROWS_A, ("a", 94), *ROWS_B, ("b", 128.5), ("Razem", 222.5)], "rows 7 (94), 13"),
    ],
)
def test_totals_are_left_out_and_named(rows, cited):
    for content in lines(*rows), workbook(*rows), pd.DataFrame(rows, columns=["k", "y"]):
        values, notes = numbers(content)
        assert values == A + B and "Left out" in notes
    assert cited in numbers(lines(*rows))[1]


@pytest.mark.parametrize(
    ("last", "kept"),
    [
        (("", 14.61), 6),
        (("All tests", 14.61), 6),
        (("", 2.44), 6),
        (("", 2.6), 7),
        (("g", 2.44), 7),
    ],
)
def test_an_unnamed_last_row_that_sums_up_signed_values(last, kept):
    rows = [*zip("abcdef", [1.31, -2.77, 4.12, 9.05, 3.3, -0.4], strict=True), last]
    for content in lines(*rows), workbook(*rows):
        values, notes = numbers(content)
        assert len(values) == kept and ("row 8" in notes) == (kept == 6)


def test_totals_are_found_by_a_column_that_was_not_asked_for():
    found = table(FAULTS / "arm_totals.csv", "group", "sales")
    assert len(found.columns[0].rows) == 12 and "rows 8 (Total) and 15 (Total)" in found.notes[0]


@pytest.mark.parametrize("name", ["Total Wine", "Summerfield", "Mean Street"])
def test_a_name_that_mentions_a_total_is_data(name):
    assert numbers(lines(*ROWS_A, (name, 20))) == ([*A, 20], "")


def test_a_total_that_neither_adds_up_nor_ends_the_table_is_kept_and_named():
    values, notes = numbers(lines(*ROWS_A, ("Total", 20), *ROWS_B))
    assert values == [*A, 20, *B] and "Read as data: row 7 (Total)" in notes


def test_rows_picked_by_the_label_total_are_data():
    text = "k,y,segment\na,1,new\na,2,old\na,3,total\n"
    assert numbers(text, where={"segment": "Total"}) == ([3], "")


def test_no_row_of_sound_data_is_taken_for_a_total():
    rng = np.random.default_rng(1)
    for size in rng.integers(4, 40, 100):
        for values in rng.poisson(3, size), rng.lognormal(0, 2, size).round(2):
            assert numbers(pd.DataFrame({"k": "a", "y": values})) == (values.tolist(), "")


def test_the_accounting_formats_dash_is_zero():
    arm, outcome = table(FAULTS / "dash_is_zero.csv", "arm", "y").columns
    values, treated = to_numbers(outcome), ~Labels.of(arm).rows("control")
    assert values[treated].mean() - values[~treated].mean() == pytest.approx(2.509, abs=5e-4)
    assert numbers('k;y\na;" -   € "\na;"1.200,50 €"\n')[0] == [0, 1200.5]
    assert numbers('k,y\na, $ -   \na," $ (1,200.50)"\n')[0] == [0, -1200.5]
    values, notes = numbers("k,y\na, -   \na, 3.50 \n")
    assert values == [0, 3.5] and "read as zero: row 2" in notes


def test_a_bare_dash_is_missing_and_named():
    values, notes = numbers("k,y\na,-\na,3.5\n")
    assert np.isnan(values[0]) and "read as missing; if it means zero, write 0: row 2" in notes


def test_durations_are_seconds_however_they_are_kept():
    times = [timedelta(seconds=1.542), timedelta(days=1, seconds=61)]
    frame = pd.DataFrame({"k": "a", "y": times})
    ticks = [frame.astype({"y": f"timedelta64[{unit}]"}) for unit in ("ms", "us", "ns")]
    for content in (
        *ticks,
        ticks[0].to_parquet(),
        frame.astype(object),
        frame.to_csv(),
        workbook(*(("a", time) for time in times)),
        "k,y\na,0:00:01.542\na,24:01:01\n",
    ):
        values, notes = numbers(content)
        assert values == pytest.approx([1.542, 86461]) and "read in seconds" in notes


def test_dates_are_not_numbers():
    with pytest.raises(InputError, match=r"Row 1.*not a number"):
        numbers(pd.DataFrame({"k": "a", "y": pd.to_datetime(["2026-03-01"])}))


@pytest.mark.parametrize(
    "content",
    [
        "k\n1.23457E+15\n1.23457E+15\n1.23458E+15\n",
        "k;y\n1,23457E+11;1\n1,23457E+11;2\n",
        pd.DataFrame({"k": np.array([2**60 + 1, 2**60 + 2], dtype=float)}),
    ],
)
def test_ids_merged_by_rounding_are_refused(content):
    with pytest.raises(InputError, match=r"Row [12], column 'k'.*scientific notation"):
        Labels.of(table(content, "k").columns[0])


@pytest.mark.parametrize(
    ("ids", "keys"),
    [
        ([1234567890123.0, 1234567890124.0], ["1234567890123", "1234567890124"]),
        ([2**60 + 1, 2**60 + 2], [str(2**60 + 1), str(2**60 + 2)]),
        (["1e+05", "100000", "12e345", "007", "7"], ["100000", "12e345", "007", "7"]),
        ([" Süd", "SÜD", None, ""], ["süd", ""]),
    ],
)
def test_whole_ids_stay_apart_and_spellings_of_one_join(ids, keys):
    found = Labels.of(table(pd.DataFrame({"k": ids * 2, "y": 1}), "k", "y").columns[0])
    assert found.keys == keys and found.codes.max() == len(keys) - 1


@pytest.mark.parametrize("delimiter", "\t,")
@given(st.lists(st.sampled_from(['"big', '12"', '"', "plain", 'a "b" c']), min_size=1, max_size=8))
def test_no_row_is_lost_between_stray_quotes(delimiter, names):
    for order in ("k", "y"), ("y", "k"):
        rows = [{"k": "k", "y": "y"}, *({"k": k, "y": str(y)} for y, k in enumerate(names))]
        text = "".join(delimiter.join(row[key] for key in order) + "\n" for row in rows)
        assert numbers(text)[0] == list(range(len(names)))


@pytest.mark.parametrize("delimiter", "\t,")
def test_a_quoted_cell_may_hold_line_breaks(delimiter):
    file = io.StringIO()
    rows = [["k", "y", "z"], ["12 High St\nLeeds", 1, "good\nwell, yes, fine"], ["b", 2, ""]]
    csv.writer(file, delimiter=delimiter).writerows(rows)
    assert numbers(file.getvalue()) == ([1, 2], "")


def with_result(content, cell):
    """The workbook as a program that stores `cell` for its formula would have saved it."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile("new.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
            new.writestr(name, text.replace('<c r="B3"><f>B2*2</f><v /></c>', cell))
    return Path("new.xlsx")


def test_a_formula_needs_its_saved_result():
    book = workbook(("a", 1), ("a", "=B2*2"), ("a", None))
    for content in book, with_result(book, '<c r="B3"><f>B2*2</f><v>0</v></c>'):
        with pytest.raises(InputError, match="Row 3, column 'y' is a formula"):
            numbers(content)
    assert numbers(with_result(book, '<c r="B3"><f>B2*2</f><v>2</v></c>'))[0][:2] == [1, 2]
    assert np.isnan(numbers(with_result(book, '<c r="B3" t="str"><f>""</f><v></v></c>'))[0][1])


SOUND = {
    "normal": lambda rng, n: rng.normal(50, 15, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 1, n),
    "mostly zero": lambda rng, n: rng.lognormal(3, 1, n) * (rng.random(n) < 0.05),
    "rare successes": lambda rng, n: 1.0 * (rng.random(n) < 0.02),
    "Student-t": lambda rng, n: rng.standard_t(3, n),
}


@pytest.mark.parametrize("name", SOUND)
def test_wild_values_are_found_and_sound_ones_seldom_are(name):
    rng = np.random.default_rng(3)
    alarms = sum(len(wild_values(SOUND[name](rng, n))) > 0 for n in [20, 100, 1000] * 200)
    assert alarms <= 6  # one in a hundred
    values = SOUND[name](rng, 1000)
    values[[5, 17, 40]] = -99999, 999999, np.nan
    assert wild_values(values).tolist() == [17, 5]
