"""Argument types and small steps that the public functions have in common."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from patro_sim._errors import Caution
from patro_sim._experiments.base import Experiment
from patro_sim._output.folders import File
from patro_sim._payoffs.base import Payoff
from patro_sim._progress.showing import showing_progress
from patro_sim._rules.base import Rule
from patro_sim._scenario.loading import PathLike

if TYPE_CHECKING:
    import xarray as xr

LONG_WAIT_SECONDS = 10.0
FIGURES = ".png", ".pdf", ".svg"

type Overrides = Mapping[str, Any] | None
type OwnExperiment = Experiment | None
type OwnPayoff = Payoff | PathLike | None
type OwnRules = Mapping[str, Rule | Mapping[str, Any]] | None
type Progress = Callable[[float], None] | None


def shows_long_waits[**P, R](task: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a function that takes `progress`: without one, a long wait is told on standard error."""

    def decorated(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def showing(*arguments: P.args, **keywords: P.kwargs) -> R:
            if keywords.get("progress") is not None:
                return function(*arguments, **keywords)
            with showing_progress(task, after=LONG_WAIT_SECONDS) as advance:
                keywords["progress"] = advance
                return function(*arguments, **keywords)

        return showing

    return decorated


def reporter(progress: Progress) -> Callable[[float], None]:
    return progress or (lambda share: None)


def caution(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, Caution, skip_file_prefixes=(str(Path(__file__).parent),))


def save_figure(file: File, draw: Callable[[xr.Dataset], Any], result: xr.Dataset) -> None:
    from patro_sim._report.common.style import drawing, render

    with drawing():
        file.write(render(draw(result), file.path.suffix[1:].lower()))
    result.attrs["written"] = str(file.path)
