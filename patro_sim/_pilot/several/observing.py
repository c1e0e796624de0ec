"""A real experiment's variants and segments, set into one model.

Each effect is first read as a test of two arms, just as it would be alone.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.several import SeveralSpec, variance_in
from patro_sim._models.several.variants import PooledVariants, StudentVariants, TotalVariants
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.observation import (
    IN_FILE_ORDER,
    Observation,
    by_unit,
    from_arms,
    pooled_variance,
    with_size,
)
from patro_sim._pilot.several.split import Split
from patro_sim._scenario.schema import Cell
from patro_sim._study.several import learning_among, segments_of, variants_of
from patro_sim._study.study import Study

_MOST_SHARED = 0.98  # of an estimate's variance, as where a treated arm is constant
_MOST_NOTES = 6  # on single estimates


@dataclass(frozen=True)
class Observed:
    cell: Cell  # with the data's counts
    whole: Observation
    pairs: list[Observation]  # by effect; none for variants of a user's experiment
    notes: list[str]


def observe(cell: Cell, split: Split) -> Observed:
    layout, count = split.data.layout, len(split.variants)
    cell, notes = with_size(cell, split.data.records)
    cell = replace(
        cell,
        variants=_counted(cell.variants, count) if count > 1 else None,
        segments=_counted(cell.segments, len(split.segments)) if layout.segment else None,
    )
    alone = _with_one_sigma(replace(cell, variants=None, segments=None), split, notes)
    pairs = [] if count > 1 and not cell.traits.has_shortcut else _pairs(alone, split)
    if count == 1:
        members, datasets = [seen.study.world for seen in pairs], [seen.data for seen in pairs]
    else:
        build = _of_built_in if pairs else _of_own_experiment
        tests = [build(cell, split, s, pairs) for s in range(len(split.segments))]
        members, datasets = map(list, zip(*tests, strict=True))
    world, data = members[0], datasets[0]
    if layout.segment:
        world = segments_of(cell, members, split.units.sum(axis=1))
        data = np.hstack([dataset.reshape(1, -1) for dataset in datasets], dtype=float)

    if pairs:  # the largest stands for them all, since they share the payoff
        largest = pairs[(split.units[:, :1] + split.units[:, 1:]).argmax()]
    else:
        study = Study.of(alone, (split.units[0, 0], split.units[0, 1:].sum()))
        method = "your experiment's own estimate" if world.has_estimate else "not stated"
        method += "; the posterior is from your model of every outcome"
        largest = Observation(study, data, method, [IN_FILE_ORDER])
    usual = largest.study
    firm = world if usual.believes_truth else replace(world, prior=usual.firm.prior)
    study = replace(usual, world=world, firm=firm, requested_engine="auto")
    whole = replace(largest, study=study, data=data, records=split.data.records)
    notes += [note for note in largest.notes if note not in _notes_on_estimate(largest)]
    return Observed(cell, whole, pairs, notes + _about_estimates(pairs, split))


def _notes_on_estimate(pair: Observation) -> list[str]:
    return pair.own.notes if pair.own else []


def _about_estimates(pairs: list[Observation], split: Split) -> list[str]:
    """A note that holds for all the estimates stands once; any other names its place."""
    places = defaultdict(list)
    for effect, pair in enumerate(pairs):
        for note in _notes_on_estimate(pair):
            places[note].append(effect)
    notes = [note for note, effects in places.items() if len(effects) == len(pairs)]
    others = [
        f"In {split.place(first)}{f' and {len(rest):,} more' * bool(rest)}: {note}"
        for note, (first, *rest) in places.items()
        if note not in notes
    ]
    if len(others) > _MOST_NOTES:
        others[_MOST_NOTES:] = ["Other estimates have such notes too. Each shows when taken alone."]
    return notes + others


def _counted(spec: SeveralSpec | None, count: int) -> SeveralSpec:
    return SeveralSpec(count=count, variance=spec.variance if spec else None)


def _with_one_sigma(cell: Cell, split: Split, notes: list[str]) -> Cell:
    """Under heterogeneity, a missing sigma is that of all the controls."""
    if not cell.traits.heterogeneous or cell.traits.known_sigma:
        return cell
    sigma = pooled_variance([arms[0] for arms in split.arms]) ** 0.5
    if not sigma:
        raise InputError("The controls do not vary, but experiment.sigma must come from the data.")
    notes.append(f"The scenario has no sigma, so it is the controls' sd, {sigma:.6g}, as known.")
    return replace(cell, experiment=cell.experiment.model_copy(update={"sigma": sigma}))


def _pairs(cell: Cell, split: Split) -> list[Observation]:
    noise = pooled_variance([arm for arms in split.arms for arm in arms])
    lower_is_better, found = split.data.layout.lower_is_better, []
    for effect, records in enumerate(split.pairs):
        try:
            found.append(from_arms(cell, records, lower_is_better, [], noise))
        except InputError as error:
            raise InputError(f"In {split.place(effect)}: {error}") from error
    return found


def _of_built_in(
    cell: Cell, split: Split, segment: int, pairs: list[Observation]
) -> tuple[Any, Array]:
    """One segment's variants and their dataset."""
    arms, count = split.arms[segment], len(split.variants)
    own = pairs[segment * count : (segment + 1) * count]
    sizes, pair = np.array([arm.size for arm in arms], dtype=float), own[0].study.world
    if own[0].takes_own_se:
        effects, errors, df = _shared_errors(own)
        variance = variance_in("variants", cell.variants)
        return StudentVariants(pair.prior, variance, pair, sizes, errors, df), effects[None]
    model = variants_of(cell, sizes, pair)
    means = np.array([arm.mean for arm in arms])
    if isinstance(model, TotalVariants):
        return model, np.round(sizes * means)[None]
    scatter = [pooled_variance(arms)] if isinstance(model, PooledVariants) else []
    return model, np.append(own[0].sign * means, scatter)[None]


def _shared_errors(pairs: list[Observation]) -> tuple[Array, Array, Array]:
    """By arm: the estimate, and the part of its error that is the arm's own, with its df.

    Each estimate keeps the standard error that it has alone. The controls' part of them is shared.
    """
    estimates = [seen.own for seen in pairs if seen.own]
    effects, se, df, share = np.array(
        [(x.effect, x.se, x.df, x.control_share) for x in estimates]
    ).T
    least = (se**2).min()
    shared = np.clip(np.mean(share * se**2), (1 - _MOST_SHARED) * least, _MOST_SHARED * least)
    return (
        np.append(0, effects),
        np.sqrt(np.append(shared, se**2 - shared)),
        np.append(df.max(), df),
    )


def _of_own_experiment(cell: Cell, split: Split, segment: int, pairs: object) -> tuple[Any, Array]:
    inside = split.segment == segment
    records, arms = split.data.records[inside], split.arm[inside]
    if records.size is not None:
        if records.size.sum() > limits.NUTS_UNITS:
            raise InputError(
                f"Under {cell.traits.stated} the limit is {limits.NUTS_UNITS:,} outcomes."
            )
        arms, records = arms.repeat(records.size.astype(int)), records.repeated()
    model: Any = learning_among(cell, split.units[segment].astype(float)).model
    outcomes, arms = by_unit(cell, model.whole, records, arms)
    in_blocks = (np.diff(model.arms) >= 0).all()
    order = np.argsort(arms, stable=True) if in_blocks else np.arange(len(arms))
    if not np.array_equal(arms[order], model.arms):
        raise InputError(
            f"Under {cell.traits.stated} the treated units go to the variants in turn. Put the "
            "table's rows in that order, or leave out the experiment's own `treated`."
        )
    return model, model.dataset(outcomes[order])
