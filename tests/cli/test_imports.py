"""A command must not pay for libraries that it does not use: each takes as long as PyMC."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
from patro_sim._cli.app import app
try:
    app(sys.argv[1:])
except SystemExit as stop:
    print(stop.code, *sys.modules)
"""


@pytest.mark.parametrize(
    ("command", "status", "unused"),
    [
        ("solve mostly_null", "0", "arviz arviz_stats matplotlib nutpie scipy.stats statsmodels"),
        ("solve newsvendor --set prior.varience=1", "2", "numba pandas pymc scipy"),
    ],
)
def test_slow_libraries_are_imported_only_where_they_are_used(command, status, unused):
    arguments = [sys.executable, "-c", SCRIPT, *command.split()]
    output = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout
    found, *modules = output.splitlines()[-1].split()
    assert (found, set(unused.split()) & set(modules)) == (status, set())
