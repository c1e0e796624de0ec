from pathlib import Path

import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._scenario.loading import load

TEXT = patro_sim.scenarios("service")


def saved(content):
    Path("saved.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load("saved.toml")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(" ", "\u00a0"),
        TEXT.replace(" ", "\u00a0").encode("cp1252", "replace"),
        TEXT.replace("\n", "\u200b\n"),
        TEXT.encode("utf-32-le"),
        TEXT.encode("utf-32-be"),
        TEXT.replace('"Normal"', '"NORMAL"'),
    ],
    ids=["no-break", "no-break cp1252", "zero-width", "utf-32-le", "utf-32-be", "NORMAL"],
)
def test_what_a_reader_could_not_see_makes_no_difference(content):
    assert content != TEXT and saved(content).cells == load("service").cells


def test_a_family_in_any_spelling_takes_overrides():
    assert load("fat_tails", {"prior.dist": "student-t"}).cells == load("fat_tails").cells
    cell = load("service", {"prior.dist": "normal", "prior.sigma": 3}).cells[0]
    assert cell.prior.parameters["sigma"] == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\ufeff# to do\n", "is empty"),
        ("[prior]\ndist = “Normal”\n", "left double quotation mark"),
        ("[prior]\nmu = −1\n", "minus sign"),
        ("[prior]\nmu = 0,5\n", "decimal point"),
        ("[prior]\nmu = 5%\n", "percent sign"),
        ("[prior]\ndist = Normal\n", "double quotes"),
        ("[prior]\nmu\u00a0= 1\n".encode("mac_roman"), "not UTF-8"),
        ('title = "、実験"\n'.encode("shift_jis"), "Save it as UTF-8"),
        ("{\\rtf1 [prior]}", "rich text"),
    ],
)
def test_the_cause_is_named(content, message):
    with pytest.raises(InputError, match=message):
        saved(content)
