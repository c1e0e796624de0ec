"""`decide` on one dataset of a model that is slow to fit. `commands` times each case whole."""

import sys

import numpy as np
import pymc as pm

import patro_sim
from tests.engines import hard, tied

PAYOFF = {"payoff": {"kind": "plain", "rollout_units": 100}}
WITH_PRIOR = PAYOFF | {"prior": {"dist": "Normal", "mu": 0.0, "sigma": 1.0}}


def on_its_own_draw(experiment: patro_sim.Experiment) -> None:
    with pm.Model():
        observed = pm.draw(experiment.model(0.3), random_seed=0, mode="FAST_COMPILE")
    patro_sim.decide(WITH_PRIOR, experiment=experiment, observed=np.asarray(observed))


CASES = {
    "zero-inflated stores": lambda: patro_sim.decide(
        WITH_PRIOR, experiment=hard.OftenClosed(n=16), observed=hard.SALES
    ),
    "two correlated metrics": lambda: patro_sim.decide(PAYOFF, model=hard.two_metrics()),
    "wedge, counts": lambda: on_its_own_draw(tied.Wedge(n=8, family="count")),
    "Gaussian process of 50": lambda: on_its_own_draw(tied.Switchback(n=50, tie="GP", scale=0.5)),
}

if __name__ == "__main__":
    CASES[sys.argv[1]]()
