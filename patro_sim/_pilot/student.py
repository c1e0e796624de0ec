"""A study under a Student-t likelihood, and which expectations exist under one.

Such a likelihood leaves the prior's tails nearly as they are. So where the payoff grows
exponentially and the prior falls no faster, the expected payoff is infinite whatever the data.
Often that comes only from effects that are absurdly far from the estimate, beyond a valley in
which prior × likelihood × payoff is negligible. The answer is then the same wherever in the valley
the effect is cut off, and that answer is given. Without such a valley there is none.
"""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._models.student_estimate import StudentEstimate
from patro_sim._payoffs.growth import SIDES, Growth
from patro_sim._posteriors.base import Needs
from patro_sim._priors.prior import Prior
from patro_sim._study.study import Study

_DISTANCES = np.geomspace(1, 1e4, 400)  # from the estimate, in standard errors
# The valley's depth below the peak, in logs: the least that will do, and one that is ample.
_DEEP_ENOUGH = np.log(1e6)
_AMPLE = np.log(1e16)
_BOUND = {-1: "lower", 1: "upper"}


@dataclass(frozen=True)
class UnderStudent:
    study: Study
    losses_exist: bool = True  # against knowing the effect, which has more at stake
    note: str | None = None


def with_student_errors(study: Study, se: float, df: float) -> Study:
    """The same priors and payoff, for an estimate with this scale and degrees of freedom."""
    world = StudentEstimate(study.world.prior, se, df)
    firm = world if study.believes_truth else replace(world, prior=study.firm.prior)
    return replace(study, world=world, firm=firm)


def with_finite_payoff(study: Study[StudentEstimate], effect: float) -> UnderStudent:
    """The study, with its likelihood cut off if the payoff needs that. Refused if it cannot be."""
    growth = study.growth
    try:
        return _cut_off(study, effect, growth.stakes)
    except InputError:
        # A decision needs only the payoff of a fixed action, which may grow more slowly.
        found = _cut_off(study, effect, growth.fixed_action)
    if found.study is study:
        return found
    slower = replace(growth, stakes=growth.fixed_action, near_miss=growth.fixed_action)
    return replace(found, study=replace(found.study, growth=slower), losses_exist=False)


def _cut_off(
    study: Study[StudentEstimate], effect: float, growth: dict[int, Growth]
) -> UnderStudent:
    models = {"prior": study.world} | ({} if study.believes_truth else {"belief": study.firm})
    below, above = (
        min(_reach(table, model, effect, side, growth[side]) for table, model in models.items())
        for side in SIDES
    )
    if below == above == np.inf:
        return UnderStudent(study)
    world = replace(study.world, reach=(below, above))
    firm = world if study.believes_truth else replace(study.firm, reach=(below, above))
    note = (
        f"Effects over {min(below, above):,.0f} standard errors from the estimate are left out. "
        "The data all but exclude them, but under this prior and a Student-t likelihood they would "
        "make the expected payoff infinite."
    )
    return UnderStudent(replace(study, world=world, firm=firm), note=note)


def _reach(table: str, model: StudentEstimate, effect: float, side: int, growth: Growth) -> float:
    """Standard errors from the estimate to the valley; infinite if the expectation exists."""
    tail = model.prior.tail(side)
    if growth.rate:
        exists = tail.rate > growth.rate * (1 + 1e-6)
    else:
        exists = tail.rate > 0 or tail.index + model.df + 1 > growth.degree
    if exists:
        return np.inf
    if growth.rate and (reach := _valley(model, effect, side, growth.rate)):
        return reach
    raise InputError(
        f"The expected payoff is infinite: it grows {growth.describe('|τ|')}, while the {table}'s "
        f"{_BOUND[side]} tail {tail.describe()}, and a standard error on {model.df:.3g} degrees of "
        f"freedom does not rule large effects out. Set {table}.{_BOUND[side]} to the most that is "
        "possible, or use a lighter tail."
    )


def _valley(model: StudentEstimate, effect: float, side: int, rate: float) -> float | None:
    """The first place, past the estimate and the prior's middle, where the integrand is least."""
    start = max(side * effect, *(side * end for end in _middle(model.prior)))
    points = side * (start + model.se * np.append(0, _DISTANCES))
    log = model.likelihood(np.array([[effect]]), Needs(), 1).at(points)[0]
    log += model.prior.log_density(points) + rate * side * points
    depth = np.maximum.accumulate(log) - log
    if not np.nanmax(depth) > _DEEP_ENOUGH:
        return None
    place = points[np.nanargmax(np.minimum(depth, _AMPLE))]
    return float(side * (place - effect) / model.se)


def _middle(prior: Prior) -> tuple[float, float]:
    """From the lowest of its parts' medians to the highest."""
    return prior.span(0.5)
