"""The comparison on a user's own PyMC model, where NUTS is the only engine."""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from patro_sim._engines import nuts
from patro_sim._engines.sampled import Draws
from patro_sim._errors import InputError
from patro_sim._evaluation.lineup import Lineup, standard_rules
from patro_sim._evaluation.monte_carlo import Seeds, Stream
from patro_sim._evaluation.nuts_scoring import (
    FAILED,
    FITS_A_CHUNK,
    fit_details,
    row_details,
    score_draws,
)
from patro_sim._evaluation.scores import pit
from patro_sim._evaluation.tally import Tally
from patro_sim._evaluation.tuning import tune
from patro_sim._experiments.normal import Summaries, Truth
from patro_sim._experiments.user import OUTCOME_DATA, UserModel
from patro_sim._jobs.records import Record, lines
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.growth import measure_growth
from patro_sim._payoffs.problem import Problem, stand_in_sigma
from patro_sim._rules.base import Evidence, Rule
from patro_sim._rules.outlook import Outlook
from patro_sim._scenario.schema import Cell

TUNING_DATASETS = 300
_compiled: dict[str, Any] = {}


@dataclass(frozen=True)
class Fitter:
    """A user's model with a name under which each process keeps its compiled form."""

    model: UserModel
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def with_outcome(self, outcome: Array) -> Any:
        if self.token not in _compiled:
            _compiled[self.token] = nuts.compile_model(self.model.with_swappable_outcome())
        return _compiled[self.token].with_data(**{OUTCOME_DATA: outcome})

    def fit(
        self, outcome: Array, rng: np.random.Generator
    ) -> tuple[Array | None, nuts.Convergence]:
        watched = [v.name for v in self.model.model.free_RVs if v.name != self.model.outcome]
        try:
            draws, convergence = nuts.sample_arrays(
                self.with_outcome(outcome), rng, [self.model.effect], watched
            )
        except RuntimeError:
            return None, FAILED
        return draws[self.model.effect], convergence


@dataclass(frozen=True)
class _Batch:
    """Simulated datasets whose fits ran, and the convergence of all that were tried."""

    truth: Truth
    estimates: Array  # (dataset, 2): the user's estimate and its standard error
    draws: Draws
    convergences: list[nuts.Convergence]


@dataclass(frozen=True)
class _Sample:
    count: int

    @property
    def mass(self) -> Array:
        return np.full(self.count, 1 / self.count)

    def weights(self, margin: Array) -> Array:
        return (margin > 0) * self.mass


@dataclass(frozen=True)
class UserScorer:
    fitter: Fitter
    problem: Problem
    seeds: Seeds
    rules: dict[str, Rule] = field(default_factory=dict)
    chunk_size = FITS_A_CHUNK

    def simulate(self, rng: np.random.Generator, size: int) -> _Batch:
        """`size` fitted datasets. With no exact engine to fall back on, a failure is redrawn."""
        model, estimates, draws = self.fitter.model, [], []
        effects: list[float] = []
        convergences: list[nuts.Convergence] = []
        while len(effects) < size:
            effect, outcome = model.draw(rng)
            sampled, convergence = self.fitter.fit(outcome, rng)
            convergences.append(convergence)
            if len(convergences) - len(effects) > size + 5:
                raise InputError("NUTS fails on most datasets drawn from this model.")
            if sampled is not None:
                effects.append(effect)
                draws.append(sampled)
                estimates.append(_estimate(model, outcome))
        sigma, stacked = np.array(self.problem.control_sigma), np.array(draws)
        posterior = Draws(stacked, np.ones_like(stacked), sigma)
        return _Batch(
            Truth(np.array(effects), sigma**2), np.array(estimates), posterior, convergences
        )

    def chunk(self, index: int, size: int) -> Tally:
        rng = self.seeds.rng(Stream.SCORING, index)
        batch = self.simulate(rng, size)
        data, sigma = Summaries(batch.estimates[:, 0]), np.full(size, self.problem.control_sigma)

        def evidence(chains: slice) -> Evidence:
            outlook = Outlook(batch.draws.chains(chains), self.problem)
            return Evidence(data, batch.estimates[:, 1], sigma, outlook, outlook)

        scores, sums = score_draws(evidence, self.rules, np.ones(size), np.ones(size, dtype=bool))
        if not np.isfinite(sums).all():
            raise InputError("The payoff is not finite at some of the model's posterior draws.")
        pits = pit(batch.draws, batch.truth.effect, rng)
        details = row_details(self.problem, batch.truth, data, scores, pits)
        details["_regret"] = scores.regret
        return Tally(size, sums, details=fit_details(batch.convergences) | details)


def _estimate(model: UserModel, outcome: Array) -> tuple[float, float]:
    if model.estimate is None:
        return np.nan, np.nan
    try:
        effect, se = map(float, model.estimate(outcome))
    except Exception as error:
        raise InputError(f"estimate(outcome) must return (effect, se): {error!r}") from error
    if not (np.isfinite(effect) and 0 <= se < np.inf):
        raise InputError(f"estimate(outcome) gave ({effect}, {se}); both must be finite.")
    return effect, se


def prepare_user_model(cell: Cell, fitter: Fitter, seeds: Seeds) -> tuple[UserScorer, Record]:
    """Tune PATRO on datasets of its own, apart from those that will score it."""
    for table in ("prior", "belief", "heterogeneity"):
        if getattr(cell, table):
            raise InputError(f"{table}: leave it out, since your own model states the priors.")
    if cell.simulation.engine not in ("auto", "nuts"):
        raise InputError('simulation.engine: your own model needs "nuts" or "auto".')
    cell.require(*([] if cell.payoff.rollout_units else ["experiment.n"]))
    rng = seeds.rng(Stream.TUNING)
    effects = np.array([fitter.model.draw(rng)[0] for _ in range(500)])
    scale = float(np.subtract(*np.quantile(effects, [0.84, 0.16])) / 2) or 1.0
    sigma = cell.experiment.sigma or stand_in_sigma(cell.payoff, scale)
    problem = Problem(
        cell.payoff, cell.payoff.rollout_units or cell.experiment.n or 1, sigma, scale
    )
    measure_growth(problem)  # refuses a payoff that does not rise with the effect

    scorer = UserScorer(fitter, problem, seeds)
    batch = scorer.simulate(rng, TUNING_DATASETS)
    tuning = tune(Outlook(batch.draws, problem), _Sample(TUNING_DATASETS), 5e-3)
    lineup = Lineup(standard_rules(tuning, classical=fitter.model.estimate is not None), tuning)
    flagged = sum(not convergence.good for convergence in batch.convergences)
    note = (
        f"PATRO's quantiles were tuned on {TUNING_DATASETS} separate datasets ({flagged} with a "
        "flagged or failed fit), so they are near the best pair, not exactly it. The tails of "
        "your own model are not checked: make sure that its regret is finite."
    )
    low, high = np.quantile(effects, [0.005, 0.995])
    density, edges = np.histogram(effects, "auto", (low, high), density=True)
    zeros = np.zeros(len(lineup.rules))
    record = {
        "rule": lines(list(lineup.rules)),
        "engine": np.array("nuts"),
        "break_even": problem.break_even(),
        "prior_effect": (edges[1:] + edges[:-1]) / 2,
        "prior_density": density,
        "_warnings": lines([note]),
        "_floor": np.array(0.0),
        "_remainder": np.zeros((3, len(zeros))),
        "_regret_doubt": zeros,
        "_gap_doubt": zeros,
    }
    return replace(scorer, rules=lineup.rules), record | lineup.quantiles()
