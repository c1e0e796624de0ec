"""What a cell of a run needs before it is scored: tuned rules, a way to draw, and first checks."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from patro_sim._checks import comparison
from patro_sim._checks.audit import audit
from patro_sim._engines.batched.escalation import Batched
from patro_sim._evaluation.existence import check_regret, infinite_regrets, own_model_cautions
from patro_sim._evaluation.integration.solution import about_unscored, solve_study
from patro_sim._evaluation.monte_carlo.direct import DirectScorer
from patro_sim._evaluation.monte_carlo.from_table import Simulator
from patro_sim._evaluation.monte_carlo.sampling import (
    EffectSampler,
    GridSampler,
    Sampler,
    Seeds,
    Stream,
)
from patro_sim._evaluation.monte_carlo.tally import Tally
from patro_sim._evaluation.scores import batch_size
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._jobs import records
from patro_sim._jobs.records import Record

_FITS_A_CHUNK = 8
_ENOUGH_TO_TUNE = 2000


class Scorer(Protocol):
    """Weighted datasets and decisions to sums of scores. It does not know which rules there are."""

    @property
    def chunk_size(self) -> int: ...

    def chunk(self, index: int, size: int) -> Tally:
        """Sums over the datasets of one chunk, which depend on nothing but its seed."""


def prepare(study: Study, seeds: Seeds, interpolate: bool) -> tuple[Scorer, Record]:
    if study.world.closed_form:
        scorer, record = _with_table(study, seeds, interpolate)
    else:
        scorer, record = _by_sampling(study, seeds)
    if isinstance(scorer, DirectScorer):
        record["engine"] = np.array(scorer.study.engine_name(scorer.engine))
        record["_may_miss"] = np.array(True)
        if isinstance(engine := scorer.study.engines(scorer.engine)[0], Batched):
            record |= audit(study.world, engine, seeds.rng(Stream.AUDIT))
            record |= records.about_methods(engine)
        elif engine.name == "nuts":
            scorer = replace(scorer, chunk_size=_FITS_A_CHUNK)
            if any(each.prior and len(each.prior.parts) > 1 for each in (study.world, study.firm)):
                note = (
                    "NUTS cannot sample a point mass or cross between modes, so it sampled each "
                    "continuous part of the prior alone; quadrature weighed the parts by evidence."
                )
                record["_warnings"] = np.append(record["_warnings"], note)
    return scorer, record


def _with_table(study: Study, seeds: Seeds, interpolate: bool) -> tuple[Scorer, Record]:
    """The table shows where to draw. Where it can, it scores the datasets too."""
    exact = study.requested_engine not in ("nuts", "batched")
    solution = solve_study(study, for_lookup=exact and interpolate)
    simulator, checked = Simulator.of(solution, seeds), {}
    if by_table := exact and interpolate and solution.lineup.smooth:
        checked = comparison.check_interpolation(solution, simulator)
        if checked["_rough"][simulator.names.index("patro")]:
            solution = solution.refined()
            simulator = Simulator.of(solution, seeds)
            checked = comparison.check_interpolation(solution, simulator)
        checked |= records.sample(solution, seeds) | comparison.cross_check(solution, simulator)

    study, lineup, table = solution.study, solution.lineup, solution.table
    assert table is not None
    record = records.describe(study, lineup, solution.unscored, solution.cautions())
    record |= records.priors(study) | records.curves(solution, simulator)
    record |= {"exact_regret": solution.regret, "_remainder": table.outside.amount[:, :3].T}
    if by_table:
        return simulator, record | checked
    record |= comparison.known_errors(solution, np.zeros((1, len(lineup.names))))
    engine, size = study.requested_engine, 8 * batch_size(study)
    return DirectScorer(study, lineup.entries, simulator, seeds, engine, size), record


def _by_sampling(study: Study, seeds: Seeds) -> tuple[Scorer, Record]:
    check_regret(study)
    found, study = own_model_cautions(study), study.sharpened()
    lineup = Lineup.of(study, seeds=seeds)
    unscored = infinite_regrets(study, lineup.entries)
    lineup = lineup.without(unscored)
    # Tuning stops short only where datasets are dear, and then chunks are kept short too.
    dear = lineup.tuning_datasets < _ENOUGH_TO_TUNE and lineup.tuned_on_sample
    if study.world.plane:
        sampler: Sampler = GridSampler.of(study, lineup.entries)
    else:
        sampler = EffectSampler.of(
            study, lineup.entries, seeds.rng(Stream.PILOT), 200 if dear else 1000
        )
    engine, size = study.requested_engine, 64 if dear else 2048
    if dear:
        found.append(
            f"Posteriors are dear here, so rules were tuned on only {lineup.tuning_datasets:,} "
            "separate datasets. A tuned rule's gap may be a little above its least."
        )
    cautions = [*study.cautions(), *about_unscored(unscored), *found]
    record = records.describe(study, lineup, unscored, cautions) | records.priors(study)
    zeros = np.zeros(len(lineup.names))
    record |= {"_remainder": np.zeros((3, len(zeros))), "_regret_error": zeros, "_gap_error": zeros}
    return DirectScorer(study, lineup.entries, sampler, seeds, engine, size), record
