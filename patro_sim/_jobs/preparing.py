"""What a cell of a run needs before it is scored: tuned rules, a way to draw, and first checks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from patro_sim._checks import comparison
from patro_sim._checks.audit import audit
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.choice import of_one_segment
from patro_sim._evaluation.monte_carlo import DirectScorer
from patro_sim._evaluation.solution import integrate_study
from patro_sim._evaluation.tuning.lineup import line_up
from patro_sim._jobs import curves, records
from patro_sim._jobs.records import Record
from patro_sim._models.base import Truth
from patro_sim._models.several.segments import Segments
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Engine
from patro_sim._regret.scores import PARTS, batch_size
from patro_sim._regret.tally import Scorer
from patro_sim._study.study import Study

_FITS_A_CHUNK = 8  # by NUTS
_BATCHES_A_CHUNK = 8
# Of a table that fails its check. The second is for the rare datasets that importance draws reach.
_REFINEMENTS = 1, 1000
_PARTS_SAMPLED_ALONE = (
    "NUTS cannot sample a point mass or cross between modes, so it sampled each continuous part "
    "of the prior alone; quadrature weighed the parts by evidence."
)


def prepare(
    study: Study, seeds: Seeds, interpolate: bool = True, final: bool = True
) -> tuple[Scorer, Record]:
    """The scorer of the cell's datasets, and all that is known before they are drawn."""
    if study.exact:
        scorer, record = _with_table(study, seeds, interpolate)
    else:
        study, lineup = line_up(study, seeds, final)
        scorer = DirectScorer.of(study, lineup, seeds)
        record = records.describe(study, lineup) | curves.of_priors(study)
    if not isinstance(scorer, DirectScorer):
        return scorer, record

    record["engine"] = np.array(scorer.study.engine_name(study.requested_engine))
    record["_may_miss"] = np.array(True)
    engines = scorer.study.engines(study.requested_engine)[: 2 if study.analysis else 1]
    engines = list(map(of_one_segment, engines))
    batched = [engine for engine in engines if isinstance(engine, Batched)]
    if record["engine"] == "batched" and batched:
        record |= _audits(scorer.study, engines, seeds.rng(Stream.AUDIT)) if final else {}
        record |= records.about_methods(batched[-1])
    elif record["engine"] == "nuts":
        scorer = replace(scorer, chunk_size=_FITS_A_CHUNK)
        if any(each.prior and len(each.prior.parts) > 1 for each in (study.world, study.firm)):
            record["_warnings"] = np.append(record["_warnings"], _PARTS_SAMPLED_ALONE)
    return scorer, record


def _audits(study: Study, engines: list[Engine], rng: np.random.Generator) -> Record:
    """Of the firm's engine and any other of the world's, each on the world's datasets."""

    def draw(form: Callable[[Array], Array], rng: np.random.Generator, truth: Truth) -> Array:
        return form(study.draw(rng, truth)[0])

    if isinstance(study.world, Segments):
        study = study.of_model(study.world.one)
    found = [
        audit(study.world, engine, rng, partial(draw, form))
        for engine, form in zip(engines, (study.for_firm, study.for_world), strict=False)
        if isinstance(engine, Batched)
    ]
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def _with_table(study: Study, seeds: Seeds, interpolate: bool) -> tuple[Scorer, Record]:
    """The table of decisions shows where to draw. Where it can, it scores the datasets too."""
    may_look_up = interpolate and study.requested_engine not in ("nuts", "batched")
    may_look_up &= not study.quantiles_jump
    solution = integrate_study(study, for_lookup=may_look_up)
    simulator = solution.simulator(seeds)
    scorer: Scorer
    if may_look_up and solution.lineup.smooth:
        checked = comparison.check_interpolation(solution, simulator)
        for for_rare in _REFINEMENTS:
            if not checked["_rough"][simulator.names.index("patro")]:
                break
            solution = solution.refined(for_rare)
            simulator = solution.simulator(seeds)
            checked = comparison.check_interpolation(solution, simulator)
        checked |= records.sample(solution, seeds) | comparison.cross_check(solution, simulator)
        scorer = simulator
    else:
        checked = comparison.known_errors(solution, np.zeros((1, len(simulator.names))))
        size = _BATCHES_A_CHUNK * batch_size(solution.study)
        scorer = DirectScorer(solution.study, solution.lineup, simulator.sampler, seeds, size)
    assert solution.table is not None
    record = records.describe(solution.study, solution.lineup, solution.cautions())
    record |= curves.of_priors(study) | curves.of_rules(solution, simulator)
    record["exact_regret"] = solution.regret
    record["_remainder"] = solution.table.outside.amount[:, PARTS].T
    return scorer, record | checked
