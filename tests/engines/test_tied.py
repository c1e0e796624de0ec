"""Tied latent values through the batched engine, against answers that share no code with it."""

import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import signal, special, stats

import patro_sim
from patro_sim._checks.audit import audit, audit_status
from patro_sim._engines.batched.block.finding import block_of
from patro_sim._engines.batched.block.plans import block_curves
from patro_sim._engines.batched.escalation import Batched
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.base import Needs
from patro_sim._priors.prior import normal_prior
from tests.cases import REFERENCE, model_of, slow
from tests.engines import tied
from tests.engines.filtering import walk_logs
from tests.engines.test_hierarchical import (
    EFFECTS,
    SLAB,
    SPIKE,
    STEP,
    assert_within_its_error,
    fitted,
    misses,
    normal_logs,
    spiked,
)

pytestmark = pytest.mark.xdist_group("tied")

SCORES = np.arange(-5, 5.1, 0.25)
LOG_WEIGHTS = stats.norm.logpdf(SCORES) + np.log(0.25)


def covariance(tie, scale, n):
    """Of `tied.tied`."""
    periods = np.arange(n)
    if tie in ("walk", "steps"):
        return 0.5**2 + scale**2 * np.minimum.outer(periods, periods)
    if tie in ("zero sum", "less mean"):
        return scale**2 * (np.eye(n) - 1 / n)
    lags = np.sqrt(3) * np.abs(np.subtract.outer(periods, periods)) / tied.LENGTH
    return scale**2 * (1 + lags) * np.exp(-lags) + 1e-6 * np.eye(n)


def covariances(experiment):
    """Of the level of `Switchback`, at each of the `SCORES` of its scale."""
    scales = experiment.scale * np.exp(0.4 * SCORES)
    return np.array([0.5**2 + covariance(experiment.tie, s, experiment.n) for s in scales])


@pytest.mark.parametrize(
    "tie", ["walk", *map(slow, ["steps", "GP", "centred GP", "zero sum", "less mean"])]
)
def test_normal_outcomes_match_linear_algebra_however_the_tie_is_written(tie):
    experiment = tied.Switchback(n=30, tie=tie)
    data, posterior = fitted(spiked(experiment), 20)
    residual = covariances(experiment) + np.eye(30)
    logs = normal_logs(data - experiment.baseline, experiment.live, residual, LOG_WEIGHTS)
    assert_within_its_error(posterior, logs, SPIKE)
    assert not posterior.diagnostics["method"].any()
    np.testing.assert_allclose(posterior.log_evidence, np.log(np.exp(logs) @ SPIKE), atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("tie", ["walk", "steps", "zero sum", "less mean", "AR"])
def test_the_work_grows_only_in_proportion_to_a_walk_or_levels_that_sum_to_zero(tie):
    prior = block_of(spiked(tied.Switchback(n=200, tie=tie))).prior
    assert prior.work < 30 * 200


@pytest.mark.slow
def test_a_wedge_with_unknown_noise_has_three_scales():
    experiment = tied.Wedge(n=4, periods=6, family="unknown noise")
    data, posterior = fitted(spiked(experiment), 6)
    scores = np.arange(-4, 4.1, 0.5)
    residuals, log_weights = [], []
    for spread, drift, noise in np.reshape(np.meshgrid(scores, scores, scores), (3, -1)).T:
        stores = np.kron(covariance("zero sum", np.exp(-0.7 + 0.3 * spread), 4), np.ones((6, 6)))
        weeks = np.tile(covariance("walk", np.exp(-1.8 + 0.4 * drift), 6), (4, 4))
        residuals.append(stores + weeks + np.exp(0.8 * noise) * np.eye(24))
        log_weights.append(stats.norm.logpdf([spread, drift, noise]).sum())
    logs = normal_logs(data.reshape(6, -1), experiment.live.ravel(), residuals, log_weights)
    assert_within_its_error(posterior, logs, SPIKE)


class Precise(patro_sim.Experiment):
    """Outcomes near a million, whose noise may be far below what its prior expects."""

    kind = "test_precise"

    def model(self, effect):
        first = pm.Normal.dist(1e6, 1e3)
        walk = pm.GaussianRandomWalk("walk", sigma=5, init_dist=first, shape=self.n // 3)
        mean = walk[:, None] + effect * np.array([0, 0, 1])
        return pm.Normal("y", mean, pm.HalfNormal("noise", 2))


@pytest.mark.slow
def test_noise_far_below_its_prior_median():
    joint = model_of(Precise(n=30), normal_prior(0, 0.25))
    rng = np.random.default_rng(0)
    noise, live = np.array([0.005, 0.05, 3.0])[:, None, None], np.array([0, 0, 1])
    data = 1e6 + 5 * rng.normal(size=(3, 10, 1)).cumsum(1) + noise * rng.normal(size=(3, 10, 3))
    posterior = Batched.of(joint, Needs()).fit(data + 0.3 * live)
    assert (posterior.error <= 5e-3).all() and np.isinf(posterior.effective_draws).all()
    # With so little noise the walk is as good as flat, and the posterior is Student's t on 18.
    within = data[:2] - data[:2].mean(axis=2, keepdims=True)
    estimate = 1.5 * within[..., 2].mean(axis=1)
    squares = ((within - estimate[:, None, None] * (live - 1 / 3)) ** 2).sum(axis=(1, 2))
    sd = np.sqrt(squares / (10 * 2 / 3) / (18 - 2))
    np.testing.assert_allclose(posterior.nodes.sd[:2], sd, rtol=0.01)
    assert (abs(posterior.nodes.mean[:2] - 0.3 - estimate) < 0.04 * sd).all()


@pytest.mark.slow
def test_an_effect_that_multiplies_the_level():
    experiment = tied.Switchback(n=20, lift=True, baseline=4)
    data, posterior = fitted(spiked(experiment), 8)
    logs = np.empty((len(data), len(EFFECTS)))
    for k, effect in enumerate(EFFECTS):
        factor = 1 + effect * experiment.live / 4
        each = [
            stats.multivariate_normal.logpdf(
                data, 4 * factor, level * np.outer(factor, factor) + np.eye(20)
            )
            for level in covariances(experiment)
        ]
        logs[:, k] = special.logsumexp(each + LOG_WEIGHTS[:, None], axis=0)
    assert_within_its_error(posterior, logs, SPIKE)


WEAK = {
    "counts near one": tied.Switchback(n=30, family="count"),
    "rare counts": tied.Switchback(n=30, family="count", baseline=-1.5, scale=0.3),
    "one bit a period": tied.Switchback(n=30, family="binary", scale=0.5),
}


@pytest.mark.parametrize("name", ["counts near one", slow("rare counts"), slow("one bit a period")])
def test_outcomes_on_which_laplaces_method_is_weak_match_a_filter(name):
    joint = spiked(WEAK[name])
    data, posterior = fitted(joint, 3 if name == "counts near one" else 16)
    logs = walk_logs(WEAK[name], data, EFFECTS)
    assert_within_its_error(posterior, logs, SPIKE)


@pytest.mark.slow
def test_the_diagnostic_refuses_what_too_few_nodes_get_wrong():
    experiment = WEAK["one bit a period"]
    joint = spiked(experiment)
    data = np.zeros((2, 30), dtype=int)
    data[0, 1] = data[1, ::2] = 1  # almost no events, and then as many as can be
    _, first, *_, last = block_curves(joint)
    posterior, _, passed = first.attempt(data, np.random.default_rng(0))
    assert passed.tolist() == [False, True]
    logs = walk_logs(experiment, data, EFFECTS)
    thorough = last.attempt(data, np.random.default_rng(0))[0]
    assert misses(thorough, logs, SPIKE)[0] < min(5e-3, misses(posterior, logs, SPIKE)[0])


@pytest.mark.slow
def test_heavy_tails_leave_no_second_mode_unseen():
    joint = model_of(tied.Contaminated(n=8), normal_prior(0, 0.25))
    data = np.vstack([joint.survey.data[:60], [0, 0.1, 4, 4.1, 0, 0.2, 3.9, 4]])
    levels = STEP * np.arange(-1200, 1201)
    spread = stats.norm.pdf(STEP * np.arange(-48, 49), 0, 0.2) * STEP
    units = signal.convolve(
        stats.cauchy.pdf(data[..., None], levels, 0.3), [[spread]], "same", "direct"
    )
    control, treated = units[:, :4].prod(axis=1), units[:, 4:].prod(axis=1)
    control = (control * stats.norm.pdf(levels, 0, 5))[:, 120:-120]
    logs = np.log([np.correlate(*pair) for pair in zip(treated, control, strict=True)])
    for curve in block_curves(joint)[1:]:
        posterior, error, passed = curve.attempt(data, np.random.default_rng(0))
        assert not passed[-1]
        assert (misses(posterior, logs, SLAB) < 3 * np.maximum(error, 2e-3))[passed].all()
    assert passed.any()


EFFECT_PRIORS = {
    "a parameter": lambda: pm.Normal("effect", 0, 0.5),
    "a function": lambda: pm.Deterministic("effect", pm.Normal("score") / 2),
    "a point mass": lambda: pm.Deterministic(
        "effect", pm.math.switch(pm.Uniform("chance") > 0.6, pm.Normal("slab", 0, 0.5), 0.0)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EFFECT_PRIORS)
def test_a_whole_model_meets_its_own_prior_of_the_effect(name):
    experiment = WEAK["counts near one"]
    with pm.Model() as model:
        experiment.model(EFFECT_PRIORS[name]())
    data, posterior = fitted(UserModel.checked(model, "effect", "y"), 8)
    assert np.isfinite(posterior.effective_draws).all() == (name != "a parameter")
    prior = SPIKE if name == "a point mass" else SLAB
    assert_within_its_error(posterior, walk_logs(experiment, data, EFFECTS), prior)


class Bent(patro_sim.Experiment):
    """Levels that are not linear in the walk, in ways that few draws of the prior would show."""

    kind = "test_bent"
    bend: str

    def model(self, effect):
        walk = tied.tied("walk", 0.2, self.n)
        bent = {"floor": pm.math.maximum(walk, -6), "peak": walk - walk.max()}[self.bend]
        return pm.Normal("y", bent + np.roll(np.eye(self.n), 1, 0) @ bent + effect * self.treated)


@pytest.mark.parametrize("bend", ["floor", "peak"])
def test_what_is_not_linear_is_not_taken_for_a_block(bend):
    assert block_of(spiked(Bent(n=12, bend=bend))) is None


class Written(patro_sim.Experiment):
    """One model of counts, in several forms."""

    kind = "test_written"
    form: str

    def model(self, effect):
        trend = tied.tied("walk", pm.LogNormal("scale", np.log(0.2), 0.4), self.n)
        change = effect * WEAK["counts near one"].live
        if self.form == "a product":
            return pm.Poisson("y", pm.LogNormal("rate", 0.5, 0.5) * np.exp(trend) * np.exp(change))
        rate = np.exp(pm.Normal("baseline", 0.5, 0.5) + trend + change)
        return pm.Poisson("early", rate[:12]), pm.Poisson("late", rate[12:])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["a product", "two outcomes"])
def test_counts_match_a_filter_however_they_are_written(form):
    joint = spiked(Written(n=30, form=form))
    assert block_of(joint)
    data, posterior = fitted(joint, 4)
    assert_within_its_error(posterior, walk_logs(WEAK["counts near one"], data, EFFECTS), SPIKE)


class Sometimes(patro_sim.Experiment):
    """Each outcome is normal, but with one of two noises."""

    kind = "test_sometimes"

    def model(self, effect):
        level = tied.tied("walk", 0.2, self.n) + effect * self.treated
        return pm.NormalMixture("y", w=[0.9, 0.1], mu=level[:, None], sigma=[1.0, 3.0])


@pytest.mark.slow
def test_a_mixture_of_normals_is_not_taken_for_one():
    block = block_of(spiked(Sometimes(n=12)))
    assert not block.normal_outcomes and not block.log_concave


@pytest.mark.slow
def test_the_short_audit_passes_a_sound_engine_and_fails_a_shifted_one():
    joint = model_of(tied.Wedge(n=8, family="count"), normal_prior(0, 0.25))
    engine = Batched.of(joint, Needs())
    assert audit_status(audit(joint, engine, np.random.default_rng(0))).state == "pass"
    # This prior moves a typical posterior by about a sixth of its sd.
    wrong = tuple(replace(method, prior=normal_prior(0.17, 0.25)) for method in engine.methods)
    found = audit(joint, replace(engine, methods=wrong), np.random.default_rng(0))
    assert audit_status(found).state == "fail"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wedge", "interrupted"])
def test_solve_gives_the_reference_regrets(name):
    folder = REFERENCE / "trends"
    expected = json.loads((folder / "expected.json").read_text())[name]
    results = patro_sim.solve(
        folder / f"{name}.toml",
        plugin=folder / "plugin.py",
        overrides={"simulation.datasets": 60_000},
    ).isel(cell=0)
    for rule in "bayes", "pto":
        found = results.sel(rule=rule)
        assert found["regret_mcse"] < 0.005 * found["regret"]
        allowed = expected["tolerance"] * expected[rule] + 3 * found["regret_mcse"]
        assert abs(found["regret"] - expected[rule]) < allowed
    assert "differs" not in results["fit_finding"]


@pytest.mark.slow
def test_workers_give_the_same_numbers_whichever_nodes_each_has_kept():
    def run(datasets, **options):
        overrides = {"simulation.datasets": datasets}
        experiment = tied.Wedge(n=4, periods=6, family="count")
        return patro_sim.run(
            "stepped_wedge", experiment=experiment, overrides=overrides, report=False, **options
        )

    run(2100, out="out")
    np.testing.assert_array_equal(run(4200, out="out", workers=2)["regret"], run(4200)["regret"])
