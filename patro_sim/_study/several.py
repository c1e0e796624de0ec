"""From a scenario's `[variants]` and `[segments]` to the model of all their effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from patro_sim._errors import InputError
from patro_sim._experiments.base import Arms, has_own_assignment, resized
from patro_sim._experiments.several import variance_in
from patro_sim._models.base import Model
from patro_sim._models.normal import Normal
from patro_sim._models.several.own_variants import OwnVariants, arms_of, with_vague_effects
from patro_sim._models.several.segments import Segments
from patro_sim._models.several.variants import (
    NormalVariants,
    PooledVariants,
    TotalVariants,
    Variants,
)
from patro_sim._models.unknown_sigma import UnknownSigma
from patro_sim._numerics.arrays import Array
from patro_sim._scenario.schema import Cell
from patro_sim._study.learning import Learning

_VAGUER = 4.0  # times the variance of the effects


def learning_in(cell: Cell, arms: Arms | None = None) -> Learning:
    """With the model of the whole experiment. `arms` are as `Cell.arms` gives them."""
    if not cell.several:
        return _of_two_arms(cell, arms)
    cell.require("prior", "experiment.sigma", *([] if arms else ["experiment.n"]))
    control, treated = arms = arms or cell.arms()
    if min(control, treated) < 1:
        raise InputError(
            f"experiment.n: it leaves {'the controls' if control < 1 else 'each treated arm'} "
            f"{'of each segment ' * bool(cell.segments)}with no unit. Raise it, or lower "
            f"{cell.several[0]}.count."
        )
    if cell.variant_count > 1 or variance_in("variants", cell.variants):
        sizes = np.array([control, *[treated] * cell.variant_count], dtype=float)
        found = learning_among(cell, sizes)
    else:
        found = _of_two_arms(cell, arms)
    if not cell.segments:
        return found
    count = cell.segment_count
    return replace(found, model=segments_of(cell, [found.model] * count, np.ones(count)))


def _of_two_arms(cell: Cell, arms: Arms | None) -> Learning:
    return Learning.of(cell.payoff, cell.model(arms), "the experiment's model")


def learning_among(cell: Cell, sizes: Array) -> Learning:
    """Of variants with arms of these sizes, the controls first."""
    treated = sizes[1:].mean() if cell.traits.has_shortcut else sizes[1:].sum()
    found = _of_two_arms(cell, (sizes[0], treated))
    return replace(found, model=variants_of(cell, sizes, found.model))


def segments_of(cell: Cell, members: Sequence[Any], units: Array) -> Segments:
    variance = variance_in("segments", cell.segments)
    shares = tuple((units / units.sum()).tolist())
    return Segments(members[0].prior, variance, tuple(members), shares)


def variants_of(cell: Cell, sizes: Array, pair: Model) -> Variants:
    """`pair` is the model of two arms, whose parameters these arms share."""
    variance = variance_in("variants", cell.variants)
    if not cell.traits.has_shortcut:
        return _of_own_experiment(cell, sizes, pair)
    kinds: dict[type, type[Variants]] = {Normal: NormalVariants, UnknownSigma: PooledVariants}
    assert pair.prior is not None
    return kinds.get(type(pair), TotalVariants)(pair.prior, variance, pair, sizes)


def _of_own_experiment(cell: Cell, sizes: Array, pooled: Any) -> OwnVariants:
    experiment = pooled.experiment
    in_turn = has_own_assignment(experiment)
    arms = arms_of(experiment.treated, sizes, in_turn)
    if arms.max() < len(sizes) - 1:
        raise InputError(
            f"variants.count: the experiment treats only {np.count_nonzero(arms)} units, which is "
            "too few for each variant to have one."
        )
    by_unit = all(shape[:1] == arms.shape for shape in pooled.stated.shapes.values())
    estimators = ()
    if pooled.has_estimate and by_unit and not in_turn:
        estimators = tuple(resized(experiment, (sizes[0], size)).estimate for size in sizes[1:])
    alone = Variants(pooled.prior, variance_in("variants", cell.variants), pooled, sizes)
    mean, variance = alone.cover.normal or (0.0, 1.0)
    vague = mean, _VAGUER * variance + pooled.se**2
    whole = with_vague_effects(pooled, arms, *vague)
    sizes = np.bincount(arms).astype(float)
    return OwnVariants(alone.prior, alone.variance, pooled, sizes, whole, arms, estimators, vague)


def about_rounding(cell: Cell) -> list[str]:
    """A warning if arms of whole units do not add up to the scenario's n."""
    n, arms = cell.experiment.n, cell.arms()
    if not (cell.several and n) or (total := sum(cell.totals(arms))) == n:
        return []
    return [
        f"experiment.n = {n:,} does not split evenly, so the experiment has {total:,} units: "
        f"{arms[0]:,} in each control arm and {arms[1]:,} in each treated one."
    ]
