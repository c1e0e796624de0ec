"""What a cell of a run needs before it is scored: tuned rules, a way to draw, and first checks."""

from dataclasses import replace

import numpy as np

from patro_sim._checks import comparison
from patro_sim._checks.audit import audit
from patro_sim._engines.batched.escalation import Batched
from patro_sim._evaluation.integration.solution import solve_study
from patro_sim._evaluation.monte_carlo.direct import DirectScorer
from patro_sim._evaluation.monte_carlo.from_table import Simulator
from patro_sim._evaluation.monte_carlo.sampling import Seeds, Stream
from patro_sim._evaluation.monte_carlo.tally import Scorer
from patro_sim._evaluation.scores import PARTS, batch_size
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.lineup import line_up
from patro_sim._jobs import curves, records
from patro_sim._jobs.records import Record

_FITS_A_CHUNK = 8  # by NUTS
_BATCHES_A_CHUNK = 8
_PARTS_SAMPLED_ALONE = (
    "NUTS cannot sample a point mass or cross between modes, so it sampled each continuous part "
    "of the prior alone; quadrature weighed the parts by evidence."
)


def prepare(study: Study, seeds: Seeds, interpolate: bool) -> tuple[Scorer, Record]:
    """The scorer of the cell's datasets, and all that is known before they are drawn."""
    if study.world.closed_form:
        scorer, record = _with_table(study, seeds, interpolate)
    else:
        study, lineup = line_up(study, seeds)
        scorer = DirectScorer.of(study, lineup, seeds)
        record = records.describe(study, lineup) | curves.of_priors(study)
    if not isinstance(scorer, DirectScorer):
        return scorer, record

    record["engine"] = np.array(scorer.study.engine_name(scorer.engine))
    record["_may_miss"] = np.array(True)
    engine = scorer.study.engines(scorer.engine)[0]
    if isinstance(engine, Batched):
        record |= audit(study.world, engine, seeds.rng(Stream.AUDIT))
        record |= records.about_methods(engine)
    elif engine.name == "nuts":
        scorer = replace(scorer, chunk_size=_FITS_A_CHUNK)
        if any(each.prior and len(each.prior.parts) > 1 for each in (study.world, study.firm)):
            record["_warnings"] = np.append(record["_warnings"], _PARTS_SAMPLED_ALONE)
    return scorer, record


def _with_table(study: Study, seeds: Seeds, interpolate: bool) -> tuple[Scorer, Record]:
    """The table of decisions shows where to draw. Where it can, it scores the datasets too."""
    may_look_up = interpolate and study.requested_engine not in ("nuts", "batched")
    may_look_up &= not study.quantiles_jump
    solution = solve_study(study, for_lookup=may_look_up)
    simulator = Simulator.of(solution, seeds)
    scorer: Scorer
    if may_look_up and solution.lineup.smooth:
        checked = comparison.check_interpolation(solution, simulator)
        if checked["_rough"][simulator.names.index("patro")]:
            solution = solution.refined()
            simulator = Simulator.of(solution, seeds)
            checked = comparison.check_interpolation(solution, simulator)
        checked |= records.sample(solution, seeds) | comparison.cross_check(solution, simulator)
        scorer = simulator
    else:
        entries = solution.lineup.entries
        checked = comparison.known_errors(solution, np.zeros((1, len(entries))))
        size = _BATCHES_A_CHUNK * batch_size(solution.study)
        scorer = DirectScorer(
            solution.study, entries, simulator, seeds, study.requested_engine, size
        )
    assert solution.table is not None
    record = records.describe(solution.study, solution.lineup, solution.cautions())
    record |= curves.of_priors(study) | curves.of_rules(solution, simulator)
    record["exact_regret"] = solution.regret
    record["_remainder"] = solution.table.outside.amount[:, PARTS].T
    return scorer, record | checked
