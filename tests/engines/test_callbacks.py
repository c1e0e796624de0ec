import ctypes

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
        holding = ready.holding({"counts": seen}, 1400, None)
        fit = nutpie.sample(holding, tune=400, draws=1000, seed=1, cores=1, progress_bar=False)
        exact, draws = stats.gamma(2 + np.array(seen), scale=0.5), fit["posterior"]
        allowed = 5 * exact.std().max() / np.sqrt(1000)
        assert draws["rate"].values.mean(axis=(0, 1)) == pytest.approx(exact.mean(), abs=allowed)
        assert draws["rate"].values.std(axis=(0, 1)) == pytest.approx(exact.std(), abs=allowed)
        np.testing.assert_allclose(draws["effect"], np.diff(draws["rate"])[..., 0])


def thread_states():
    api = ctypes.PyDLL(None)
    for name in "PyInterpreterState_Get", "PyInterpreterState_ThreadHead", "PyThreadState_Next":
        getattr(api, name).restype = ctypes.c_void_p
    state = api.PyInterpreterState_ThreadHead(ctypes.c_void_p(api.PyInterpreterState_Get()))
    count = 0
    while state:
        state = api.PyThreadState_Next(ctypes.c_void_p(state))
        count += 1
    return count


def test_a_fit_gives_back_the_thread_states_that_it_kept():
    with pm.Model() as model:
        pm.Normal("effect")
    holding = CallbackModel(model).holding({}, 100, None)
    before = thread_states()
    for seed in 1, 2, 3:
        nutpie.sample(holding, tune=50, draws=50, chains=2, seed=seed, cores=1, progress_bar=False)
    assert thread_states() <= before
