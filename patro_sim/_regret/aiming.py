"""Where to draw datasets: where regret and the gaps between rules arise.

For one integral, the proposal of least variance is proportional to density·|integrand|. A sum of
such proposals, each normalised, serves many integrals at once: none has its variance raised by
more than the number of terms.
"""

from collections.abc import Iterable

import numpy as np

from patro_sim._datasets.grid import Grid
from patro_sim._datasets.sampling import BoxSampler, DatasetSampler, EffectSampler
from patro_sim._models.several.base import Several
from patro_sim._numerics.arrays import TINY, Array
from patro_sim._regret.scores import PARTS, Scores, score, score_directly
from patro_sim._regret.tally import reference_of
from patro_sim._rules.base import Entry
from patro_sim._study.study import Study

# A part of regret, or a gap, under these shares of a rule's regret is not worth aiming at.
_LEAST_PART, _LEAST_GAP = 0.01, 1e-7
# How much each counts beside a whole regret. PATRO's gap is the headline.
_PART_EMPHASIS, _PATRO_EMPHASIS = 0.25, 4
_CELLS_A_PANEL = 4


def importance(probes: Iterable[tuple[Array, Scores]], names: list[str], floor: float) -> Array:
    """Each place's share of every regret, part of a regret and gap, all added together.

    A probe is a mass and scores for each place. A regret under `floor` is only rounding.
    """
    parts = gaps = np.zeros(1)
    for mass, scores in probes:
        with np.errstate(invalid="ignore", over="ignore"):
            own = np.nan_to_num(mass[:, None, None] * scores.measures()[..., PARTS])
        regret = own.sum(axis=2)
        parts = parts + np.abs(own)
        gaps = gaps + np.abs(regret - regret[:, [reference_of(names)]])
    scale = np.maximum(parts.sum(axis=(0, 2)), floor)
    shares = parts.sum(axis=2) / scale
    part_totals = np.maximum(parts.sum(axis=0), _LEAST_PART * scale[:, None])
    shares += _PART_EMPHASIS * (parts / part_totals).sum(axis=2)
    emphasis = np.where(np.array(names) == "patro", _PATRO_EMPHASIS, 1)
    shares += emphasis * gaps / np.maximum(gaps.sum(axis=0), _LEAST_GAP * scale)
    total = shares.sum(axis=1) + 1e-12 / len(shares)
    return total / total.sum()


def aimed_sampler(
    study: Study, entries: dict[str, Entry], rng: np.random.Generator, trial_size: int
) -> DatasetSampler:
    """From a dataset in each cell of a grid; or else from a trial of this size."""
    if study.drawn:
        return _by_effect(study, entries, rng, trial_size)
    grid = Grid.of(study)
    cells = grid.cells(_CELLS_A_PANEL)
    datasets, kept = grid.one_in_each(cells)
    scores, _ = score_directly(study, entries, datasets.data)
    share = np.zeros(len(kept))
    probe = datasets.weights(scores.log_density).mass, scores
    share[kept] = importance([probe], list(entries), study.problem.least_regret)
    share = np.convolve(share, [0.2, 0.6, 0.2], "same")  # a boundary may cross a neighbour
    return BoxSampler(study.world, grid, cells, share / share.sum())


def _by_effect(
    study: Study, entries: dict[str, Entry], rng: np.random.Generator, size: int
) -> EffectSampler:
    """Only regrets are aimed at, since so few datasets show little of the gaps."""
    even = EffectSampler.even(study)
    if not study.world.prior or isinstance(study.world, Several):
        return even
    trial = even.draw(rng, size)
    inference = study.infer(trial.data, rng, "rough")
    with np.errstate(invalid="ignore"):
        regret = np.abs(score(inference, entries).regret) * trial.weight[:, None]
    shares = np.nan_to_num(regret / (np.nansum(regret, axis=0) + TINY)).sum(axis=1)
    return even.aimed(trial.truth.effect, shares)
