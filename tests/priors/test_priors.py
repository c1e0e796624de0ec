import numpy as np
import pytest
from scipy import stats

import patro_sim
from patro_sim import InputError
from patro_sim._priors import family
from patro_sim._priors.prior import _build as built_prior
from patro_sim._scenario.loading import load
from tests.cases import FAMILIES, SPIKE, STUDENT, scenario


def experiment(*arguments, **tables):
    return load(scenario(*arguments, **tables)).cells[0].model()


@pytest.mark.parametrize(("table", "twin"), FAMILIES, ids=[table["dist"] for table, _ in FAMILIES])
def test_each_family_draws_and_integrates_as_scipy_does(table, twin):
    prior = experiment(table).prior
    bounds = table.get("lower", -np.inf), table.get("upper", np.inf)
    low, high = twin.cdf(bounds)
    draws = prior.draw(np.random.default_rng(2), 5000)
    assert stats.kstest((twin.cdf(draws) - low) / (high - low), "uniform").pvalue > 1e-4
    cut = twin.ppf(0.7 * low + 0.3 * high)
    assert prior.expect(lambda effect: 1.0 * (effect < cut), cuts=[cut]) == pytest.approx(
        0.3, abs=1e-7
    )


def test_truncating_a_mixture_reweighs_its_parts():
    prior = experiment(SPIKE | {"lower": -1.0}).prior
    assert prior.atoms == [(pytest.approx(0.8 / (0.8 + 0.2 * stats.norm.sf(-1))), 0)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"dist": "Gamma", "alpha": 2}, "prior: Gamma"),
        ({"dist": "HalfNormal", "sigma": 1, "upper": -1}, "no mass between lower and upper"),
        ({"dist": "Triangular", "lower": 0, "upper": 1, "c": 3}, "prior: Triangular"),
    ],
)
def test_an_impossible_prior_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        experiment(table)


def test_a_sweep_over_numbers_compiles_once(monkeypatch):
    import pytensor

    def solve(nus, sizes):
        patro_sim.run(
            scenario(
                STUDENT,
                sweep={"prior.nu": nus, "experiment.n": sizes},
                simulation={"datasets": 200},
            )
        )

    # What earlier tests left in either cache would hide a compilation from the first run.
    family._compiled.cache_clear()
    built_prior.cache_clear()
    compiled, original = [], pytensor.function
    monkeypatch.setattr(
        pytensor, "function", lambda *a, **k: compiled.append(1) or original(*a, **k)
    )
    solve([3], [10])
    first = len(compiled)
    solve([4.5, 7], [12, 50])
    assert len(compiled) == first > 0
