from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from patro_sim import InputError
from patro_sim._spreadsheets import columns, delimited
from patro_sim._spreadsheets.labels import Labels
from patro_sim._spreadsheets.numbers import to_numbers
from tests.tables.saving import table

CONTROL, TREATED = [1234.5, 987.25, -12.0], [2001.75, 0.5, 1500.0]
FRAME = pd.DataFrame({"Arm": ["treatment"] * 3 + ["control"] * 3, "Café": TREATED + CONTROL})
CLEAN = FRAME.to_csv(index=False)


def read(content, labels=(None, []), outcome="café", decimal=None):
    """The control values, the treated values and the reader's notes."""
    found = table(content, "arm", outcome)
    arm, values = Labels.of(found.columns[0]), to_numbers(found.columns[1], decimal)
    control, treated = arm.arms(*labels)
    return *(values[arm.rows(key)].tolist() for key in [control, *treated]), found.notes


def spelled(number, **options):
    return FRAME.assign(Café=FRAME["Café"].map(number)).to_csv(index=False, **options)


def german(value):
    return f"{value:,.2f} €".translate(str.maketrans(",.", ".,"))


VARIANTS = {
    "clean": CLEAN,
    "DataFrame": FRAME,
    "categories": FRAME.astype({"Arm": "category"}),
    "Parquet": FRAME.to_parquet(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "dollars": spelled("${:,.2f}".format),
    "euros": spelled(german, sep=";").encode("cp1252"),
    "spaced thousands": spelled(lambda value: f"{value:,.2f}".replace(",", "\u00a0")),
    "accounting": spelled(lambda value: f"({-value})" if value < 0 else str(value)),
    "case and spaces": CLEAN.replace("Arm,", " ARM , ").replace("control", " Control ", 1),
    "title rows": "Export, by arm\n\nTest 7,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\ncontrol", "\n\n,\ncontrol") + "\n\n",
    "CR": CLEAN.replace("\n", "\r"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "true and false": CLEAN.replace("treatment", "TRUE").replace("control", "False"),
    "floats as labels": CLEAN.replace("treatment", "1.0").replace("control", "0"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_result(name):
    assert read(VARIANTS[name]) == (CONTROL, TREATED, [])


def test_a_workbook_with_a_cover_sheet_a_title_and_numbers_as_text():
    mixed = FRAME.astype(object)
    mixed.loc[0, "Café"] = "$2,001.75"
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"About": ["nothing"]}).to_excel(book, sheet_name="VaguePrior")
        mixed.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    assert read(Path("book.xlsx")) == (CONTROL, TREATED, [])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('0,7\n1,"1,234"', "Row 3, column 'y': '1,234' is ambiguous"),
        ("0,7\n\n1,seven", "Row 4, column 'y': 'seven' is not a number"),
        ("0,7\n1,inf", "Row 3, column 'y': 'inf' is infinite"),
        ("0,$7\n1,€8", "not in the column's currency"),
        ("0,7\n1,1,234", "Row 3 of data has 3 cells"),
        ('0,7\n"1,8,9\n0,9\n', "Row 3 of data opens a quote"),
        ("0,7\n0,8", "An arm is empty"),
        ("0,1:02:03\n1,1:30", "Row 3, column 'y': '1:30' is not a number, nor a duration"),
        ("B,7\nA,8", "Its labels: 'A', 'B'. Name them with --control and --treated"),
        ("0,7\n1,8\n2,9", "Its labels: '0', '1', '2'"),
        ("", "There are no data"),
    ],
)
def test_what_cannot_be_read_is_named(rows, message):
    with pytest.raises(InputError) as refusal:
        read(f"arm,y\n{rows}\n", outcome="y")
    assert message in str(refusal.value)


def test_the_decimal_option_settles_an_ambiguous_value():
    text = 'arm,café\n0,7\n1,"1,234"\n'
    assert [read(text, decimal=mark)[1][0] for mark in ".,"] == [1234, 1.234]


def test_none_and_na_are_labels():
    assert read("arm,café\nNA,3\nNone,1\nB,9\nNA,5\n,4\n", ("None", ["NA"])) == ([1], [3, 5], [])


@pytest.mark.parametrize("mark", ".,")
def test_bare_numbers_are_read_to_the_last_bit(mark):
    values = np.random.default_rng(0).standard_cauchy(3000) * 1e-3
    values[::7] = np.nan
    text = pd.DataFrame({"k": 1, "y": values}).to_csv(index=False, sep=";", decimal=mark)
    np.testing.assert_array_equal(to_numbers(table(text, "k", "y").columns[1]), values)


def test_a_late_value_with_the_other_mark_is_not_taken_as_bare():
    text = "k;y\n" + "1;2,5\n" * 2000 + "1;1.234,5\n"
    assert to_numbers(table(text, "y").columns[0])[-2:].tolist() == [2.5, 1234.5]


@pytest.mark.parametrize("content", ["k,y,z\n" + "007,1,a\n" * 9, "frame", "parquet"])
def test_the_other_columns_come_too_and_of_a_long_table_only_their_start(content, monkeypatch):
    frame = pd.DataFrame({"k": ["007"] * 9, "y": 1, "z": "a"})
    content = {"frame": frame, "parquet": frame.to_parquet()}.get(content, content)

    def others():
        return {column.name: column.values.to_pylist() for column in table(content, "y").others}

    assert others() == {"k": ["007"] * 9, "z": ["a"] * 9}
    for module in columns, delimited:
        monkeypatch.setattr(module, "SHEET_ROWS", 5)
        monkeypatch.setattr(module, "SAMPLE_ROWS", 2)
    assert others() == {"k": ["007"] * 2, "z": ["a"] * 2}


def test_a_table_is_read_whole_when_no_column_is_named():
    found = table("Stores\n,price\nLeeds,3\n007,4\n", hints=["price", "cost"])
    assert [(c.name, c.values.to_pylist()) for c in found.others] == [
        ("", ["Leeds", "007"]),
        ("price", ["3", "4"]),
    ]


def test_a_bundled_table_is_found_by_name_unless_the_user_has_one():
    assert len(table(Path("store_tests"), "lift_pct").columns[0].rows) == 120
    Path("store_tests").write_text("lift_pct\n1\n")
    assert len(table(Path("store_tests"), "lift_pct").columns[0].rows) == 1
