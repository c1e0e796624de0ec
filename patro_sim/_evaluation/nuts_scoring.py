"""Scoring datasets with a NUTS fit for each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from patro_sim._engines.nuts import Convergence
from patro_sim._engines.sampled import Draws, fit_by_nuts
from patro_sim._evaluation.monte_carlo import Simulator, Stream
from patro_sim._evaluation.scores import Scores, pit, realised_regret, score
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tally import GAP, GAP_BIAS, REGRET_BIAS, Tally, add_up
from patro_sim._experiments.normal import Summaries, Truth
from patro_sim._jobs import records
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.problem import Problem
from patro_sim._rules.base import Evidence, Rule

FITS_A_CHUNK = 8
FAILED = Convergence(np.nan, np.nan, 0)
_ALL, _HALVES = slice(None), (slice(0, 2), slice(2, 4))


def score_draws(
    evidence: Callable[[slice], Evidence], rules: dict[str, Rule], weight: Array, inside: Array
) -> tuple[Scores, Array]:
    """Scores from all the chains, and their sums.

    A rule scored on the draws that it saw looks better than it is. That bias goes as one over
    the number of draws, so scoring half the chains at a time measures it.
    """
    whole, *halves = (score(evidence(chains), rules) for chains in (_ALL, *_HALVES))
    sums, *half_sums = (add_up(s.values, weight, inside, list(rules)) for s in (whole, *halves))
    bias = np.mean(half_sums, axis=0) - sums
    sums[REGRET_BIAS], sums[GAP_BIAS] = bias[:3].sum(axis=0), bias[GAP]
    return whole, sums


def fit_details(convergences: list[Convergence]) -> records.Record:
    return {
        "fit_r_hat": np.array([convergence.r_hat for convergence in convergences]),
        "fit_ess": np.array([convergence.ess for convergence in convergences]),
        "fit_divergences": np.array(
            [convergence.divergences for convergence in convergences], dtype=float
        ),
        "fit_failed": np.array(
            [convergence is FAILED for convergence in convergences], dtype=float
        ),
        "fit_flagged": np.array(
            [not convergence.good for convergence in convergences], dtype=float
        ),
    }


def row_details(
    problem: Problem, truth: Truth, data: Summaries, scores: Scores, pits: Array
) -> records.Record:
    realised = realised_regret(problem, truth, scores.margin > 0, scores.action)
    return records.rows(truth, data, scores) | {"pit": pits, "_realised": realised}


@dataclass(frozen=True)
class NutsScorer:
    """The simulator's datasets, at unit level. A fit that fails falls back on the table."""

    study: Study
    rules: dict[str, Rule]
    simulator: Simulator
    chunk_size = FITS_A_CHUNK

    def chunk(self, index: int, size: int) -> Tally:
        study, simulator = self.study, self.simulator
        rng = simulator.seeds.rng(Stream.SCORING, index)
        x, y, truth = simulator.draw(rng, size)
        data = simulator.coordinates.summaries(x, y)
        outcomes = study.world.units_given(rng, data)
        fits = [self._fit(data[i : i + 1], outcomes[i], rng) for i in range(size)]
        convergences = [convergence for _, convergence in fits]
        done = np.array([convergence is not FAILED for convergence in convergences])

        values, weight, inside = simulator.weigh(x, y)
        sums = add_up(values[~done], weight[~done], inside[~done], simulator.names)
        details, rules = fit_details(convergences), len(self.rules)
        scores, pits = Scores(np.zeros((0, values.shape[1] + rules)), rules), np.zeros(0)
        effect = np.append(truth.effect, np.full(size - len(truth.effect), np.nan))
        if done.any():
            stacks = [
                Draws.stacked(list(each)) for each in zip(*(d for d, _ in fits if d), strict=True)
            ]

            def evidence(chains: slice) -> Evidence:
                posteriors = [stack.chains(chains) for stack in stacks]
                return study.evidence(data[done], posteriors[0], posteriors[-1])

            scores, fitted = score_draws(evidence, self.rules, weight[done], inside[done])
            sums += fitted
            pits = pit(stacks[0], effect[done], rng)
            astray = self._astray(stacks[0], data[done], details["fit_ess"][done])
            details["fit_flagged"][np.flatnonzero(done)[astray]] = 1

        # Only the datasets from the model have a true effect.
        known, kept = np.isfinite(effect[done]), done[: len(truth.effect)]
        variance = truth.treated_variance
        truth = Truth(truth.effect[kept], variance[kept] if variance.ndim else variance)
        scores = Scores(scores.values[known], rules)
        details |= row_details(study.problem, truth, data[done][known], scores, pits[known])
        return Tally(size, sums, details=details)

    def _fit(
        self, data: Summaries, outcomes: Array, rng: np.random.Generator
    ) -> tuple[list[Draws], Convergence]:
        study = self.study
        experiments = [study.firm] if study.believes_truth else [study.firm, study.world]
        try:
            fits = [fit_by_nuts(experiment, data, outcomes, rng) for experiment in experiments]
        except RuntimeError:
            return [], FAILED
        return [draws for draws, _ in fits], reduce(or_, (convergence for _, convergence in fits))

    def _astray(self, draws: Draws, data: Summaries, ess: Array) -> Array:
        """Chains that agree with each other but not with the exact posterior, as by a lost mode."""
        exact = self.study.firm_engine.fit(data).nodes
        allowed = 6 * exact.sd / np.sqrt(np.minimum(ess, 1e4)) + 1e-9 * self.study.world.se
        return np.abs(draws.nodes.mean - exact.mean) > allowed
