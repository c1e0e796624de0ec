"""Telling whether a folder holds the same run."""

import hashlib
import json
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from patro_sim._jobs.jobs import Job
from patro_sim._payoffs.base import ClosedForms
from patro_sim._payoffs.solver import Solver
from patro_sim._rules.base import Rule, SmoothRule


def fingerprint(jobs: list[Job]) -> str:
    """Equal for two runs that differ at most in their title and in how long they go on."""
    described = []
    for job in jobs:
        cell: dict[str, Any] = job.cell.describe()
        for key in ("datasets", "target_mcse_pct"):
            cell["simulation"].pop(key, None)
        # A user's code is known by what it computes, so that an edit to it shows.
        if not isinstance(job.cell.payoff, ClosedForms):
            solver = Solver(job.cell.payoff, 1.0)
            points = np.geomspace(1e-3, 1e4, 15)
            actions, effects = np.clip(points, *solver.bounds)[:, None], np.append(points, -points)
            values = solver.expected_payoff(actions, effects, np.array(0.7))
            cell["code"] = [solver.bounds, [f"{value:.9g}" for value in values.ravel()]]
        if own := [rule for rule in job.cell.rules.values() if not isinstance(rule, SmoothRule)]:
            cell["rule code"] = [_source(type(rule)) for rule in own]
        if job.model:
            cell["model"] = job.model.specimens
        described.append(cell)
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()


def _source(rule: type[Rule]) -> list[str]:
    """The compiled form of a user's methods, with their constants, so that an edit shows."""

    def parts(code: CodeType) -> list[object]:
        constants = [parts(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
        return [code.co_code.hex(), code.co_names, constants]

    own = [
        value for cls in rule.__mro__[: rule.__mro__.index(Rule)] for value in vars(cls).values()
    ]
    found, functions = [], [value for value in own if isinstance(value, FunctionType)]
    for function in functions:  # grows by the functions of the same file that these call
        named = [function.__globals__.get(name) for name in function.__code__.co_names]
        named += [cell.cell_contents for cell in function.__closure__ or ()]
        found.append(
            str([parts(function.__code__), [v for v in named if isinstance(v, int | float)]])
        )
        helpers = [f for f in named if isinstance(f, FunctionType) and f not in functions]
        functions += [f for f in helpers if f.__globals__ is function.__globals__]
    return found
