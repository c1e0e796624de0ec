import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats

from patro_sim._engines.nuts.callbacks import CallbackModel


def test_swapped_data_transforms_and_vectors_give_the_conjugate_posterior():
    with pm.Model() as model:
        counts = pm.Data("counts", np.array([1, 2]))
        rate = pm.Gamma("rate", 2, 1, shape=2)
        pm.Deterministic("effect", rate[1] - rate[0])
        pm.Poisson("outcome", rate, observed=counts)
    ready = CallbackModel(model)
    for seen in [0, 9], [30, 4]:
        holding = ready.holding({"counts": seen}, None)
        fit = nutpie.sample(holding, tune=400, draws=1000, seed=1, cores=1, progress_bar=False)
        exact, draws = stats.gamma(2 + np.array(seen), scale=0.5), fit["posterior"]
        allowed = 5 * exact.std().max() / np.sqrt(1000)
        assert draws["rate"].values.mean(axis=(0, 1)) == pytest.approx(exact.mean(), abs=allowed)
        assert draws["rate"].values.std(axis=(0, 1)) == pytest.approx(exact.std(), abs=allowed)
        np.testing.assert_allclose(draws["effect"], np.diff(draws["rate"])[..., 0])
