"""A switchback experiment: one market turns the change on and off, and its noise persists.

Run `patro-sim solve examples/switchback.toml --plugin examples/switchback.py`, or run this file
to set the result beside its closed form.
"""

from typing import Annotated

import numpy as np
import pymc as pm
from pydantic import Field

import patro_sim

BASELINE_SD = 10.0


class Switchback(patro_sim.Experiment):
    """The units are n periods in time order. The noise is a stationary AR(1) series."""

    kind = "switchback"
    block: Annotated[int, Field(ge=1)] = 2  # periods between switches
    rho: Annotated[float, Field(gt=-1, lt=1)] = 0.6  # between neighbouring periods
    sigma: Annotated[float, Field(gt=0)] = 1.0

    @property
    def treated(self):
        """In place of the usual assignment, in which the controls come first."""
        return np.arange(self.n) // self.block % 2 * 1.0

    @property
    def noise_covariance(self):
        periods = np.arange(self.n)
        return self.sigma**2 * self.rho ** np.abs(periods[:, None] - periods)

    def model(self, effect):
        baseline = pm.Normal("baseline", 0, BASELINE_SD)
        return pm.MvNormal("sales", baseline + effect * self.treated, cov=self.noise_covariance)

    def estimate(self, outcome):
        """The difference in means, with the error that independent periods would give it."""
        on, off = outcome[self.treated == 1], outcome[self.treated == 0]
        se = np.sqrt(on.var(ddof=1) / len(on) + off.var(ddof=1) / len(off))
        return on.mean() - off.mean(), se


def exact_bayes_regret(experiment: Switchback, prior_sd: float) -> float:
    """For each unit, under the plain payoff and a normal prior about zero.

    With the baseline integrated out, the data have the covariance C and the effect's likelihood
    has the precision w'C⁻¹w. The oracle gains E[τ⁺], and the Bayes rule E[m⁺] for the posterior
    mean m, whose variance is the prior's less the posterior's.
    """
    w = experiment.treated
    precision = w @ np.linalg.solve(experiment.noise_covariance + BASELINE_SD**2, w)
    posterior_variance = 1 / (1 / prior_sd**2 + precision)
    return (prior_sd - np.sqrt(prior_sd**2 - posterior_variance)) / np.sqrt(2 * np.pi)


if __name__ == "__main__":
    scenario = {
        "prior": {"dist": "Normal", "mu": 0.0, "sigma": 0.5},
        "payoff": {"kind": "plain", "rollout_units": 1},
    }
    switchback = Switchback(n=24)
    bayes = patro_sim.solve(scenario, experiment=switchback).sel(cell=0, rule="bayes")
    print(f"Bayes regret {bayes['regret']:.4f}, standard error {bayes['regret_mcse']:.4f}")
    print(f"Closed form  {exact_bayes_regret(switchback, 0.5):.4f}")
