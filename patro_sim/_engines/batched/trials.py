"""Trying methods on a few of a user's model's own datasets, to choose among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patro_sim._models.user.base import PyMCModel
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Method
from patro_sim._posteriors.curves import ByCurve

NUTS_EVALUATIONS = 150_000  # of the density in a batch, which take about as long as one fit
SOMETIMES = 0.3  # the share of trial datasets that must pass for a method to be worth trying
_DATASETS = 6, 48  # the fewest and the most
_NUMBERS = 4e7  # outcomes times evaluations in one trial, which then takes under a second
_NEXT_COST = 2.2  # the least factor by which a method costs more than the one before it
_AGAIN = 1.7  # allows for the datasets that fail that one too
_ROUGH_ERROR = 0.03  # in posterior sd. It moves a tuned rule's regret by the square of that


class Costed(Method, Protocol):
    @property
    def evaluations(self) -> float:
        """What one dataset costs, in evaluations of the model's density."""


@dataclass(frozen=True)
class Plan:
    """Curves come first, and then importance sampling."""

    curves: list[ByCurve]
    samplers: Sequence[Costed] = ()
    rough: ByCurve | None = None  # much cheaper, and close enough to tune rules with


def trial_data(model: PyMCModel, evaluations: float) -> Array:
    count = np.clip(_NUMBERS / model.terms_in(evaluations), *_DATASETS)
    return model.survey.data[: int(count)]


def answered(model: PyMCModel, methods: Sequence[Costed], enough: float = 1.0) -> float:
    """The share of a trial's datasets that these methods pass, tried in turn until `enough` do."""
    if not methods:
        return 0.0
    data = pending = trial_data(model, methods[0].evaluations)
    for method in methods:
        pending = pending[~method.attempt(pending, np.random.default_rng(0))[2]]
        if (share := 1 - len(pending) / len(data)) >= enough:
            break
    return share


def cheapest[M: Costed](model: PyMCModel, methods: Sequence[M]) -> list[M]:
    """The cheapest, allowing for the datasets that fail it; and then ever more thorough ones."""
    chosen: list[M] = []
    least = np.inf
    for method in methods:
        if method.evaluations > least:
            break
        share = answered(model, [method])
        chain = _escalation(method, methods)
        further = _AGAIN * chain[1].evaluations if chain[1:] else NUTS_EVALUATIONS
        expected = method.evaluations + (1 - share) * further
        if share > SOMETIMES and expected < least:
            chosen, least = chain, expected
    return chosen


def _escalation[M: Costed](first: M, methods: Sequence[M]) -> list[M]:
    chain = [first]
    for method in methods:
        if method.evaluations > _NEXT_COST * chain[-1].evaluations:
            chain.append(method)
    return chain


def all_but_agree(model: PyMCModel, rough: ByCurve, usual: ByCurve) -> bool:
    """Whether the rough method's posteriors are close enough to tune rules with."""
    data = trial_data(model, usual.evaluations)
    ours, theirs = (m.attempt(data, np.random.default_rng(0))[0].nodes for m in (rough, usual))
    misses = np.hypot(ours.mean - theirs.mean, ours.sd - theirs.sd)
    return bool(misses.sum() < _ROUGH_ERROR * theirs.sd.sum())
