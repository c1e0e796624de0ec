"""The general path of a run: draw datasets, infer, and let every rule decide each one."""

from dataclasses import dataclass

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.inference import Inference
from patro_sim._evaluation.monte_carlo.sampling import Sample, Sampler, Seeds, Stream
from patro_sim._evaluation.monte_carlo.tally import (
    EMPTY,
    GAP,
    GAP_BIAS,
    REGRET_BIAS,
    Tally,
    add_up,
    blocks,
)
from patro_sim._evaluation.scores import Scores, batch_size, moments, realised_regret, rows, score
from patro_sim._evaluation.study import Study
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Entry


@dataclass(frozen=True)
class DirectScorer:
    study: Study
    entries: dict[str, Entry]
    sampler: Sampler
    seeds: Seeds
    engine: str
    chunk_size: int

    def chunk(self, index: int, size: int) -> Tally:
        rng, tally = self.seeds.rng(Stream.SCORING, index), EMPTY
        for count in blocks(size, batch_size(self.study), small_first=index == 0):
            tally += self._block(self.sampler.draw(rng, count), rng)
        return tally

    def _scored(self, inference: Inference, sample: Sample) -> Scores:
        scores = score(inference, self.entries)
        broken = ~np.isfinite(scores.without_actions).all(axis=1)
        if (broken & sample.counted & (sample.weight > 1e-30)).any():
            raise InputError(
                "The payoff or a rule's action is not finite for some datasets. Bound the prior."
            )
        scores.values[broken] = 0
        return scores

    def _block(self, sample: Sample, rng: np.random.Generator) -> Tally:
        inference, names = (
            self.study.infer(sample.data, rng, self.engine).held_out(),
            list(self.entries),
        )
        sample = sample.weighed(inference.true.log_evidence)
        scores = self._scored(inference, sample)
        sums = add_up(scores.values, sample.weight, sample.counted, names)
        # Noise in a posterior handicaps the rules that use it. That goes as one over the number
        # of draws at least, so what halving them adds is at least as much as was there.
        if noisier := inference.noisier():
            halved = self._scored(noisier, sample).values
            bias = add_up(halved, sample.weight, sample.counted, names) - sums
            sums[REGRET_BIAS], sums[GAP_BIAS] = bias[:3].sum(axis=0), bias[GAP]
        error = sample.weight * np.minimum(inference.true.error, 1)
        own = add_up(scores.values, error, sample.counted, names)
        sums[REGRET_BIAS] += own[:3].sum(axis=0)
        sums[GAP_BIAS] += own[GAP]

        truth, plain = sample.truth, len(sample.truth.effect)
        first = Scores(scores.values[:plain], len(names))
        effect = np.append(truth.effect, np.zeros(len(sample.weight) - plain))
        details = rows(truth, sample.data[:plain], inference.classical.value[:plain], first)
        details["pit"] = inference.believed.pit(effect, rng)[:plain]
        details["_regret"] = (sample.weight * sample.counted)[:, None] * scores.regret
        realised = realised_regret(inference.problem, truth, first.margin > 0, first.action)
        totals = {"realised": moments(realised), "residual": moments(realised - first.regret)}

        found = _worst(inference.believed.diagnostics, inference.true.diagnostics)
        if "method" in found:
            totals["methods"] = np.bincount(found.pop("method").astype(int), minlength=5)
            totals["unresolved"] = found.pop("unresolved").sum(keepdims=True)
        return Tally(len(sample.weight), sums, details=details | found, totals=totals)


def _worst(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    """Each dataset's diagnostics over its two posteriors."""
    return {
        k: (np.minimum if k == "fit_ess" else np.maximum)(v, second[k]) for k, v in first.items()
    }
