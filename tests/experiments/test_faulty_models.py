"""Models as PyMC's users write them, each of which once got a wrong number or none."""

import numpy as np
import pymc as pm
import pytest

import patro_sim
from patro_sim._experiments.user import UserModel
from tests.faults import models

pytestmark = pytest.mark.xdist_group("own models")

SERIES = np.random.default_rng(0).normal(size=40).cumsum()
TIME = np.arange(40.0)


def test_parameters_are_matched_by_name():
    decision = patro_sim.decide(models.PLAIN, model=models.reordered())
    assert decision["posterior_mean"].item() == pytest.approx(-0.024138, abs=0.003)
    assert decision["posterior_sd"].item() == pytest.approx(0.45486, rel=0.01)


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
