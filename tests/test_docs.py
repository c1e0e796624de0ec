"""The manual's examples run and print what it shows, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# An example, and the `text` block that follows it directly, which is its output.
BODY = r"((?:(?!```).*\n)*)```"
EXAMPLE = re.compile(rf"(?m)^```(sh|python|toml)(?: file=(\S+))?\n{BODY}\n(?:\n```text\n{BODY})?")
SLOW_PAGES = {"engines.md", "experiments.md", "guide.md", "manuscript.md", "report.md"}
NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?")


def as_text(printed):
    """Without what depends on the terminal's width."""
    return " ".join(re.sub("─+", " ", printed).split())


def is_printed(shown, printed):
    """A number may differ by one in its last digit, since machines round differently."""
    words = [re.escape(part) for part in NUMBER.split(as_text(shown))]
    numbers = [number.replace(",", "") for number in NUMBER.findall(shown)]
    pattern = f"(?<![\\d.])(?={f'({NUMBER.pattern})'.join(words)})"
    return any(
        all(
            abs(float(found.replace(",", "")) - float(number))
            < 1.5 * 10.0 ** -len(number.partition(".")[2])
            for found, number in zip(match.groups(), numbers, strict=True)
        )
        for match in re.finditer(pattern, as_text(printed))
    )


def not_printed(shown, printed):
    """The lines that the output lacks. `…` stands for what the manual leaves out."""
    pieces = [piece for line in shown.splitlines() for piece in line.split("…") if as_text(piece)]
    return [piece for piece in pieces if not is_printed(piece, printed)]


def test_a_changed_figure_or_word_is_noticed():
    printed = "bayes    2.778  0\npatro  2.924\n 5.25"
    assert not_printed("bayes 2.779 0\n…\npatro 2.924 5.25", printed) == []
    for shown in "bayes 2.781 0", "patro 2.778", "bayes -2.778", "patro 2.924 … 6.25":
        assert not_printed(shown, printed)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples_print_what_is_shown(cli, capsys, monkeypatch, tmp_path, page):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    for language, name, text, shown in EXAMPLE.findall(page.read_text()):
        printed = ""
        if name:
            Path(name).write_text(text)
        elif language == "python":
            exec(text, {})
            printed = capsys.readouterr().out
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                result = cli(*arguments)
                assert (program, result.exit_code) == ("patro-sim", 0), result.stderr
                printed += result.stdout + result.stderr
        assert not_printed(shown, printed) == [], printed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []
