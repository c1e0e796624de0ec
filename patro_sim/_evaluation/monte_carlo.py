"""The general way to a regret: draw datasets, find their posteriors, and let every rule decide."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from patro_sim._datasets.sampling import DatasetSampler, Sample, Seeds, Stream
from patro_sim._errors import InputError
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._models.base import Truth
from patro_sim._numerics.arrays import Array, select
from patro_sim._posteriors.base import Posterior
from patro_sim._posteriors.draws import Draws
from patro_sim._progress.steps import step
from patro_sim._regret.aiming import aimed_sampler
from patro_sim._regret.estimates import ratio_sums
from patro_sim._regret.scores import (
    ERROR_RATE,
    PARTS,
    Scores,
    batch_size,
    moments,
    realised_regret,
    rows,
    score,
)
from patro_sim._regret.tally import EMPTY, GAP, GAP_BIAS, REGRET_BIAS, Tally, add_up, blocks
from patro_sim._study.inference import Inference
from patro_sim._study.study import Study

_NEGLIGIBLE_WEIGHT = 1e-30  # of a dataset, on which the payoff may overflow without harm
_MOST_METHODS = 16  # of the batched engine, so that all their counts have one length
# Datasets in a chunk, and in the trial that finds where regret arises.
_CHUNK, _TRIAL = 2048, 1000
_CHUNK_IF_SLOW, _TRIAL_IF_SLOW = 64, 200
_TUNED_FOR_EACH_TRIED = 6
_NO_MASS = 1e-9
_ROUNDING = 1e-9  # relative, so that an effect at a point mass counts as on it


@dataclass(frozen=True)
class DirectScorer:
    """Scores every dataset on a posterior of its own."""

    study: Study
    lineup: Lineup
    sampler: DatasetSampler
    seeds: Seeds
    chunk_size: int

    @classmethod
    def of(cls, study: Study, lineup: Lineup, seeds: Seeds) -> "DirectScorer":
        """With half the datasets drawn from where these rules' regret arises."""
        slow = lineup.tuned_on_few
        trial = _TRIAL_IF_SLOW if slow or study.rough else _TRIAL
        trial = min(trial, max(lineup.tuning_datasets // _TUNED_FOR_EACH_TRIED, _TRIAL_IF_SLOW))
        with step("finding where regret arises", usual_seconds=3):
            sampler = aimed_sampler(study, lineup.entries, seeds.rng(Stream.PILOT), trial)
        chunk_size = _CHUNK_IF_SLOW if slow else _CHUNK
        return cls(study, lineup, sampler, seeds, chunk_size)

    def chunk(self, index: int, size: int) -> Tally:
        rng = self.seeds.rng(Stream.SCORING, index)
        tally = EMPTY
        with step("scoring datasets", usual_seconds=10) as scoring:
            for count in blocks(size, batch_size(self.study), small_first=index == 0):
                tally += self._block(self.sampler.draw(rng, count), rng)
                scoring.advance(tally.count / size)
        return tally

    def _block(self, sample: Sample, rng: np.random.Generator) -> Tally:
        inference = self.study.infer(sample.data, rng, self.study.requested_engine).held_out()
        sample = sample.weighed(inference.true.log_evidence)
        if self.study.leans_on_baseline:
            inference = replace(inference, holdout=_at_the_truth(self.study, sample.truth))
        scores = self._scored(inference, sample)
        details, totals = _for_checks(self.study, inference, sample, scores, rng)
        effects = self.study.effects
        totals["wrong"] = sample.weight @ effects.total(scores.measures()[..., ERROR_RATE])
        if scores.is_best is not None:
            best = effects.total((scores.margin > 0) * scores.is_best)
            totals["best"] = ratio_sums(best, effects.total(scores.oracle_rollout))
        return Tally(len(sample.weight), self._sums(inference, sample, scores), (), details, totals)

    def _scored(self, inference: Inference, sample: Sample) -> Scores:
        scores = score(inference, self.lineup.entries)
        broken = ~np.isfinite(scores.without_actions).all(axis=1)
        matters = sample.counted & (sample.weight > _NEGLIGIBLE_WEIGHT)
        if (broken & matters.repeat(self.study.effects.segments)).any():
            raise InputError(
                "The payoff or a rule's action is not finite for some datasets. Bound the prior."
            )
        scores.values[broken] = 0
        return scores

    def _sums(self, inference: Inference, sample: Sample, scores: Scores) -> Array:
        """The sums of the scores, with bounds on the bias that inexact posteriors leave in them."""
        effects = self.study.effects
        total = partial(add_up, inside=sample.counted, names=self.lineup.names, effects=effects)
        sums = total(scores.values, sample.weight)
        # Noise in a posterior handicaps the rules that use it. That goes as one over the number
        # of draws at least, so what halving them adds is at least as much as was there.
        if noisier := inference.noisier():
            handicap = total(self._scored(noisier, sample).values, sample.weight) - sums
            sums[REGRET_BIAS] = handicap[PARTS].sum(axis=0)
            sums[GAP_BIAS] = handicap[GAP]
        relative_error = np.minimum(inference.true.error, 1).reshape(-1, effects.count).mean(axis=1)
        error = total(scores.values, sample.weight * relative_error)
        sums[REGRET_BIAS] += error[PARTS].sum(axis=0)
        sums[GAP_BIAS] += error[GAP]
        return sums


def _at_the_truth(study: Study, truth: Truth) -> Posterior:
    """All the mass on what each dataset was drawn from."""
    count = len(truth.effect)
    given = select(study.world.quantities_in(truth.parameters), np.s_[:, None, None])
    nothing = np.zeros(count)
    effect = truth.effect[:, None, None]
    return Draws(effect, np.ones(effect.shape), nothing, nothing, nothing + np.inf, given)


def _for_checks(
    study: Study, inference: Inference, sample: Sample, scores: Scores, rng: np.random.Generator
) -> tuple[dict[str, Array], dict[str, Array]]:
    """What the checks read: figures of single datasets, and totals.

    Only the plain draws from the model, which come first, have a true effect to check against.
    """
    plain, effects = sample.plain, study.effects
    truth = sample.truth[:plain]
    of_plain = scores.first(plain * effects.segments)
    effect = np.append(truth.effect, np.zeros((len(sample.weight) - plain) * effects.count))
    shown = np.s_[: len(of_plain.values)] if of_plain.chosen is None else of_plain.chosen[:, 0]
    of_shown = replace(truth, effect=effect[shown])
    estimate = inference.classical.value[shown]
    details = rows(study.world, of_shown, sample.data[:plain], estimate, of_plain)
    pit = inference.believed.pit(effect, rng).reshape(-1, effects.count)[:plain]
    details["pit"] = pit[:, 0]
    if effects.count > 1:  # one dataset's values are not independent, so the test takes one of each
        details["pit"] = pit[np.arange(plain), rng.integers(effects.count, size=plain)]
        details["effect_pit"] = pit
    if study.analysis:
        details["_true_pit"] = inference.true.pit(effect, rng)[:plain]
    details["_regret"] = (sample.weight * sample.counted)[:, None] * effects.total(scores.regret)
    realised = effects.total(realised_regret(study, truth, of_plain))
    totals = {}
    if not study.leans_on_baseline:  # or the scores are these very regrets, and pass for certain
        residual = realised - effects.total(of_plain.regret)
        totals = {"realised": moments(realised), "residual": moments(residual)}
        totals["stray"] = _stray_regret(inference.true, effect, realised, effects.count)

    diagnostics = _worst(inference.believed.diagnostics, inference.true.diagnostics)
    if study.analysis and "method" in (true := inference.true.diagnostics):
        diagnostics |= {name: true[name] for name in ("method", "diagnostic")}  # of its own methods
    if "method" in diagnostics:
        method = diagnostics.pop("method").astype(int)
        totals["methods"] = np.bincount(method, minlength=_MOST_METHODS)
        totals["unresolved"] = diagnostics.pop("unresolved").sum(keepdims=True)
    return details | diagnostics, totals


def _worst(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    """Each dataset's diagnostics over its two posteriors."""
    worse = {
        name: (np.minimum if name == "fit_ess" else np.maximum)(first[name], second[name])
        for name in first.keys() & second.keys()
    }
    return first | second | worse


def _stray_regret(posterior: Posterior, effect: Array, realised: Array, count: int) -> Array:
    """By rule: the number of stray datasets on which it has regret, and the sum of that regret.

    A dataset is stray if no mass lies within half of the way from its true effect to the
    posterior's mean, nor within one sd. A normal posterior would have to be 12 sd out. `realised`
    is by dataset and rule, for the first datasets, which are those that have a true effect.
    Each has `count` effects.
    """
    nodes = posterior.nodes
    reach = np.maximum(np.abs(effect - nodes.mean) / 2, nodes.sd) + _ROUNDING * np.abs(effect)
    mass = posterior.cdf(effect + reach) - posterior.cdf(effect - reach, strict=True)
    regret = realised[mass.reshape(-1, count).min(axis=1)[: len(realised)] < _NO_MASS]
    return np.array([(regret > 0).sum(axis=0), regret.sum(axis=0)])
