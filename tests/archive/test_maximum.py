"""Every fit against likelihoods and an optimiser that share no code with it."""

import itertools

import numpy as np
import pytest
from scipy import stats

from patro_sim._archive.candidates import CANDIDATES
from patro_sim._archive.curves import NormalCurves
from patro_sim._archive.maximising import fit_families
from patro_sim._archive.nonparametric import fit_nonparametric
from tests.archive.independent import EFFECTS, ERRORS, archive, best_log_likelihood, log_likelihood
from tests.cases import slow

KINDS = list(itertools.product(EFFECTS, ERRORS))


@pytest.mark.parametrize("name", CANDIDATES)
@pytest.mark.parametrize("scale", [1e-3, 0.4, 30])
def test_each_marginal_and_its_slopes(name, scale):
    candidate = CANDIDATES[name]
    d, se = np.array([-4, -1, 0.1, 3, 2]), np.array([2, 0.5, 0.01, 1, 40])
    for shape in [[shape] for shape in candidate.shapes[:2]] or [[]]:
        point = np.array([0.1, np.log(scale), *shape])

        def terms(p):
            return candidate.log_marginal(NormalCurves(d, se), p[0], np.exp(p[1]), *p[2:])

        logs, *slopes = terms(point)
        expected = log_likelihood(candidate.table(0.1, scale, *shape), d, se)
        assert logs.sum() == pytest.approx(expected, abs=1e-6)
        steps = 1e-5 * np.eye(len(point))
        differences = [(terms(point + h)[0] - terms(point - h)[0]) / 2e-5 for h in steps]
        np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("effects", "errors", "rows"),
    [
        *((*kind, 20) for kind in KINDS[2::3]),
        *(
            slow(*kind, rows)
            for kind, rows in zip(KINDS * 2, itertools.cycle([30, 100, 300, 1000]))
        ),
    ],
)
def test_no_family_is_beaten_by_differential_evolution(effects, errors, rows):
    d, se = archive(effects, errors, rows, seed=7)
    for fit in fit_families(NormalCurves(d, se)):
        assert fit.log_likelihood == pytest.approx(log_likelihood(fit.table, d, se), abs=1e-3)
        assert fit.log_likelihood > best_log_likelihood(fit.family, d, se) - 1e-3


@pytest.mark.parametrize(
    ("effects", "errors", "rows"),
    [
        ("weak", "very uneven", 3000),
        *(slow(e, "uneven", 100_000) for e in ("rare", "weak")),
    ],
)
def test_a_long_archive_is_searched_whole(effects, errors, rows):
    d, se = archive(effects, errors, rows, seed=7)
    for fit in fit_families(NormalCurves(d, se)):
        if fit.family in ("Normal", "Mixture"):  # the others' independent integrals are too slow
            assert fit.log_likelihood > best_log_likelihood(fit.family, d, se) - 1e-3


@pytest.mark.parametrize(("effects", "errors"), KINDS)
def test_the_nonparametric_bound_holds_on_a_dense_grid(effects, errors):
    d, se = archive(effects, errors, 200, seed=1)
    fit = fit_nonparametric(NormalCurves(d, se))
    density = stats.norm.pdf(d[:, None], fit.places, se[:, None]) @ fit.weights
    assert fit.weights.sum() == pytest.approx(1) and len(fit.places) < 30
    assert fit.log_likelihood == pytest.approx(np.log(density).sum(), abs=1e-8)
    grid = np.random.default_rng(0).normal(d, se, (50, len(d))).ravel()
    most = (stats.norm.pdf(grid[:, None], d, se) / density).mean(axis=1).max()
    assert len(d) * np.log(most) - 1e-8 <= fit.bound < 0.01


def test_there_is_no_nonparametric_prior_that_a_scenario_could_not_hold():
    assert fit_nonparametric(NormalCurves(np.arange(5000.0), np.full(5000, 0.01))) is None
