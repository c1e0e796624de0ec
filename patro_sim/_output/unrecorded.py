"""Knowing a command's files where no record lists them: an earlier release's, or a copy."""

import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

REPORT_LISTING = ".report-files"  # where earlier releases named the files of a run's report


class _Sign(NamedTuple):
    command: str
    names: str  # a shell pattern
    pattern: bytes  # a regular expression, in which NAME stands for the file's name
    found_in: str = ""  # the file that holds it, if that is another


def _page(words: bytes) -> bytes:
    return rb"(?s)\A<!doctype html>.*?\nbody \{ font: 16px/1\.5 system-ui.*" + re.escape(words)


def _picture(*widths: int) -> bytes:
    """Our PNG files bear no mark, but each has a width in pixels that is no tool's default."""
    either = b"|".join(re.escape(width.to_bytes(4)) for width in widths)
    return rb"(?s)\A\x89PNG.{8}IHDR(" + either + b")"


def _figures(command: str, *names: str) -> list[_Sign]:
    """Known by their names and their width, which is 896 pixels or 403.2 points."""
    marks = {"png": _picture(896), "pdf": rb"/MediaBox \[ 0 0 403\.2 "}
    return [_Sign(command, f"figures/{n}.{kind}", marks[kind]) for n in names for kind in marks]


_SIGNS = (
    *_figures("stress", "priors", "gaps", "parting", "by_place", "by_share"),
    *_figures("hedge", "beliefs", "by_world"),
    _Sign("decide", "fit.nc", rb"(?s)\A\x89HDF.*patro-sim fit"),
    _Sign("run", "results.nc", rb"\A\x89HDF"),  # a run opens it, and refuses one that is not ours
    _Sign("run", "report.html", _page(b"<h2>What was run</h2>")),
    _Sign("run", "*/*", rb"(?m)^NAME\r?$", found_in=REPORT_LISTING),
    _Sign("stress", "report.html", _page(b"<h2>The worst prior</h2>")),
    _Sign("stress", "worst.toml", rb'\Atitle = "Worst case for '),
    _Sign("hedge", "report.html", _page(b"<h2>The hedged belief</h2>")),
    _Sign("hedge", "hedged.toml", rb'\Atitle = "Hedged: '),
    _Sign("decide", "decision.html", _page(b"<h2>Each rule's decision</h2>")),
    _Sign("decide", "site_decisions.csv", rb'\A\xef\xbb\xbf"site","rollout",.*"expected_gain"'),
    _Sign("design", "design.png", _picture(832)),
    _Sign("fit-prior", "prior_fit.png", _picture(1170, 1222)),
    _Sign("fit-prior", "*.toml", rb"\A# Written by patro-sim fit-prior"),
    _Sign("reproduce", "*", rb"\A# The paper, reproduced\s", found_in="README.md"),
    _Sign("findings", "*", rb"\A# Where PATRO holds\s", found_in="README.md"),
)


def is_unrecorded_output(command: str, folder: Path, name: str) -> bool:
    for sign in _SIGNS:
        evidence = folder / (sign.found_in or name)
        if sign.command == command and fnmatchcase(name, sign.names) and evidence.is_file():
            pattern = sign.pattern.replace(b"NAME", re.escape(name.encode(errors="replace")))
            return re.search(pattern, evidence.read_bytes()) is not None
    return False
