"""NUTS against the batched engine, on a sample of each cell's datasets."""

from collections import Counter
from collections.abc import Callable
from typing import Any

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
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.nuts import sampling
from patro_sim._engines.nuts.engine import MOST_DISTANCE, Nuts, NutsFit, variance_of_a_difference
from patro_sim._errors import InputError
from patro_sim._models.base import MANY_PARAMETERS, Model, Truth
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Posterior
from patro_sim._progress.steps import step

type Draw = Callable[[np.random.Generator, Truth], Array]

AUDITED_DATASETS = 12
_CANDIDATES = 100  # datasets, among which the hardest are sought
_MOST_POOLED = 4.5  # standard errors, in the sum over the fits
_TAIL = 0.08  # beyond the two quantiles whose distance apart measures a posterior's width

# A smooth posterior takes NUTS some 30,000 leapfrog steps. One with a jump, such as a threshold
# that stands for a point mass, can take millions, and gives few effective draws even then. So
# trajectories are cut short, and the audit ends early where its steps are spent.
_FIRST_FIT: dict[str, Any] = {"maxdepth": 7}
# With many latent values a step is dearer, and so chains are shorter.
_SHORT_FIT = _FIRST_FIT | {"tune": 150, "draws": 350, "brief": True}
_LOW_RANK_FIT = _SHORT_FIT | {"maxdepth": 5, "adaptation": "low_rank"}
_DEARER = 20  # times, about, that a second fit is than a short one
_SECOND_FIT: dict[str, Any] = sampling.CAREFUL | {"maxdepth": 8}
_MOST_STEPS, _MOST_SHORT_STEPS = 800_000, 200_000
_SMALL_MODEL = 200  # numbers in its widest array; with more, a step costs in proportion
_FEWEST_DATASETS = 4
_DENSE = 0.5  # the share of a matrix over all parameters, that a covariance matrix has at least
_MOST_OVERRUN = 15  # times the steps allowed, past which such a model gets fewer datasets still

_NO_VERDICT = NO_VERDICT | {
    "escalated": "the engine itself used NUTS",
    "failed": "NUTS failed to run",
}


def audit(
    world: Model, engine: Batched, rng: np.random.Generator, draw: Draw | None = None
) -> dict[str, Array]:
    """The `fit_…` variables. Every other dataset is among the hardest that a first try accepts.

    `draw` gives the world's datasets as the engine's model has them, where that is another.
    """
    model = engine.model
    data = (draw or world.draw_data)(rng, world.draw_truth(rng, _CANDIDATES))
    _, diagnostic, passed = engine.methods[0].attempt(data, rng)
    hardest = np.argsort(-np.where(passed, diagnostic, -np.inf))[: AUDITED_DATASETS // 2]
    plain = np.setdiff1d(np.arange(len(data)), hardest)[: len(hardest)]
    rows: list[dict[str, Array]] = []
    settings, steps_left = _FIRST_FIT, _MOST_STEPS
    # Where each step factorises a large covariance matrix, even a slow adaptation pays.
    dense = model.widest_array > max(_DENSE * model.dimension**2, model.observations)
    if model.dimension >= MANY_PARAMETERS:
        low_rank = dense or model.dimension in sampling.LOW_RANK_SIZES
        settings = _LOW_RANK_FIT if low_rank else _SHORT_FIT
        steps_left = _MOST_SHORT_STEPS
    steps_left = steps_left * _SMALL_MODEL // max(model.widest_array, _SMALL_MODEL)
    budget = max(steps_left, 1)
    overrun = _MOST_OVERRUN * budget if dense else np.inf
    with step("auditing the engine by NUTS", usual_seconds=10) as auditing:
        for k in np.column_stack([plain, hardest]).ravel():
            if steps_left <= (0 if len(rows) >= _FEWEST_DATASETS else -overrun):
                break
            row, steps = _audit_one(engine, data[k : k + 1], rng, settings, steps_left)
            rows.append(row)
            steps_left -= steps
            spent = min(1 - steps_left / budget, len(rows) / _FEWEST_DATASETS)
            auditing.advance(max(len(rows) / AUDITED_DATASETS, spent))
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def _audit_one(
    engine: Batched,
    data: Array,
    rng: np.random.Generator,
    settings: dict[str, Any],
    steps_left: int,
) -> tuple[dict[str, Array], int]:
    """One dataset's figures, and the leapfrog steps that they took."""
    model = engine.model
    other = engine.fit(data, rng)
    if engine.names[int(other.diagnostics["method"][0])] == "NUTS":
        return _row(NutsFit(other), "escalated"), 0
    try:
        fit = Nuts(model, None, settings=settings).fit_one(data, other, rng)
    except InputError:  # NUTS cannot compile the model
        fit = NutsFit(other, failed=True)
    if fit.failed:
        return _row(fit, "failed"), 0

    steps = fit.convergence.steps
    most_divergences = MOST_DIVERGENT * sampling.CHAINS * settings.get("draws", sampling.DRAWS)
    mixed = fit.convergence.r_hat <= MIXED_R_HAT
    reliable = mixed and fit.convergence.divergences <= most_divergences
    close = fit.distance <= MOST_DISTANCE
    if reliable and close:
        return _row(fit, "agrees", *_differences(fit.posterior, other)), steps
    one_part = model.prior is None or len(model.prior.parts) == 1
    affordable = steps * (1 if settings is _FIRST_FIT else _DEARER) < steps_left
    if one_part and (affordable or not close):
        finding, more = _second_opinion(model, data, other, rng)
        return _row(fit, finding), steps + more
    return _row(fit, "differs" if reliable else "NUTS unreliable"), steps


def _row(
    fit: NutsFit, finding: str, shift: float = np.nan, spread: float = np.nan
) -> dict[str, Array]:
    verdict = {"fit_finding": finding, "fit_shift": shift, "fit_spread": spread}
    return fit.figures | {name: np.array([value]) for name, value in verdict.items()}


def _second_opinion(
    model: Model, data: Array, other: Posterior, rng: np.random.Generator
) -> tuple[Finding, int]:
    """A new fit with shorter steps, judged chain by chain; and the number of those steps."""
    part = model.prior.parts[0] if model.prior else None
    try:
        fit = sampling.sample(
            model.conditioned(part, data, model.units_given(rng, data)), rng, **_SECOND_FIT
        )
    except RuntimeError:
        return "NUTS unreliable", 0
    draws = np.asarray(fit["posterior"][model.effect_name])
    statistics = fit["sample_stats"]
    verdict = agreement(
        draws,
        np.asarray(statistics["logp"]),
        int(statistics["diverging"].sum()),
        distribution_function(other, draws),
    )
    return verdict.finding, int(statistics["n_steps"].sum())


def _differences(sampled: Posterior, other: Posterior) -> tuple[float, float]:
    """How far the engine's posterior lies above NUTS's, and is wider, in standard errors."""
    places = [other.quantile(level) for level in (_TAIL, 0.5, 1 - _TAIL)]
    low, middle, high = (sampled.cdf(place) - other.cdf(place) for place in places)
    # A share p of the draws has the variance p(1 − p) times this.
    variance = variance_of_a_difference(sampled, other)
    shift = middle / np.sqrt(0.5 * 0.5 * variance)
    spread = (high - low) / np.sqrt(2 * _TAIL * (1 - 2 * _TAIL) * variance)
    return shift.item(), spread.item()


def audit_status(record: dict[str, Array]) -> Status:
    check = "NUTS audit"
    counts = Counter(record["fit_finding"].tolist())
    total = counts.total()
    if counts["differs"]:
        detail = (
            f"on {counts['differs']} of {total} datasets the batched engine's posterior is not "
            'the one that NUTS samples. Compare with simulation.engine = "nuts"'
        )
        return Status(check, "fail", detail)
    # A fault too small to see in one fit shows in their sum.
    for name, ways in ("fit_shift", ("lower", "higher")), ("fit_spread", ("narrower", "wider")):
        z_scores = record[name][np.isfinite(record[name])]
        if abs(pooled := z_scores.sum() / np.sqrt(max(len(z_scores), 1))) > _MOST_POOLED:
            detail = (
                f"over {len(z_scores)} datasets the batched engine's posteriors are "
                f"{ways[int(pooled > 0)]} than those of NUTS, by {abs(pooled):.0f} standard errors"
            )
            return Status(check, "fail", detail)
    said = [f"NUTS agrees with the batched engine on {counts['agrees']} of {total} datasets"]
    said += [f"On {counts[name]}, {text}" for name, text in _NO_VERDICT.items() if counts[name]]
    if total < AUDITED_DATASETS:
        said.append(f"NUTS is so slow on this model that it fitted {total}, not {AUDITED_DATASETS}")
    if counts["agrees"] > total / 2:
        return Status(check, "pass", ". ".join(said))
    return Status(check, "note", ". ".join([*said, "So the audit says little: see calibration"]))
