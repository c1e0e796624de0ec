"""NUTS against the batched engine, on a sample of each cell's datasets."""

from collections import Counter

import numpy as np

from patro_sim._checks.agreement import (
    MIXED_R_HAT,
    MOST_DIVERGENT,
    NO_VERDICT,
    Finding,
    agreement,
    distribution_function,
)
from patro_sim._checks.status import Status
from patro_sim._engines.base import Posterior
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.nuts import sampling
from patro_sim._engines.nuts.engine import MOST_DISTANCE, Nuts, failed_fits
from patro_sim._errors import InputError
from patro_sim._experiments.joint import Datasets, JointModel
from patro_sim._numerics.arrays import Array

AUDITED_DATASETS = 12
_MOST_POOLED = 4.5  # standard errors

_NO_VERDICT = NO_VERDICT | {
    "escalated": "the engine itself used NUTS",
    "failed": "NUTS failed to run",
}


def audit(world: JointModel, engine: Batched, rng: np.random.Generator) -> dict[str, Array]:
    """The `fit_…` variables. Half the datasets are the hardest that the first method accepts."""
    data = world.draw_data(rng, world.draw_truth(rng, 100))
    _, diagnostic, passed = engine.methods[0].attempt(data, rng)
    hardest = np.argsort(-np.where(passed, diagnostic, -np.inf))[: AUDITED_DATASETS // 2]
    others = np.setdiff1d(np.arange(len(data)), hardest)[: len(hardest)]
    found = [_audit_one(engine, data[k : k + 1], rng) for k in (*others, *hardest)]
    return {name: np.concatenate([each[name] for each in found]) for name in found[0]}


def _audit_one(engine: Batched, data: Datasets, rng: np.random.Generator) -> dict[str, Array]:
    experiment, other = engine.experiment, engine.fit(data, rng)
    try:
        sampled = Nuts(experiment, lambda *_: other).fit(data, rng)
        figures = sampled.diagnostics
    except InputError:  # NUTS cannot compile the model
        sampled, figures = other, failed_fits(1)
    reliable = figures["fit_r_hat"] <= MIXED_R_HAT
    reliable &= figures["fit_divergences"] <= MOST_DIVERGENT * sampling.CHAINS * sampling.DRAWS
    if figures["fit_failed"]:
        finding = "failed"
    elif engine.names[int(other.diagnostics["method"][0])] == "NUTS":
        finding = "escalated"
    elif reliable and figures["fit_distance"] <= MOST_DISTANCE:
        finding = "agrees"
    elif experiment.prior is None or len(experiment.prior.parts) == 1:
        finding = _second_opinion(experiment, data, other, rng)
        sampled = other  # the first fit is no guide to small differences
    else:
        finding = "differs" if reliable else "NUTS unreliable"
    poolable = finding == "agrees" and sampled is not other
    shift, spread = _differences(sampled, other) if poolable else np.full((2, 1), np.nan)
    return figures | {"fit_finding": np.array([finding]), "fit_shift": shift, "fit_spread": spread}


def _second_opinion(
    experiment: JointModel, data: Datasets, other: Posterior, rng: np.random.Generator
) -> Finding:
    """A new fit with shorter steps, judged chain by chain."""
    part = experiment.prior.parts[0] if experiment.prior else None
    model = sampling.with_dataset(experiment.conditioned(part, data, rng))
    try:
        fit = sampling.sample(model, rng, **sampling.CAREFUL)
    except RuntimeError:
        return "NUTS unreliable"
    draws, statistics = np.asarray(fit["posterior"][experiment.effect_name]), fit["sample_stats"]
    return agreement(
        draws,
        np.asarray(statistics["logp"]),
        int(statistics["diverging"].sum()),
        distribution_function(other, draws),
    ).finding


def _differences(sampled: Posterior, other: Posterior) -> Array:
    """How far the engine's posterior lies above NUTS's, and is wider, in standard errors."""
    places = [other.quantile(level) for level in (0.08, 0.5, 0.92)]
    low, middle, high = (sampled.cdf(place) - other.cdf(place) for place in places)
    inverse = 2 / sampled.effective_draws + 1 / other.effective_draws
    return np.array(
        [middle / np.sqrt(0.25 * inverse), (high - low) / np.sqrt(0.16 * 0.84 * inverse)]
    )


def audit_status(record: dict[str, Array]) -> Status:
    check, counts = "NUTS audit", Counter(record["fit_finding"].tolist())
    total = counts.total()
    if counts["differs"]:
        detail = (
            f"on {counts['differs']} of {total} datasets the batched engine's posterior is not "
            'the one that NUTS samples. Compare with simulation.engine = "nuts"'
        )
        return Status(check, "fail", detail)
    # A fault too small to see in one fit shows in their sum.
    for name, ways in ("fit_shift", ("lower", "higher")), ("fit_spread", ("narrower", "wider")):
        scores = record[name][np.isfinite(record[name])]
        if abs(pooled := scores.sum() / np.sqrt(max(len(scores), 1))) > _MOST_POOLED:
            detail = (
                f"over {len(scores)} datasets the batched engine's posteriors are "
                f"{ways[int(pooled > 0)]} than those of NUTS, by {abs(pooled):.0f} standard errors"
            )
            return Status(check, "fail", detail)
    said = [f"NUTS agrees with the batched engine on {counts['agrees']} of {total} datasets"]
    said += [f"On {counts[name]}, {text}" for name, text in _NO_VERDICT.items() if counts[name]]
    if counts["agrees"] > total / 2:
        return Status(check, "pass", ". ".join(said))
    return Status(check, "note", ". ".join([*said, "So the audit says little: see calibration"]))
