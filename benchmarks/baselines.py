"""What a user would write without patro-sim, for the scenario `student_newsvendor`."""

import numpy as np
import nutpie
import pymc as pm
from scipy.special import ndtr

TREATED = np.repeat([0.0, 1.0], 5)
RULES = 8
rng = np.random.default_rng(0)


def dataset() -> np.ndarray:
    return rng.normal(0.5 * rng.standard_t(3) * TREATED)


def model() -> pm.Model:
    with pm.Model() as unit_level:
        effect = pm.StudentT("effect", nu=3, mu=0, sigma=0.5)
        mean = pm.Flat("baseline") + effect * TREATED
        pm.Normal("outcome", mean, 1, observed=pm.Data("y", dataset()))
    return unit_level


def pm_sample_loop(datasets: int) -> None:
    with model():
        for _ in range(datasets):
            pm.set_data({"y": dataset()})
            pm.sample(1000, chains=4, cores=1, progressbar=False)


def nutpie_loop(datasets: int) -> None:
    compiled = nutpie.compile_pymc_model(model())
    for _ in range(datasets):
        swapped = compiled.with_data(y=dataset())
        nutpie.sample(swapped, draws=1000, chains=4, cores=1, progress_bar=False)


def numpy_loop(datasets: int, block: int = 2**14) -> float:
    """Draw (τ, d) and evaluate the payoff once a rule, with no inference. Blocks fit the cache."""
    total = 0.0
    for _ in range(datasets // block):
        effect = 0.5 * rng.standard_t(3, block)
        difference = rng.normal(effect, np.sqrt(0.4))
        for rule in range(RULES):
            k = difference - effect - 0.1 * rule
            left_over = np.exp(-k * k / 2) / np.sqrt(2 * np.pi) + k * ndtr(k)
            total += (10 * (10 + effect) - 30 * left_over + 5 * k).sum()
    return total
