"""Models as PyMC's users write them, each of which once got a wrong number or none."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import patro_sim
from patro_sim._engines.batched import importance
from patro_sim._engines.choice import fastest_engine
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.base import Needs
from patro_sim._priors.prior import normal_prior
from tests.cases import by_rule, model_of, slow
from tests.faults import models

pytestmark = pytest.mark.xdist_group("own models")

SERIES = np.random.default_rng(0).normal(size=40).cumsum()
TIME = np.arange(40.0)


@pytest.mark.slow
def test_parameters_are_matched_by_name():
    decision = patro_sim.decide(models.PLAIN, model=models.reordered())
    assert decision["posterior_mean"].item() == pytest.approx(-0.024138, abs=0.003)
    assert decision["posterior_sd"].item() == pytest.approx(0.45486, rel=0.01)


@pytest.mark.slow
def test_a_model_with_named_dimensions_is_decided():
    decision = patro_sim.decide(models.PLAIN, model=models.named_dimensions())
    assert decision["posterior_mean"].item() == pytest.approx(0.25, abs=0.003)
    assert decision["posterior_sd"].item() == pytest.approx(0.3, rel=0.01)


def test_a_likelihood_that_is_only_a_potential_is_decided_but_not_run():
    with pytest.warns(patro_sim.Caution, match="tuned rules are left out"):
        decision = patro_sim.decide(models.PLAIN, model=models.potential_only())
    # NUTS gives it over 1,000 effective draws.
    assert abs(decision["posterior_mean"].item() - 0.4) < 4 * 0.70711 / np.sqrt(1000)
    with pytest.raises(patro_sim.InputError, match="ignore likelihood, a Potential"):
        patro_sim.run(models.PLAIN, model=models.potential_only())


def test_a_model_that_reads_its_own_lag_is_not_run():
    with pytest.raises(patro_sim.InputError, match="'y' reads the observed data of 'y'"):
        patro_sim.run(models.PLAIN, model=models.own_lag(SERIES))


def lag_in_a_design_matrix(effect):
    design = np.column_stack([TIME[7:], SERIES[:-7]])
    pm.Normal("y", effect + design @ pm.Normal("slopes", shape=2), observed=SERIES[7:])


def lag_in_a_panel(effect):
    panel = SERIES.reshape(4, 10)
    pm.Normal("y", effect * panel[:, :-1], observed=panel[:, 1:])


def lag_through_a_latent_level(effect):
    series = pm.Data("series", SERIES)
    pm.Normal("y", pm.Normal("level", effect * series[:-1]), observed=series[1:])


def mediator_as_data(effect):
    pm.Normal("visits", effect, observed=SERIES)
    pm.Normal("y", pm.Normal("slope") * SERIES, observed=TIME)


def scale_from_the_data(effect):
    series = pm.Data("series", SERIES)
    pm.Normal("y", effect, series.std(), observed=series)


def shape_from_the_data(effect):
    series = pm.Data("series", SERIES)
    pm.Normal("y", effect * pm.math.ones_like(series), shape=series.shape, observed=series)


def prior_from_the_data(effect):
    series = pm.Data("series", SERIES)
    pm.Normal("y", effect + pm.Normal("level", series.mean()), observed=series)


def one_table(effect):
    table = pm.Data("table", np.column_stack([TIME, SERIES]))
    pm.Normal("y", effect * table[:, 0], observed=table[:, 1])


def trend_with_a_placeholder(effect):
    pm.Normal("y", effect * TIME, observed=TIME + 1)


def pre_period(effect):
    pm.Normal("y", effect * SERIES[:20], observed=SERIES[20:])


READING = (
    lag_in_a_design_matrix,
    lag_in_a_panel,
    lag_through_a_latent_level,
    mediator_as_data,
    scale_from_the_data,
)
SOUND = shape_from_the_data, prior_from_the_data, one_table, trend_with_a_placeholder, pre_period


@pytest.mark.parametrize("state", READING + SOUND)
def test_only_a_model_that_reads_its_outcomes_cannot_be_drawn_from(state):
    with pm.Model() as model:
        state(pm.Normal("effect"))
    obstacle = UserModel.checked(model, "effect", None).stated.obstacle
    assert "reads the observed data" in obstacle if state in READING else obstacle is None


RARE_MODE_REGRET = 0.0016033


@pytest.mark.slow
def test_a_rare_second_mode_is_found():
    results = patro_sim.run(models.PLAIN, model=models.rare_mode())
    error = by_rule(results, "regret_mcse")["bayes"]
    assert abs(by_rule(results)["bayes"] - RARE_MODE_REGRET) < 3 * error < 0.09 * RARE_MODE_REGRET
    assert "failed" not in results["warnings"].item()


class Squared(patro_sim.Experiment):
    """The data see the effect's square closely, so the prior alone weighs its two signs."""

    def model(self, effect):
        return pm.Normal("y", effect**2, 0.01)


def as_experiment(centre):
    return model_of(Squared(n=2), normal_prior(centre, 0.8**2))


def as_whole_model(centre):
    with pm.Model() as model:
        Squared().model(pm.Normal("effect", centre, 0.8))
    return UserModel.checked(model, "effect", "y")


@pytest.mark.parametrize("stated", [as_experiment, as_whole_model])
@pytest.mark.parametrize("centre", [3.0, slow(2.0), slow(-3.5)])
def test_each_dataset_gives_a_faint_mode_its_mass(stated, centre):
    engine = fastest_engine(stated(centre), Needs())
    size = np.linspace(0.3, 1.2, 40)
    posterior = engine.fit(size**2, np.random.default_rng(0))
    effect = np.sign(centre) * np.linspace(-1.5, 1.5, 30_001)
    weight = stats.norm.pdf(effect, centre, 0.8) * stats.norm.pdf(
        size[:, None] ** 2, effect**2, 0.01
    )
    exact = weight[:, :15_000].sum(axis=1) / weight.sum(axis=1)
    found = posterior.nodes.expect(1.0 * (posterior.nodes.effect * centre < 0))
    assert exact.min() < 1e-3 and found == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_a_mode_that_is_lost_all_the_same_fails_a_check(monkeypatch):
    def blind(prior, effects, datasets, searches, rng):
        return np.tile(np.median(prior, axis=0), (datasets, searches, 1))

    monkeypatch.setattr(importance, "starting_points", blind)
    with pytest.warns(patro_sim.Caution, match="where the posterior has no mass"):
        results = patro_sim.run(models.PLAIN, model=models.rare_mode())
    assert by_rule(results)["bayes"] < RARE_MODE_REGRET / 2
