import numpy as np
import pandas as pd
from scipy import stats

import patro_sim
from tests.cases import NORMAL

PLAIN = {"prior": NORMAL, "payoff": {"kind": "plain", "rollout_units": 1000}}
IN_PERCENT = PLAIN | {"experiment": {"scale": "percent_lift"}, "prior": NORMAL | {"sigma": 30}}


def units(control, treated):
    return pd.DataFrame({"w": [0] * len(control) + [1] * len(treated), "y": [*control, *treated]})


def sample(size, mean, sd):
    """Outcomes with exactly this mean and sd."""
    return mean + sd * stats.zscore(np.arange(size), ddof=1)


def decide(document, frame, **options):
    outcome = {} if "n" in options else {"outcome": "y"}
    return patro_sim.decide(document, frame, treatment="w", **outcome | options)


def under_t(effect, se, df, prior=stats.norm):
    """Effects, and their posterior weights under a Student-t likelihood."""
    grid = effect + se * np.sinh(np.linspace(-9, 9, 60_001))
    log = prior.logpdf(grid) + stats.t.logpdf(effect, df, grid, se)
    weight = np.exp(log - log.max()) * np.gradient(grid)
    return grid, weight / weight.sum()


def lines(result, name="warnings"):
    return result[name].item().splitlines()


def figures(result, *names):
    bayes = result.sel(rule="bayes")
    return [float(bayes[name]) for name in names]
