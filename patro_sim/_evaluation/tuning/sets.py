"""The datasets on which rules are tuned. None of them scores a rule in `run`."""

from dataclasses import replace

import numpy as np

from patro_sim._datasets.base import Datasets, Masses
from patro_sim._datasets.coordinates import Coordinates
from patro_sim._datasets.grid import Grid
from patro_sim._datasets.listing import Fineness, tile
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._engines.choice import is_conjugate
from patro_sim._evaluation.tuning.boundary import boundary_shares, distance
from patro_sim._evaluation.tuning.drawn import drawn_population
from patro_sim._evaluation.tuning.search import FINE_SCAN, NO_SCAN, ROUGH_SCAN, Tuned, TuningSet
from patro_sim._numerics.arrays import TINY, Array
from patro_sim._numerics.lookup import Boxes
from patro_sim._numerics.tiling import Measure, Tiling, X
from patro_sim._regret.population import Population
from patro_sim._rules.base import Entry, Rule
from patro_sim._rules.quantile import Quantile
from patro_sim._study.study import Study
from patro_sim._table.table import tabulate, tolerances_for

_JUMP = 2e-5  # a tile's interpolation error, as a share of regret
_GROSS = 0.1  # a tile's error, over regret; a rough study mends only such tiles for its tuning
# Where corners and jumps move with the keys, tiles with more than this share of regret are halved.
_HEAVY_TILE = 0.004
_HEAVY_TILE_IN_A_PLANE = 0.01
_NEAR_BOUNDARY = 0.4  # in normal scores: about two cells of a grid of counts
_NEGLIGIBLE = 1e-9  # a cell's share of the mass and of the regret
_LOST_MASS = 3e-4  # with more, tiles do not resolve the density of the data
_MEDIANS = Quantile(q_r=0.5, q_o=0.5)
_TOLERANCE = 1e-4  # on a position

_LISTED = Fineness(line=0.2, plane=1.3, log_se=1.2, order=3, curves=1, draws=0)
_ROUNDS_OF_HALVING = 5  # of heavy tiles, where that is cheap or needed
_LOCAL_SCAN = np.array([-0.03, 0, 0.03])


def tuning_set(study: Study, seeds: Seeds, may_jump: bool, guess: Rule | None = None) -> TuningSet:
    """`may_jump` is for a user's rules. Tiles are made accurate for rules near any `guess`."""
    prior, rng = study.world.prior, seeds.rng(Stream.TUNING)
    scan = FINE_SCAN if prior and len(prior.parts) > 1 else ROUGH_SCAN
    if study.exact:
        first = _on_tiling(study, _tiling(study, may_jump, guess))
        if guess or study.rough or first.population.lost_mass < _LOST_MASS:
            return first
        return _on_tiling(study, _tiling(study, may_jump, _MEDIANS))
    if study.drawn:
        return TuningSet(drawn_population(study, rng), _TOLERANCE, scan, sampled=True)
    if study.discrete:
        grid = Grid.of(study)
        return _on_cells(study, grid, grid.cells(_LISTED.parts), scan)
    return _on_grid(study, *tile(study, _LISTED), scan)


def _on_cells(study: Study, grid: Grid, cells: Boxes, scan: tuple[float, ...]) -> TuningSet:
    """One dataset from each cell of a grid of counts."""
    datasets, possible = grid.one_in_each(cells)
    population = Population.of(study, datasets)

    def finer(rules: list[Quantile]) -> TuningSet:
        near, kept = np.zeros((2, len(possible)), dtype=bool)
        kept[possible] = (
            population.measure.mass + _regret_shares(population, rules[0]) > _NEGLIGIBLE
        )
        distances = np.abs([distance(population, rule) for rule in rules])
        near[possible] = distances.min(axis=0) < _NEAR_BOUNDARY
        return _on_cells(study, grid, cells.quartered(near & kept, kept), scan)

    return TuningSet(population, _TOLERANCE, scan, sampled=cells.area[possible] > 1, finer=finer)


def _on_grid(study: Study, grid: Grid, tiling: Tiling, scan: tuple[float, ...]) -> TuningSet:
    population = Population.of(study, Datasets(*grid.datasets_at(*tiling.points()), tiling))

    def finer(rules: list[Quantile]) -> TuningSet:
        return _on_grid(study, grid, _finer_tiling(tiling, population, rules), scan)

    return TuningSet(population, _TOLERANCE, scan, finer=finer)


def _regret_shares(population: Population, rule: Quantile) -> Array:
    terms = np.abs(population.terms(population.inference.decide("", Entry(rule, "")), rough=True))
    return terms / (terms.sum() + TINY)


def _finer_tiling(tiling: Tiling, population: Population, rules: list[Quantile]) -> Tiling:
    """Cut where a tile holds much of a boundary or the first rule's regret, or has a wrong mass."""

    def by_tile(values: Array) -> Array:
        return values.reshape(len(tiling), -1).sum(axis=1)

    heavy = by_tile(_regret_shares(population, rules[0])) > _HEAVY_TILE
    of_boundaries = [by_tile(boundary_shares(population, rule)) for rule in rules]
    crossed = np.max(of_boundaries, axis=0) > _HEAVY_TILE
    misstated = np.abs(by_tile(population.everyone - population.measure.mass)) > _LOST_MASS / 3
    return tiling.quartered(heavy | crossed | misstated)


def _for_tuning(study: Study) -> Study:
    """Regret is flat in a rule's keys at their best, so costly posteriors may be rougher."""
    return replace(study, rough=True) if study.mixes_curves else study


def _tiling(study: Study, may_jump: bool, guess: Rule | None) -> Tiling:
    tolerances = tolerances_for(study, tuning=True)
    mixture = len(study.world.prior.parts) > 1
    awkward = (mixture and not study.rough) or may_jump or guess or study.needs.rates
    if study.mixes_curves and not awkward:  # refining the first tiles would gain little
        x_edges, y_edges = Coordinates.of(study).first_edges(study.world)
        return Tiling.grid(x_edges, y_edges, tolerances.orders)
    if guess:
        tolerances = replace(tolerances, tolerance=3e-4, most_tiles=120)
    elif study.rough and study.mixes_curves:
        tolerances = replace(tolerances, tolerance=_GROSS)
    guesses = {"guess": guess or _MEDIANS, "pto": Quantile()}
    finely = study.on_a_line or (study.quantiles_jump and not study.rough)
    if mixture and finely:
        del guesses["guess"]  # its corners are not those of the levels to come
    entries = {name: Entry(rule, "") for name, rule in guesses.items()}
    table = tabulate(_for_tuning(study), entries, tolerances)
    tiling = table.tiling[~table.negligible]
    # A mixture's quantiles have corners, and a user's rule may jump. Both move with the keys.
    share = (table.tile_regret / table.regret_scale).max(axis=1)[~table.negligible]
    rounds = _ROUNDS_OF_HALVING if finely and (mixture or may_jump) else int(may_jump)
    for _ in range(rounds):
        heavy = share > (_HEAVY_TILE if finely else _HEAVY_TILE_IN_A_PLANE)
        tiling = tiling[~heavy] + tiling[heavy].halved(np.full(heavy.sum(), X))
        share = np.concatenate([share[~heavy], share[heavy] / 2, share[heavy] / 2])
    return tiling


def around_jumps(study: Study, on: TuningSet, found: Tuned) -> TuningSet | None:
    """Datasets for a second, local search, if the tuned action jumps along one statistic.

    Regret on a grid saws up and down as a jump passes the nodes, and a search ends in a notch.
    So the tiles at each jump, and their neighbours, are cut into eighths.
    """
    population, measure = on.population, on.population.measure
    if on.alternates or not (study.on_a_line and isinstance(measure, Measure)):
        return None
    tiling = measure.tiling
    decision = population.inference.decide("", Entry(found.rule, ""))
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
    scan = tuple(found.path[-1][-1] + _LOCAL_SCAN)
    return replace(_on_tiling(study, tiling[order[~near]] + finer), scan=scan)


def _on_tiling(study: Study, tiling: Tiling) -> TuningSet:
    world, prior = study.world, study.world.prior
    datasets = Datasets(*Coordinates.of(study).datasets_at(*tiling.points()), tiling)
    population = Population.of(_for_tuning(study), datasets)
    if study.quantiles_jump and not study.rough:
        population = replace(population, measure=Masses(population.measure.mass))

    def finer(rules: list[Quantile]) -> TuningSet:
        return _on_tiling(study, _finer_tiling(tiling, population, rules))

    if study.mixes_curves:
        centres = [at for _, at in prior.atoms] + [part.centre for _, part in prior.components]
        several_modes = np.ptp(centres) > world.se / 2 and not study.rough
        scan = NO_SCAN if prior.normal else FINE_SCAN if several_modes else ROUGH_SCAN
        return TuningSet(population, 1e-2 if study.rough else _TOLERANCE, scan, finer=finer)
    # The keys are sought no more closely than the table's noise, or a mixture's corners, allow.
    mixture = len(prior.parts) > 1
    tolerance = min(max(50 * tolerances_for(study).tolerance, 1e-4 * mixture), 2e-3)
    scan = NO_SCAN if is_conjugate(world) else FINE_SCAN if mixture else ROUGH_SCAN
    return TuningSet(population, tolerance, scan, alternates=is_conjugate(world), finer=finer)
