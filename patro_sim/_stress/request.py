"""What a stress test is asked, checked before any work is done."""

import math
from dataclasses import dataclass
from numbers import Real

from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import LARGEST
from patro_sim._rules.registry import STANDARD
from patro_sim._scenario.schema import Cell

CLASS_NAMES = "bell", "any"


@dataclass(frozen=True)
class Request:
    rule: str = "patro"
    among: str | None = None  # None is "bell", unless there is a share
    share: float | None = None  # of contamination
    lower: float | None = None
    upper: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        return -math.inf if lower is None else float(lower), math.inf if upper is None else float(
            upper
        )

    def check(self, cell: Cell) -> None:
        _check_experiment(cell)
        names = [*(name for name, entry in STANDARD.items() if entry.prior != "truth"), *cell.rules]
        if self.rule not in names:
            known = isinstance(self.rule, str) and self.rule in STANDARD
            fault = "is what gaps are measured from" if known else "is not a known rule"
            raise InputError(f"--rule: {brief(self.rule)} {fault}. {choices(self.rule, names)}")
        for key, value in ("contaminate", self.share), ("lower", self.lower), ("upper", self.upper):
            number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (number and not math.isnan(value)):
                raise InputError(f"--{key}: must be a number, not {brief(value)}.")
        lower, upper = self.bounds
        if not lower < upper:
            raise InputError(f"--lower ({lower:g}) must be below --upper ({upper:g}).")
        if self.share is not None:
            self._check_contamination(self.share)
        elif self.among not in (None, *CLASS_NAMES):
            allowed = choices(self.among, CLASS_NAMES)
            raise InputError(f"--among: {brief(self.among)} is not a class of priors. {allowed}")

    def _check_contamination(self, share: float) -> None:
        if self.among is not None:
            raise InputError(
                "Give either --contaminate, for a prior that is wrong, or --among, for one that "
                "is right."
            )
        if not 0 < share < 1:
            hint = f" For {share:g}%, write {share / 100:g}." if 1 < share < 100 else ""
            raise InputError(
                f"--contaminate: the share must be between 0 and 1, not {share:g}.{hint}"
            )
        if not max(map(abs, self.bounds)) <= LARGEST:
            raise InputError(
                "--contaminate needs a finite --lower and --upper, the range of the stray effects. "
                "The further they may lie, the more they can cost, without limit."
            )


def _check_experiment(cell: Cell) -> None:
    experiment = cell.experiment
    if cell.heterogeneity:
        key, found = "heterogeneity", "a treated variance that is unknown"
    elif experiment.outcome not in (None, "normal"):
        key, found = "experiment.outcome", f'outcome = "{experiment.outcome}"'
    elif not experiment.is_the_papers:
        key, found = "experiment.sigma", "a prior on sigma"
    else:
        return
    raise InputError(
        f"{key}: stress needs a normal outcome with a known sigma, and this scenario has {found}. "
        "Sweep a list of priors with `solve` or `run` instead."
    )
