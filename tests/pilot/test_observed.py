"""One dataset of a user's experiment, as an array or a table, against its conjugate answer."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import patro_sim
from patro_sim import InputError
from tests.pilot.helpers import PLAIN, decide, figures, units

COSTLY = PLAIN | {"payoff": PLAIN["payoff"] | {"rollout_cost": 200}}
SALES = np.random.default_rng(0).normal(size=(8, 3)) + np.repeat([0, 1.2], 4)[:, None]


class Stores(patro_sim.Experiment):
    kind = "stores"
    weeks: int = 3

    def model(self, effect):
        level = pm.Normal("store", 0, 0.5, shape=self.n) + effect * self.treated
        return pm.Normal("sales", level[:, None], 1.0, shape=(self.n, self.weeks))

    def estimate(self, outcome):
        return outcome[self.treated == 1].mean(), np.sqrt((0.25 + 1 / 3) / 4)


def table(sales=SALES):
    """Stores of both arms in turn, week by week."""
    week, store = np.divmod(np.arange(sales.size), len(sales))
    store = np.array([0, 4, 1, 5, 2, 6, 3, 7])[store]
    return pd.DataFrame({"store": store, "w": store // 4, "y": sales[store, week]})


@pytest.mark.slow
def test_an_array_and_a_table_give_the_conjugate_answer():
    exact = patro_sim.decide(COSTLY, effect=SALES[4:].mean(), se=np.sqrt((0.25 + 1 / 3) / 4))
    found = patro_sim.decide(COSTLY, experiment=Stores(), observed=SALES, out="page.html")
    names = "effect", "se", "posterior_mean", "posterior_sd"
    # Four standard errors of a thousand effective draws, from a posterior of sd 0.36.
    assert figures(found, *names) == pytest.approx(figures(exact, *names), abs=0.045)
    assert found["tipping_effect"] == pytest.approx(float(exact["tipping_effect"]), abs=2e-3)
    assert {"patro", "significance"} <= set(found["rule"].values)
    assert "your model “stores”, with weeks 3" in Path("page.html").read_text()
    rows = decide(COSTLY, table(), experiment=Stores(), unit="store")
    assert figures(rows, *names) == figures(found, *names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": SALES.T, "experiment": Stores(n=8)}, "Transpose it"),
        ({"observed": 3.0}, "first axis is the units"),
        ({"observed": SALES, "se": 1.0}, "se: it does not combine with `observed`"),
        ({"observed": SALES, "lower_is_better": True}, 'does not combine with kind = "stores"'),
        ({"observed": SALES, "model": pm.Model()}, "does not combine with `model`"),
    ],
)
def test_an_array_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        patro_sim.decide(PLAIN, **{"experiment": Stores()} | options)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (table()[:-1], {"unit": "store"}, "from 2 to 3 outcomes"),
        (table()[:16], {"unit": "store"}, r"shape \(8, 3\), but the table gives \(8, 2\)"),
        (table(), {"covariate": "store"}, '--covariate does not combine with kind = "stores"'),
    ],
)
def test_a_table_that_is_not_the_models_array_is_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        decide(PLAIN, rows, experiment=Stores(), **options)


def test_an_array_serves_a_built_in_experiment_too():
    outcomes, document = SALES[:, 0], PLAIN | {"experiment": {"n": 8, "gamma": 3.0}}
    found = patro_sim.decide(document, observed=outcomes)
    expected = decide(document, units(outcomes[:2], outcomes[2:]))
    assert figures(found, "effect", "se") == figures(expected, "effect", "se")
    with pytest.raises(InputError, match="each of the n = 8 units"):
        patro_sim.decide(document, observed=outcomes[:6])


@pytest.mark.parametrize("key", ["n", "gamma", "sigma"])
def test_a_key_that_your_own_model_would_ignore_is_refused(key):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect"), observed=[1.0])
    with pytest.raises(InputError, match=f"experiment.{key}"):
        patro_sim.decide(
            {"payoff": PLAIN["payoff"]}, model=model, overrides={f"experiment.{key}": 4}
        )
