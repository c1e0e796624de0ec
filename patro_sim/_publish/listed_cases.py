"""A list of familiar priors and of heterogeneous effects, solved into one table."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from patro_sim._jobs.executors import Pool
from patro_sim._publish.paper_cases import loglinear, newsvendor, service
from patro_sim._publish.shared import solve_whole
from patro_sim._scenario.loading import load

SIZES = (10, 40, 160)
PAYOFFS = {
    "newsvendor": newsvendor(5, 25),
    "service": service(1),
    "linear": {"kind": "linear_pricing", "market_potential": 6.0, "price_sensitivity": 1.0},
    "log-linear": loglinear(1),
    "plain": {"kind": "plain"},
}
BASELINE = "normal"
HETEROGENEITY = ("uneven effects", "uneven, in payoff")
NORMAL = {"dist": "Normal", "mu": 0.0, "sigma": 1.0}


def is_bayes_anyway(rule: str, payoff: str, known_variance: bool = True) -> bool:
    """Whether a rule is the Bayes rule by construction, in any of these worlds.

    Under `plain` and linear pricing Bayes uses only the posterior mean. Where the action is fixed
    and the data are one number, some quantile reaches Bayes's threshold.
    """
    if payoff == "plain":
        return True
    return (payoff == "log-linear" and known_variance) if rule == "patro" else payoff == "linear"


def _student(nu: float) -> dict[str, Any]:
    return {"dist": "StudentT", "nu": nu, "mu": 0.0, "sigma": 0.5, "lower": -6.0, "upper": 6.0}


def _mostly_null(share: float) -> dict[str, Any]:
    parts = [{"dist": "DiracDelta", "c": 0.0}, NORMAL]
    return {"dist": "Mixture", "w": [share, round(1 - share, 10)], "components": parts}


def _skewed(alpha: float) -> dict[str, Any]:
    """A skew-normal prior with mean 0 and variance 1."""
    mean = alpha * np.sqrt(2 / np.pi / (1 + alpha**2))
    sigma = 1 / np.sqrt(1 - mean**2)
    return {"dist": "SkewNormal", "alpha": alpha, "mu": -mean * sigma, "sigma": sigma}


def uneven(mean: float, affects_payoff: bool) -> dict[str, Any]:
    keys = {"on": "effect_variance", "alpha": 4.0, "beta": 3 * mean, "upper": 4 * mean}
    return {"prior": NORMAL, "heterogeneity": keys | {"affects_payoff": affects_payoff}}


# (family, level) -> the tables that state it
WORLDS: dict[tuple[str, str], dict[str, Any]] = {
    (BASELINE, ""): {"prior": NORMAL},
    **{("fat tails", f"ν = {nu}"): {"prior": _student(nu)} for nu in (10, 4, 2, 1)},
    **{("null effects", f"{p:.0%}"): {"prior": _mostly_null(p)} for p in (0.2, 0.5, 0.8, 0.95)},
    **{("skew", f"α = {alpha}"): {"prior": _skewed(alpha)} for alpha in (-8, -2, 2, 8)},
    **{
        (family, f"h = {mean:g}"): uneven(mean, affects_payoff)
        for family, affects_payoff in zip(HETEROGENEITY, (False, True), strict=True)
        for mean in (0.1, 0.5, 2.0)
    },
}


def solve_cases(pool: Pool, report: Callable[[float], None]) -> pd.DataFrame:
    """A row for each world, payoff and size."""
    frames, sweep = [], {"payoff": list(PAYOFFS.values()), "experiment.n": SIZES}
    for (family, level), tables in WORLDS.items():
        results = solve_whole(load({"experiment": {"sigma": 1.0}, "sweep": sweep, **tables}), pool)
        patro, gaps = results.sel(rule="patro"), results["gap_to_bayes_pct"]
        # Under the paper's own assumptions the two are one rule.
        as_normal = results.sel(rule="patro" if family == BASELINE else "patro_normal")
        frame = pd.DataFrame(product(PAYOFFS, SIZES), columns=["payoff", "n"])
        frame.insert(0, "family", family)
        frame.insert(1, "level", level)
        frames.append(
            frame.assign(
                patro_gap_pct=patro["gap_to_bayes_pct"].values,
                mean_variance_gap_pct=gaps.sel(rule="mean_variance").values,
                pto_gap_pct=gaps.sel(rule="pto").values,
                patro_saving_pct=patro["improvement_over_pto_pct"].values,
                patro_normal_saving_pct=as_normal["improvement_over_pto_pct"].values,
                q_r=patro["q_r"].values,
                q_o=patro["q_o"].values,
                error_pct=(100 * patro["integration_error"] / patro["regret"]).values,
                warnings=results["warnings"].values,
            )
        )
        report(len(frames) / len(WORLDS))
    return pd.concat(frames, ignore_index=True)
