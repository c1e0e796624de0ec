"""What the package says of itself."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.cases import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def imported():
    for path in (ROOT / "patro_sim").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def test_the_libraries_that_are_declared_are_those_that_are_imported():
    modules = {name.partition(".")[0] for name in imported()}
    modules -= {*sys.stdlib_module_names, "patro_sim"}
    distributions = packages_distributions()
    used = {canonicalize_name(distributions[module][0]) for module in modules}
    stated = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["cluster"]]
    assert used == {canonicalize_name(Requirement(text).name) for text in stated}


def test_the_citation_has_the_version():
    (cited,) = re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.M)
    assert cited == PROJECT["version"]
