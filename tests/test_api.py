"""The Python reference and the docstrings cover the public names, and their examples run."""

import doctest
import inspect
import json
import re
import textwrap

import numpy as np
import pymc as pm
import pytest

import patro_sim
from tests.cases import ROOT

PAGE = (ROOT / "docs" / "python.md").read_text()
PUBLIC = {name: getattr(patro_sim, name) for name in patro_sim.__all__}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]
TOO_SLOW = "findings", "reproduce"  # their own tests run them


def section(name, title):
    found = re.search(rf"^{title}:\n((?: .*\n|\n)*)", inspect.getdoc(PUBLIC[name]) + "\n", re.M)
    assert found, f"{name} has no {title}"
    return textwrap.dedent(found[1])


def test_the_reference_has_every_name_and_argument():
    code = " ".join(re.findall(r"`([^`\n]+)`", PAGE))
    arguments = {key for name in FUNCTIONS for key in inspect.signature(PUBLIC[name]).parameters}
    assert {*PUBLIC, *arguments} - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_describes_each_argument_and_the_result(name):
    parameters, described = inspect.signature(PUBLIC[name]).parameters, section(name, "Args")
    entries = set(re.findall(r"^(\w+):", described, re.M))
    assert entries <= set(parameters) <= entries | set(re.findall(r"`(\w+)`", described))
    assert section(name, "Returns").strip() and "InputError" in section(name, "Raises")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name in ("run", "report", "stress", "Experiment"))
        )
        for name in (*FUNCTIONS, "Experiment", "Payoff", "Rule")
    ],
)
def test_a_docstrings_example_runs(name):
    example, names = (
        section(name, "Example"),
        {"patro_sim": patro_sim, "np": np, "pm": pm, "json": json},
    )
    assert f"patro_sim.{name}" in example
    if example.startswith(">>>"):
        test = doctest.DocTestParser().get_doctest(example, names, name, None, None)
        assert doctest.DocTestRunner().run(test).failed == 0
    else:
        code = compile(example, name, "exec")
        if name not in TOO_SLOW:
            exec(code, names)
