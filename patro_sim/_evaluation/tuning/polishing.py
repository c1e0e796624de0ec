"""Tuning the quantile rules finely enough for their shifts, and finding how well those are known.

Regret is flat at its least, so levels that give it to six digits give a shift to three at most.
Listed datasets are therefore refined until the shifts settle, and the last change is their error.
Drawn datasets get the Bayesian bootstrap (Rubin, 1981), which repeats the tuning too.

The firm tunes on the datasets that it expects. Shifts are measured on those of the world.
"""

from dataclasses import replace

import numpy as np

from patro_sim._datasets.base import Drawn
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._evaluation.tuning.levels import Levels
from patro_sim._evaluation.tuning.search import TuningSet
from patro_sim._evaluation.tuning.sets import tuning_set
from patro_sim._evaluation.tuning.shifts import (
    Shifts,
)
from patro_sim._numerics.arrays import Array
from patro_sim._regret.population import Population
from patro_sim._rules.base import Entry
from patro_sim._rules.quantile import Quantile
from patro_sim._study.study import Study

_MOST_REFINEMENTS = 2
_MOST_TO_REFINE = 8000  # datasets
_SETTLED = 3e-3  # a relative change in a shift
_REPLICATES = 40
# In normal scores: the error of posteriors that are no formulas, which no replicate shows.
_POSTERIOR_BIAS = 5e-5


def find_shifts(
    study: Study,
    entries: dict[str, Entry],
    tuned: dict[str, list[str]],
    on: TuningSet,
    normal_sd: dict[str, float],
    seeds: Seeds,
) -> tuple[dict[str, Entry], dict[str, Shifts]]:
    """The entries with their levels polished, and each quantile rule's shifts.

    Args:
        study: The comparison.
        entries: Its rules, already tuned.
        tuned: By rule, the keys that were.
        on: The datasets on which PATRO was.
        normal_sd: As in `Lineup`. The paper's algorithm is exact for those posteriors.
        seeds: For datasets that are drawn.
    """
    closed_form = "belief" in normal_sd
    world = on if study.believes_truth or closed_form else tuning_set(study, seeds, may_jump=False)
    rules = {
        name: Levels(
            entry, tuned.get(name, []), normal_sd.get(entry.prior), on, world, on.tolerance
        )
        for name, entry in entries.items()
        if isinstance(entry.rule, Quantile)
    }
    if closed_form:
        deviations = dict.fromkeys(rules, np.zeros((0, 2)))
    elif on.finer:
        rules, deviations = _refine(rules)
        if not world.finer:  # the firm's datasets are listed, but the world's are drawn
            worlds = _bootstrap(world, seeds.rng(Stream.BOOTSTRAP))
            for name, each in rules.items():
                values = np.array([replace(each, world=other).value for other in worlds])
                spread = (values - each.value) / np.sqrt(len(worlds))
                deviations[name] = np.vstack([deviations[name], spread])
    else:
        rules = {name: each.smoothed() for name, each in rules.items()}
        rng = seeds.rng(Stream.BOOTSTRAP)
        tunings = _bootstrap(on, rng)
        worlds = tunings if world is on else _bootstrap(world, rng)
        replicates = list(zip(tunings, worlds, strict=True))
        deviations = {name: each.deviations_over(replicates) for name, each in rules.items()}
    bias = 0.0 if study.exact and study.on_a_line else _POSTERIOR_BIAS
    polished = {name: each.entry for name, each in rules.items()}
    return entries | polished, {n: each.judged(deviations[n], bias) for n, each in rules.items()}


def _refine(rules: dict[str, Levels]) -> tuple[dict[str, Levels], dict[str, Array]]:
    rules = {name: each.polished() for name, each in rules.items()}
    for _ in range(_MOST_REFINEMENTS):
        patro = rules["patro"]
        assert patro.on.finer
        # A tuned boundary lies near PATRO's, but a user's own may lie anywhere.
        fixed = [each.rule for each in rules.values() if each.rule.q_r and "q_r" not in each.tuned]
        on = patro.on.finer([patro.rule, *fixed])
        world = on if patro.world is patro.on else patro.world
        if world is not on and world.finer:
            world = world.finer([patro.rule, *fixed])
        finer = {n: replace(each, on=on, world=world).polished() for n, each in rules.items()}
        changes = {name: finer[name].value - rules[name].value for name in rules}
        rules = finer
        moving = any((abs(changes[n]) > _SETTLED * abs(rules[n].value)).any() for n in rules)
        if not moving or len(on.population.measure.mass) > _MOST_TO_REFINE:
            break
    return rules, {name: change[None] for name, change in changes.items()}


def _bootstrap(on: TuningSet, rng: np.random.Generator) -> list[TuningSet]:
    measure, inference = on.population.measure, on.population.inference
    assert isinstance(measure, Drawn)
    weights = rng.exponential(size=(_REPLICATES, len(measure.by_dataset)))
    return [replace(on, population=Population(inference, measure.times(w))) for w in weights]
