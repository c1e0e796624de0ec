"""The datasets on which rules are tuned. None of them scores a rule in `run`."""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.choice import is_conjugate
from patro_sim._engines.posteriors.merged import Merged
from patro_sim._evaluation.integration.coordinates import Coordinates
from patro_sim._evaluation.integration.grids import DatasetGrid
from patro_sim._evaluation.integration.table import first_tiling, tabulate, tolerances_for
from patro_sim._evaluation.monte_carlo.sampling import EffectSampler, Seeds, Stream
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.search import FINE_SCAN, NO_SCAN, ROUGH_SCAN, Population, Tuned
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array, Estimate
from patro_sim._numerics.tiling import Measure, Tiling, X
from patro_sim._rules.base import Entry, Rule
from patro_sim._rules.quantile import Quantile

# Tuning on N drawn datasets costs a rule about 1/N of its regret.
_SAMPLED_DATASETS, _ROUGHLY_SAMPLED_DATASETS, _FEWEST_SAMPLED_DATASETS = 6000, 2000, 300
_OBSERVATIONS_A_DATASET = 500  # larger datasets are fewer in proportion
_FIRST_BATCH, _LARGEST_BATCH = 50, 1000  # batches double, which shows their cost in good time
_JUMP = 2e-5  # a tile's interpolation error, as a share of regret
_MOST_NUTS_FITS = 300  # or their cost in other methods
_GROSS = 0.1  # a tile's error, over regret; a rough study mends only such tiles for its tuning
# Where corners and jumps move with the keys, tiles with more than this share of regret are halved.
_HEAVY_TILE = 0.004
_HEAVY_TILE_IN_A_PLANE = 0.01


@dataclass(frozen=True)
class Masses:
    """Weights for datasets between which nothing is interpolated."""

    mass: Array

    def weights(self, margin: Array) -> Array:
        return (margin > 0) * self.mass


def population_of(study: Study, seeds: Seeds, fine: bool, guess: Rule | None = None) -> Population:
    """`fine` is for rules that may jump. A table is made accurate for rules near `guess`."""
    prior = study.world.prior
    scan = FINE_SCAN if prior and len(prior.parts) > 1 else ROUGH_SCAN
    if study.quantiles_jump and not study.rough:
        population = _on_tiling(study, _tiling(study, fine, None))
        return replace(population, measure=Masses(population.measure.mass))
    if study.world.closed_form:
        return _on_tiling(study, _tiling(study, fine, guess))
    if study.world.plane:
        _, data, log_volume = DatasetGrid.of(study).cells(8).representatives()
        inference = study.infer(data, engine="grid")
        return Population(
            inference, Masses(np.exp(inference.true.log_evidence + log_volume)), 1e-3, scan
        )
    return _on_sample(study, seeds.rng(Stream.TUNING), scan)


def _for_tuning(study: Study[Normal]) -> Study[Normal]:
    """Regret is flat in a rule's keys at their best, so costly posteriors may be rougher."""
    return replace(study, rough=True) if study.world.variance else study


def _tiling(study: Study[Normal], fine: bool, guess: Rule | None) -> Tiling:
    world = study.world
    tolerances = tolerances_for(study, tuning=True)
    mixture = len(world.prior.parts) > 1
    awkward = (mixture and not study.rough) or fine or guess or study.integrand.rates
    if world.variance and not awkward:
        return first_tiling(Coordinates.of(study), tolerances)[0]  # refining it would gain little
    if guess:
        tolerances = replace(tolerances, tolerance=3e-4, most_tiles=120)
    elif study.rough and world.variance:
        tolerances = replace(tolerances, tolerance=_GROSS)
    guesses = {"guess": guess or Quantile(q_r=0.5, q_o=0.5), "pto": Quantile()}
    finely = not world.variance or (study.quantiles_jump and not study.rough)
    if mixture and finely:
        del guesses["guess"]  # its corners are not those of the levels to come
    entries = {name: Entry(rule, "") for name, rule in guesses.items()}
    table = tabulate(_for_tuning(study), entries, tolerances)
    tiling = table.tiling[~table.negligible]
    # A mixture's quantiles have corners, and a user's rule may jump. Both move with the keys.
    share = (table.tile_regret / table.regret_scale).max(axis=1)[~table.negligible]
    for _ in range(5 * (mixture or fine) if finely else 1 * fine):
        heavy = share > (_HEAVY_TILE if finely else _HEAVY_TILE_IN_A_PLANE)
        tiling = tiling[~heavy] + tiling[heavy].halved(np.full(heavy.sum(), X))
        share = np.concatenate([share[~heavy], share[heavy] / 2, share[heavy] / 2])
    return tiling


def around_jumps(study: Study, population: Population, found: Tuned) -> Population | None:
    """A population for a second, local search, if the tuned action jumps along one statistic.

    Regret on a grid saws up and down as a jump passes the nodes, and a search ends in a notch.
    So the tiles at each jump, and their neighbours, are cut into eighths.
    """
    measure, rule = population.measure, found.rule
    if population.alternates or not isinstance(measure, Measure) or len(measure.tiling.axes) > 1:
        return None
    tiling = measure.tiling
    decision = population.inference.decide("", Entry(rule, ""))
    cost = population.cost(decision.action).reshape(tiling.shape)
    mass = (measure.mass * (decision.margin > 0)).reshape(tiling.shape).sum(axis=(1, 2))
    order = np.argsort(tiling.bounds[:, X, 0])
    jumps = (mass * tiling.roughness(cost, X))[order] > _JUMP * population.regret(decision)
    if not jumps.any():
        return None
    near = np.convolve(jumps, np.ones(3), "same") > 0
    finer = tiling[order[near]]
    for _ in range(3):
        finer = finer.halved(np.full(len(finer), X))
    scan = tuple(found.path[-1][-1] + np.array([-0.03, 0, 0.03]))
    return replace(_on_tiling(study, tiling[order[~near]] + finer), scan=scan)


def _on_tiling(study: Study[Normal], tiling: Tiling) -> Population:
    world = study.world
    coordinates = Coordinates.of(study)
    mixture = len(world.prior.parts) > 1
    points = tiling.points()
    inference = _for_tuning(study).infer(coordinates.summaries(*points))
    log_density = inference.true.log_evidence + coordinates.log_jacobian(*points)
    measure = Measure(tiling, log_density.reshape(tiling.shape))
    if world.variance:
        centres = [at for _, at in world.prior.atoms]
        centres += [part.centre for _, part in world.prior.components]
        several_modes = np.ptp(centres) > world.se / 2 and not study.rough
        scan = NO_SCAN if world.prior.normal else FINE_SCAN if several_modes else ROUGH_SCAN
        return Population(inference, measure, 1e-2 if study.rough else 2e-3, scan)
    # The keys are sought no more closely than the table's noise, or a mixture's corners, allow.
    tolerance = min(max(50 * tolerances_for(study).tolerance, 1e-4 * mixture), 2e-3)
    scan = NO_SCAN if is_conjugate(world) else FINE_SCAN if mixture else ROUGH_SCAN
    return Population(inference, measure, tolerance, scan, alternates=is_conjugate(world))


def _on_sample(study: Study, rng: np.random.Generator, scan: tuple[float, ...]) -> Population:
    """As many datasets as can be afforded, which is few if most of them need NUTS."""
    sampler, engine = EffectSampler.even(study), study.engines("sketch")[-1]
    most = _ROUGHLY_SAMPLED_DATASETS if study.rough else _SAMPLED_DATASETS
    affordable = most * _OBSERVATIONS_A_DATASET // study.world.observations
    wanted = int(np.clip(affordable, _FEWEST_SAMPLED_DATASETS, most))
    batches, weights = [], []
    size = _FIRST_BATCH
    cost = 0.0  # in fits by NUTS
    while size:
        sample = sampler.draw(rng, size)
        batches.append(study.infer(sample.data, rng, "sketch"))
        weights.append(sample.weight)
        if isinstance(engine, Batched):
            cost += engine.costs[batches[-1].true.diagnostics["method"].astype(int)].sum()
        else:
            cost += size
        done = sum(map(len, weights))
        left_in_budget = _MOST_NUTS_FITS * done / (cost + 1) - done
        size = int(max(min(done, _LARGEST_BATCH, wanted - done, left_in_budget), 0))
    first, posterior = batches[0], Merged.end_to_end([batch.true for batch in batches])
    value, se = (
        np.concatenate([getattr(b.classical, key) for b in batches]) for key in ("value", "se")
    )
    classical = Estimate(value, se, first.classical.degrees_of_freedom)
    inference = replace(
        first, classical=classical, believed=posterior, true=posterior, as_normal=None
    )
    return Population(
        inference.held_out(), Masses(np.concatenate(weights) / done), 3e-3, scan, sampled=True
    )
