"""Random linear normal models in disguise, whose posteriors are known exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from patro_sim._engines.choice import fastest_engine
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.base import Needs
from tests.cases import slow

MOST_PARAMETERS = 8
DATASETS = 200


class Generated:
    """Each quantity is a pair: its PyMC variable, and its loadings on independent normal scores."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.names = iter(self.rng.permutation(list("abcdefghijklmnopqrstuvwxyz")))
        self.scores = iter(np.eye(MOST_PARAMETERS))
        self.quantities = []
        self.outcomes = {}
        steps = [self.parameter] * self.rng.integers(1, 4)
        steps += [self.deterministic] * self.rng.integers(3)
        steps += [self.outcome] * self.rng.integers(1, 4)
        with pm.Model() as self.model:
            self.parameter()
            for k in self.rng.permutation(len(steps)):
                steps[k]()
            effect, self.contrast = self.combination()
            pm.Deterministic("effect", effect)

    def combination(self):
        """Of up to three quantities, in any order."""
        chosen = self.rng.permutation(len(self.quantities))[:3]
        weights = self.rng.uniform(0.4, 1, len(chosen)) * self.rng.choice([-1, 1], len(chosen))
        pairs = [(weight, self.quantities[k]) for weight, k in zip(weights, chosen, strict=True)]
        return tuple(sum(weight * quantity[side] for weight, quantity in pairs) for side in (0, 1))

    def parameter(self):
        """A scalar or a vector, which may depend on others, and may be stated through its log."""
        dependent = self.quantities and self.rng.random() < 0.5
        mean, loadings = self.combination() if dependent else (0.0, 0.0)
        sd = self.rng.uniform(0.3, 1.5)
        shape = (2,) * self.rng.integers(2)
        name = str(next(self.names))
        if self.rng.random() < 0.5:
            variable = pm.math.log(pm.LogNormal(name, mean, sd, shape=shape))
        else:
            variable = pm.Normal(name, mean, sd, shape=shape)
        for index in np.ndindex(shape):
            self.quantities.append((variable[index], loadings + sd * next(self.scores)))

    def deterministic(self):
        variable, loadings = self.combination()
        self.quantities.append((pm.Deterministic(str(next(self.names)), variable), loadings))

    def outcome(self):
        means, loadings = zip(*(self.combination() for _ in range(2)), strict=True)
        name = str(next(self.names))
        pm.Normal(name, pt.stack(means), 0.7, observed=np.zeros(2))
        self.outcomes[name] = np.array(loadings)

    def exact(self, datasets):
        """The posterior means of datasets that are given by name, and their common sd."""
        design = np.vstack(list(self.outcomes.values()))
        data = np.array([np.concatenate([y[name] for name in self.outcomes]) for y in datasets])
        covariance = np.linalg.inv(np.eye(MOST_PARAMETERS) + design.T @ design / 0.7**2)
        means = data @ design @ covariance @ self.contrast / 0.7**2
        return means, np.sqrt(self.contrast @ covariance @ self.contrast)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 12))])
def test_a_generated_model_gets_its_exact_posterior(seed):
    generated = Generated(seed)
    joint = UserModel.checked(generated.model, "effect", None)
    rng = np.random.default_rng(0)
    truth = joint.draw_truth(rng, DATASETS)
    data = joint.draw_data(rng, truth)
    means, sd = generated.exact(map(joint.unpack, data))
    assert stats.kstest((truth.effect - means) / sd, "norm").pvalue > 1e-3

    engine = fastest_engine(joint, Needs())
    posterior = engine.fit(data, rng)
    # A density that is read in the wrong order would be left to NUTS, and come out right.
    assert engine.name == "batched" and (posterior.diagnostics["method"] == 0).mean() > 0.8
    errors = np.array([(posterior.nodes.mean - means) / sd, posterior.nodes.sd / sd - 1])
    assert (np.abs(errors) < 4 / np.sqrt(posterior.effective_draws)).all()
    assert (np.abs(errors.mean(axis=1)) < 0.005).all()
