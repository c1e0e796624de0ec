"""Drawn datasets on which to tune rules: as many as can be afforded.

Their number follows from counted costs, so that results do not depend on the machine.
"""

from functools import partial
from time import thread_time
from timeit import repeat

import numpy as np

from patro_sim._datasets.base import Drawn
from patro_sim._datasets.sampling import EffectSampler
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.batched.trials import NUTS_EVALUATIONS
from patro_sim._engines.choice import of_one_segment
from patro_sim._models.base import MANY_PARAMETERS
from patro_sim._posteriors.base import Engine, Posterior
from patro_sim._posteriors.merged import Merged
from patro_sim._progress.steps import step
from patro_sim._regret.population import Population
from patro_sim._study.study import Study

# Tuning on N drawn datasets costs a rule about 1/N of its regret.
ENOUGH_TO_TUNE = 2000  # with fewer, a tuned rule's gap is noticeably too large
_MOST_DATASETS, _FEWEST_DATASETS = 6000, 300
_FEW_VARIANTS = 3  # with more, datasets are fewer in proportion
_FEWEST_OF_SEGMENTS = 40  # datasets, since their segments may share a mean
_OBSERVATIONS_A_DATASET = 500  # larger datasets are fewer in proportion
_FIRST_BATCH, _LARGEST_BATCH = 50, 1000  # batches double, which shows their cost in good time
_MOST_NUTS_FITS = 300  # or their cost in other methods
# Terms of a log density: what more than enough datasets with latent values are worth, which takes
# about two seconds; and those past which one decision does not wait for tuning.
_QUICK_TERMS, _SLOW_TERMS = 2e8, 4e9
_LONG_WAIT = 20.0  # seconds of the processor, likewise
_TRIAL_DATASETS = 32


def drawn_population(study: Study, rng: np.random.Generator) -> Population:
    """They are few if most of them need NUTS."""
    wanted = wanted_datasets(study)
    sample = EffectSampler.even(study).draw(rng, wanted)
    order = rng.permutation(wanted)  # so that the first few are a fair sample
    engines = study.engines("rough")
    batches: list[list[Posterior]] = [[] for _ in engines]
    done, size = 0, min(_FIRST_BATCH, wanted)
    largest = max(_LARGEST_BATCH * 2 // (1 + study.effects.count), _FIRST_BATCH)
    cost = 0.0  # in fits by NUTS
    with step("tuning the rules on drawn datasets", usual_seconds=10) as tuning:
        while size > 0:
            fitted = study.fit(engines, sample.data[order[done : done + size]], rng)
            for engine, found, posterior in zip(engines, batches, fitted, strict=True):
                found.append(posterior)
                cost += _cost(of_one_segment(engine), posterior)
            done += size
            affordable = int(min(wanted, _affordable(study, (cost + 1) / done)))
            tuning.advance(done / max(affordable, done))
            size = min(done, largest, affordable - done)
    posteriors = [Merged.end_to_end(found) for found in batches]
    classical = study.classical(sample.data[order[:done]])
    inference = study.inference(classical, posteriors[0], posteriors[-1])
    inference = inference.held_out()
    weight = sample.weight[order[:done]] / done
    return Population(inference, Drawn.of(weight, study.effects, inference.believed.nodes.mean))


def tuning_is_slow(study: Study) -> bool:
    """Whether a user's model would keep one decision waiting, going by a trial.

    This alone is timed, since a term of one density may cost as much as a hundred of another's.
    """
    model = study.firm
    if model.built_in or not model.generative:
        return False
    engine = study.engines("rough")[0]
    if not isinstance(engine, Batched):  # so too with several effects
        return True
    costs = np.diff(engine.costs, prepend=0)
    fewest = min(wanted_datasets(study), ENOUGH_TO_TUNE)
    if model.terms_in(fewest * costs[0] * NUTS_EVALUATIONS) > _SLOW_TERMS:
        return True
    rng = np.random.default_rng(0)
    pending = model.draw_data(rng, model.draw_truth(rng, _TRIAL_DATASETS))
    first = partial(engine.methods[0].attempt, pending, rng)
    seconds = min(repeat(first, timer=thread_time, repeat=2, number=1)) / _TRIAL_DATASETS
    each = 0.0  # in fits by NUTS, as they are counted
    for method, cost in zip(engine.methods, costs, strict=False):
        each += cost * len(pending) / _TRIAL_DATASETS
        datasets = min(wanted_datasets(study), _affordable(study, each))
        wait = datasets * seconds * each / costs[0]
        if wait > _LONG_WAIT:
            return True
        pending = pending[~method.attempt(pending, rng)[2]]
        if not len(pending):
            return False
    return True  # some go on to NUTS


def wanted_datasets(study: Study) -> int:
    most = ENOUGH_TO_TUNE if study.rough else _MOST_DATASETS
    segments, variants = study.effects.segments, study.effects.variants
    in_proportion = most * _OBSERVATIONS_A_DATASET * segments // study.observations
    # Each segment makes a choice of its own, and each variant adds to a choice's cost.
    choices = min(in_proportion, most, most * _FEW_VARIANTS // variants)
    return max(max(choices, _FEWEST_DATASETS) // segments, _FEWEST_OF_SEGMENTS)


def _cost(engine: Engine, found: Posterior) -> float:
    if isinstance(engine, Batched) and found.diagnostics:
        return float(engine.costs[found.diagnostics["method"].astype(int)].sum())
    return found.size * (engine.name == "nuts")


def _affordable(study: Study, each: float) -> float:
    """How many datasets, if each costs that many fits by NUTS."""
    if study.world.dimension < MANY_PARAMETERS:
        return _MOST_NUTS_FITS / each
    quickly = _QUICK_TERMS / study.world.terms_in(each * NUTS_EVALUATIONS)
    return min(_MOST_NUTS_FITS / each, max(quickly, ENOUGH_TO_TUNE))
