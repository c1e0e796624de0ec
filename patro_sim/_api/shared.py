"""Argument types and small steps that the public functions have in common."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from patro_sim._errors import Caution
from patro_sim._experiments.base import Experiment
from patro_sim._output.folders import File
from patro_sim._payoffs.base import Payoff
from patro_sim._rules.base import Rule
from patro_sim._scenario.loading import PathLike

if TYPE_CHECKING:
    import xarray as xr

FIGURES = ".png", ".pdf", ".svg"

type Overrides = Mapping[str, Any] | None
type OwnExperiment = Experiment | None
type OwnPayoff = Payoff | PathLike | None
type OwnRules = Mapping[str, Rule | Mapping[str, Any]] | None
type Progress = Callable[[float], None] | None


def reporter(progress: Progress) -> Callable[[float], None]:
    return progress or (lambda share: None)


def caution(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, Caution, stacklevel=3)


def save_figure(file: File, draw: Callable[[xr.Dataset], Any], result: xr.Dataset) -> None:
    from patro_sim._report.common.style import drawing, render

    with drawing():
        file.write(render(draw(result), file.path.suffix[1:].lower()))
    result.attrs["written"] = str(file.path)
