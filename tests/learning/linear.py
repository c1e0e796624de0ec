"""Experiments that also measure a cost, and their exact answers by linear algebra."""

import numpy as np
import pymc as pm
from scipy import stats

from patro_sim import Experiment, Payoff

COST, COST_SD = 0.3, 0.5
PRIOR = {"dist": "Normal", "mu": 0.3, "sigma": 1.0}


class Bills(Experiment):
    """A treated unit's bill shows the cost, and some of the effect, so the two are confounded."""

    overlap: float = 0.8
    store_sd: float = 0.0

    def model(self, effect):
        cost = pm.Normal("cost", COST, COST_SD)
        level = pm.Normal("level", 0, 2)
        if self.store_sd:
            level = level + pm.Normal("store", 0, self.store_sd, shape=self.n)
        pm.Deterministic("wage", pm.math.exp(cost))
        sales = pm.Normal("sales", level + effect * self.treated, 1.0)
        bill = pm.Normal("bill", (cost + self.overlap * effect) * self.treated, 1.5)
        return sales, bill

    def posterior(self, data):
        """Means by dataset, and the covariance, of the effect, the cost and the level."""
        treated, nothing = self.treated, np.zeros(self.n)
        of_sales = np.c_[treated, nothing, nothing + 1]
        design = np.r_[of_sales, np.c_[self.overlap * treated, treated, nothing]]
        noise = np.repeat([1 + self.store_sd**2, 1.5**2], self.n)
        before = np.array([1, COST_SD**-2, 1 / 4])
        covariance = np.linalg.inv(np.diag(before) + design.T / noise @ design)
        return (before * [PRIOR["mu"], COST, 0] + data / noise @ design) @ covariance, covariance


class Margin(Payoff):
    """Nothing to re-tune: the change earns the effect, less a cost."""

    action_name = None
    cost: float

    def expected_payoff(self, action, effect, sigma):
        return effect - self.cost + 0 * action


class Output(Payoff):
    """Quadratic, with the best action 8 + τ − cost + level/5."""

    cost: float
    level: float = 0.0

    def expected_payoff(self, action, effect, sigma):
        return action * (8 + effect - self.cost + 0.2 * self.level) - action**2 / 2

    def action_bounds(self):
        return 0.0, np.inf


def margin_regret(experiment):
    """The net payoff τ − cost is normal about 0, before the test and in its posterior mean."""
    covariance = experiment.posterior(np.zeros((1, 2 * experiment.n)))[1][:2, :2]
    before = 1 + COST_SD**2
    left = np.array([1, -1]) @ covariance @ [1, -1]
    return (np.sqrt(before) - np.sqrt(before - left)) * stats.norm.pdf(0)


def output_regrets(experiment, with_level=False):
    """Of the Bayes rule and of PTO, on a million quasi-random truths and posterior means."""
    covariance = experiment.posterior(np.zeros((1, 2 * experiment.n)))[1]
    scores = stats.norm.ppf(stats.qmc.Sobol(6, rng=0).random(2**20))
    spread = np.linalg.cholesky(np.diag([1, COST_SD**2, 4]) - covariance)
    mean = [PRIOR["mu"], COST, 0] + scores[:, :3] @ spread.T
    truth = mean + scores[:, 3:] @ np.linalg.cholesky(covariance).T
    loading = np.array([0, -1, 0.2 * with_level])
    today, expected = 8 + truth @ loading, 8 + mean @ loading
    action = expected + mean[:, 0]
    net = action * (today + truth[:, 0]) - action**2 / 2 - today**2 / 2
    oracle = np.maximum((today + truth[:, 0]) ** 2 - today**2, 0) / 2
    pays = action**2 > expected**2 + loading @ covariance @ loading
    return {
        "bayes": np.mean(oracle - net * pays),
        "pto": np.mean(oracle - net * (mean[:, 0] > 0)),
    }
