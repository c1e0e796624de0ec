"""Users' classes and models that are easy to get wrong. The tests hold their right answers."""

import numpy as np
import pydantic
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import patro_sim

START, NOISE = 1, 1.0  # read by `Notebook`


def expected_sales(order, demand, sigma):
    z = (order - demand) / sigma
    return demand - sigma * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z))


class Discount(patro_sim.Payoff):
    """All units cost less from a threshold up."""

    threshold: float = 150.0

    def expected_payoff(self, action, effect, sigma):
        cost = np.where(action >= self.threshold, 3.9, 6.0)
        return 10 * expected_sales(action, 100 + effect, sigma) - cost * action

    def action_bounds(self):
        return 0.0, np.inf


class RiskAverse(patro_sim.Payoff):
    def expected_payoff(self, action, effect, sigma):
        return -np.exp(-effect)


class Margin(patro_sim.Rule):
    k: int = pydantic.Field(gt=0, lt=5)

    def decide(self, posterior, problem):
        rollout = posterior.mean - self.k * posterior.sd > problem.break_even
        return rollout, problem.best_action(posterior.mean)


class Assigned(patro_sim.Experiment):
    treated: np.ndarray

    def model(self, effect):
        return pm.Normal("y", pm.Normal("baseline") + effect * self.treated, 1)


class Notebook(patro_sim.Experiment):
    """Neither of the globals that it reads shows in its graph's printed form."""

    def model(self, effect):
        noise = NOISE
        return pm.CustomDist(
            "y",
            pt.zeros(self.n)[START:].set(effect),
            logp=lambda value, mean: pm.logp(pm.Normal.dist(mean, noise), value),
            random=lambda mean, rng=None, size=None: rng.normal(mean, noise, size),
        )


class Named(patro_sim.Experiment):
    def model(self, effect):
        level = pm.Normal("chain") + pm.Normal("unit", shape=self.n)
        return pm.Normal("y", level + effect * self.treated, 1)


def probability_near_zero():
    """The fourth store has no orders, and only a check keeps its p from going negative."""
    orders = np.arange(150) < np.array([45, 44, 46, 0, 54, 53])[:, None]
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, 0.02)
        p = 0.3 + effect * np.repeat([0, 1], 3) + pm.Normal("store", 0, 0.05, shape=6)
        pm.Bernoulli("y", p=p[:, None], observed=orders.astype(int))
    return model
