"""The paper's theory, checked on one payoff under a normal prior."""

from typing import Any

import numpy as np

from patro_sim._evaluation.theory.derivatives import METHOD, Derivatives, differentiate
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._payoffs.growth import PayoffGrowth
from patro_sim._payoffs.problem import Problem
from patro_sim._posteriors.conjugate import Conjugate
from patro_sim._rules.views import DecisionProblem

_STATEMENTS = {
    "i": "Π is smooth, with a strict maximum in e at e = τ",
    "ii": "Π is concave in e on average over the rollout region",
    "iii": "Π(τ|τ) rises with τ",
    "iv": "Π grows at most polynomially",
    "v": "The expected reward rises with the posterior mean and changes sign",
}


def check_theory(
    problem: Problem, growth: PayoffGrowth, engine: Conjugate, z_scores: Array, alone: float
) -> dict[str, Any]:
    """Assumptions, first-order and exact shifts, and the algorithm's path, ready for JSON.

    `z_scores` are PATRO's two levels after each round, and `alone` is the level of the rollout
    when tuned alone. All are normal scores.
    """
    variance, break_even = engine.posterior_variance, float(problem.break_even())
    sd, prior_sd = np.sqrt(variance), np.sqrt(engine.prior_variance)
    path = sd * z_scores
    both, operations = path[-1]

    tilt = engine.needs.rate_range[1]
    effect, weight = _above(break_even, engine.prior_mean, prior_sd, tilt)
    bulk = engine.prior_mean + prior_sd * np.linspace(-3, 3, 49)
    d = differentiate(
        problem, np.concatenate([[break_even], effect, bulk]), 0.005 * sd, 0.05 * prior_sd
    )
    region = slice(1, 1 + len(effect))
    curvature, skew = weight @ d.d20[region], weight @ d.d12[region]
    acts = abs(curvature) * sd > 1e-7 * abs(weight @ d.d01[region])
    kinked = _has_kink(problem, bulk, 0.02 * sd)
    first_order = {
        "delta_r": variance * d.d02[0] / (2 * d.d01[0]),
        "delta_o": -variance * skew / (2 * curvature) if acts else 0.0,
        "operations_saving": (
            problem.units * (variance * skew) ** 2 / (8 * abs(curvature)) if acts else 0.0
        ),
    }

    rates = [g.rate for part in (growth.stakes, growth.wild_guess) for g in part.values()]
    holds = {
        "i": not kinked and acts and _peaks(d, region, sd),
        "ii": _concave_on_average(problem, engine, break_even - both, operations),
        "iii": _best_value_rises(problem, bulk, d.d01[-len(bulk) :]),
        "iv": not any(rates),
        "v": _crosses_once(problem, engine, break_even - both, operations),
    }
    return {
        "assumptions": {
            name: {"holds": bool(holds[name]), "statement": text}
            for name, text in _STATEMENTS.items()
        },
        "derivatives": METHOD,
        "posterior_variance": variance,
        "first_order": dict.fromkeys(first_order, np.nan) if kinked else first_order,
        "exact": {"delta_r_alone": sd * alone, "delta_r": both, "delta_o": operations},
        "algorithm": {"converged": len(path) > 1, "path": path.tolist()},
    }


def _above(cut: float, mean: float, sd: float, tilt: float) -> tuple[Array, Array]:
    """Nodes and weights for E[f(X); X > cut], with X normal and f growing like exp(tilt·X)."""
    low = max((cut - mean) / sd, -8.0)
    edges, rule = np.linspace(low, max(low, tilt * sd) + 8, 6), gauss_rule(12)
    z_scores = rule.points(edges[:-1], edges[1:])
    weight = (
        np.exp(-0.5 * z_scores**2) * rule.weights * np.diff(edges)[:, None] / np.sqrt(8 * np.pi)
    )
    return mean + sd * z_scores.ravel(), weight.ravel()


def _peaks(d: Derivatives, region: slice, sd: float) -> bool:
    smooth = all(np.isfinite(values[region]).all() for values in (d.d10, d.d20, d.d12))
    return smooth and bool((np.abs(d.d10[region]) < -1e-2 * sd * d.d20[region]).all())


def _best_value_rises(problem: Problem, effect: Array, slope: Array) -> bool:
    """By values, since at a kink the partial derivative is not the slope; unless they round."""
    value = problem.unit_payoff(problem.best_action(effect), effect)
    steps = (slope[1:] + slope[:-1]) / 2 * np.diff(effect)
    rounded = (steps > 0) & (steps < 1e-12 * np.abs(value[1:]))
    return bool(((np.diff(value) > 1e-7 * np.abs(steps)) | rounded).all())


def _has_kink(problem: Problem, effect: Array, step: float) -> bool:
    """Whether a small error in e costs in proportion to its size, not to its square."""
    errors = step * np.array([0, -1, 1, -0.25, 0.25])[:, None]
    best, *rest = problem.unit_payoff(problem.best_action(effect + errors), effect)
    far, near = 2 * best - rest[0] - rest[1], 2 * best - rest[2] - rest[3]
    return bool(((near > 1e-10 * np.abs(best)) & (far < 8 * near)).any())


def _rewards(problem: Problem, engine: Conjugate, means: Array, shifts: Array) -> Array:
    """E[Π(m + δ | τ) | m], by shift and posterior mean."""
    shrinkage = engine.posterior_variance / engine.se**2
    estimate = engine.prior_mean + (means - engine.prior_mean) / shrinkage
    each = DecisionProblem(problem, engine.fit(estimate[:, None]))
    return np.array([each.gain(each.best_action(means + shift)) for shift in shifts])


def _concave_on_average(
    problem: Problem, engine: Conjugate, threshold: float, shift: float
) -> bool:
    """Over the shifts that the algorithm passes through, from none to the best."""
    sd = np.sqrt(engine.posterior_variance)
    spread = engine.prior_variance / np.sqrt(engine.prior_variance + engine.se**2)
    tilt = engine.needs.rate_range[1]
    means, weight = _above(
        max(threshold, engine.prior_mean - 8 * spread), engine.prior_mean, spread, tilt
    )
    shifts = np.linspace(min(shift, 0) - 0.05 * sd, max(shift, 0) + 0.05 * sd, 7)
    average = _rewards(problem, engine, means, shifts) @ weight
    return bool((np.diff(average, 2) <= 1e-10 * np.abs(average).max()).all())


def _crosses_once(problem: Problem, engine: Conjugate, threshold: float, shift: float) -> bool:
    means = threshold + np.sqrt(engine.prior_variance) * np.linspace(-3, 3, 24)
    reward = _rewards(problem, engine, means, np.array([shift]))[0]
    return bool(
        (np.diff(reward) >= -1e-10 * np.abs(reward).max()).all() and reward[0] < 0 < reward[-1]
    )
