from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from patro_sim import InputError
from patro_sim._pilot.arms import read_arms

CONTROL, TREATED = [1234.5, 987.25, -12.0], [2001.75, 0.5, 1500.0]
FRAME = pd.DataFrame({"Arm": ["treatment"] * 3 + ["control"] * 3, "Café": TREATED + CONTROL})
CLEAN = FRAME.to_csv(index=False)


def read(content, labels=(None, None), outcome="café", **options):
    if isinstance(content, str | bytes):
        Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
        content = "data"
    return read_arms(content, "arm", outcome, labels, **options)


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
    arms = read(VARIANTS[name])
    assert (arms.control.tolist(), arms.treated.tolist(), arms.notes) == (CONTROL, TREATED, [])


def test_a_workbook_with_a_cover_sheet_a_title_and_numbers_as_text():
    mixed = FRAME.astype(object)
    mixed.loc[0, "Café"] = "$2,001.75"
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"About": ["nothing"]}).to_excel(book, sheet_name="Cover")
        mixed.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    arms = read(Path("book.xlsx"))
    assert (arms.control.tolist(), arms.treated.tolist()) == (CONTROL, TREATED)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('0,7\n1,"1,234"', "Row 3, column 'y': '1,234' is ambiguous"),
        ("0,7\n\n1,seven", "Row 4, column 'y': 'seven' is not a number"),
        ("0,7\n1,inf", "Row 3, column 'y': 'inf' is infinite"),
        ("0,$7\n1,€8", "not in the column's currency"),
        ("0,7\n1,1,234", "Row 3 of data has 3 cells"),
        ('0,7\n1,"8\n0,9\n', "opens a quote"),
        ("0,7\n0,8", "An arm is empty"),
        ("0,7\n0,8\n1,NA", "The treated arm is empty"),
        ("0,7\n1,7", "is constant"),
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
    assert [read(text, decimal=mark).treated[0] for mark in ".,"] == [1234, 1.234]


def test_none_and_na_are_labels_and_what_is_left_out_is_counted():
    arms = read("arm,café\nNA,3\nNone,1\nB,9\nNone,\nNA,5\n,4\n", ("None", "NA"))
    assert (arms.difference, arms.missing) == (3, (1, 0))
    assert [note[:16] for note in arms.notes] == [
        "1 rows have no l",
        "1 rows belong to",
        "Outcomes are mis",
    ]


def test_transforms_take_raw_outcomes():
    text = f"arm,café\n0,1\n1,{np.e}\n"
    assert [read(text, transform=name).difference for name in ("log", "neg-log")] == [1, -1]
    with pytest.raises(InputError, match=r"Row 7.*has no log"):
        read(CLEAN, transform="log")
