"""Models in the styles of PyMC's example gallery, each with an answer found without PyMC.

A function returns its model, and the mean and sd of the effect given the data that it observes.
"""

import numpy as np
import pymc as pm
import pymc.dims as pmd
from scipy import stats
from scipy.special import expit

from tests.faults import models

ARM = np.repeat([0, 1], 15)


def grid(*ranges, points=61):
    """Open axes, with one more at the end for the observations."""
    return [axis[..., None] for axis in np.ix_(*(np.linspace(*ends, points) for ends in ranges))]


def moments(effect, log_prior, log_likelihood):
    logs = log_prior + log_likelihood.sum(axis=-1, keepdims=True)
    weight = np.exp(logs - logs.max())
    weight /= weight.sum()
    mean = (weight * effect).sum()
    return mean, np.sqrt((weight * (effect - mean) ** 2).sum())


def linear_normal(design, prior_covariance, noise_covariance, outcomes, contrast):
    """For coefficients of prior mean zero."""
    shared = contrast @ prior_covariance @ design.T
    gain = np.linalg.solve(design @ prior_covariance @ design.T + noise_covariance, shared)
    return gain @ outcomes, np.sqrt(contrast @ prior_covariance @ contrast - gain @ shared)


def product(first, second):
    """The mean and variance of a product of independent variables, from theirs."""
    (a, u), (b, v) = first, second
    return a * b, (u + a**2) * (v + b**2) - (a * b) ** 2


def robust_groups():
    """The groups are independent given the degrees of freedom."""
    model = models.two_groups()
    mean, sd = grid((97, 103), (0.5, 5))
    roots = np.linspace(0.05, 16, 120)  # of nu − 1
    weights, firsts, variances = [], [], []
    for nu in 1 + roots**2:
        groups = [model.rvs_to_values[model[f"y_{i}"]].data for i in (0, 1)]
        logs = [stats.t.logpdf(y, nu, mean, sd) for y in groups]
        prior = stats.norm.logpdf(mean, 100, 9)
        (m0, s0), (m1, s1) = (moments(mean, prior, log) for log in logs)
        evidence = [np.exp(prior[..., 0] + log.sum(axis=-1)).sum() for log in logs]
        weights.append(np.prod(evidence) * np.sqrt(nu - 1) * np.exp(-nu / 29))
        firsts.append(m1 - m0)
        variances.append(s0**2 + s1**2)
    centre = np.average(firsts, weights=weights)
    spread = np.average(np.add(variances, np.square(firsts - centre)), weights=weights)
    return model, centre, np.sqrt(spread)


def relative_uplift():
    with pm.Model() as model:
        rate = pm.Beta("rate", alpha=20, beta=180, shape=2)
        pm.Binomial("bought", n=[900, 1100], p=rate, shape=2, observed=[85, 130])
        pm.Deterministic("effect", rate[1] / rate[0] - 1)
    odds_against = stats.betaprime(180 + 815, 20 + 85)
    inverse = odds_against.mean() + 1, odds_against.var()
    mean, variance = product(stats.beta(20 + 130, 180 + 970).stats(), inverse)
    return model, mean - 1, np.sqrt(variance)


def revenue_per_visitor():
    buyers, revenue = np.array([48, 60]), np.array([470.0, 690.0])
    with pm.Model(coords={"variant": ["A", "B"]}) as model:
        theta = pm.Beta("theta", 50, 450, dims="variant")
        lam = pm.Gamma("lam", alpha=90, beta=900, dims="variant")
        converted = pm.Binomial("converted", n=500, p=theta, observed=buyers, dims="variant")
        pm.Gamma("revenue", alpha=converted, beta=lam, observed=revenue, dims="variant")
        per_visitor = pm.Deterministic("per_visitor", theta / lam, dims="variant")
        pm.Deterministic("effect", per_visitor[1] - per_visitor[0])
    spend = stats.invgamma(90 + buyers, scale=900 + revenue)
    mean, variance = product(stats.beta(50 + buyers, 950 - buyers).stats(), spend.stats())
    return model, mean[1] - mean[0], np.sqrt(variance.sum())


def difference_in_differences():
    after = np.tile([0, 1], 15)
    y = 1 + 0.5 * after + 0.4 * ARM * after + np.random.default_rng(0).normal(0, 0.5, 30)
    with pm.Model(coords={"row": range(30)}) as model:
        table = pm.Data("table", np.column_stack([after, ARM, y]))
        time, group = table[:, 0], table[:, 1]
        effect, trend = pm.Normal("effect", 0, 1), pm.Normal("trend", 0, 2)
        level = pm.Normal("intercept", 0, 5) + pm.Normal("gap", 0, 1) * group
        mu = pm.Deterministic("mu", level + trend * time + effect * time * group, dims="row")
        pm.Normal("y", mu, 0.5, observed=table[:, 2], dims="row")
    design = np.column_stack([after * ARM, after, np.ones(30), ARM])
    return model, *linear_normal(design, np.diag([1, 4, 25, 1]), np.eye(30) / 4, y, np.eye(4)[0])


def partial_pooling():
    y, se = np.array([21.0, 6, -4, 9, 0]), np.array([14.0, 9, 15, 10, 8])
    with pm.Model(coords={"school": list("abcde")}) as model:
        z = pm.Normal("z", dims="school")
        spread, effect = pm.HalfCauchy("spread", 5), pm.Normal("effect", 0, 5)
        pm.Normal("y", effect + spread * z, se, observed=y, dims="school")
    effect, spread = grid((-25, 25), (0.05, 100.05), points=1001)
    prior = stats.norm.logpdf(effect, 0, 5) + stats.cauchy.logpdf(spread, 0, 5)
    return model, *moments(effect, prior, stats.norm.logpdf(y, effect, np.hypot(se, spread)))


def logistic_regression():
    y = np.random.default_rng(1).random(30) < 0.3 + 0.3 * ARM
    with pm.Model() as model:
        x = pm.Data("x", np.column_stack([np.ones(30), ARM]))
        beta = pm.Normal("beta", 0, 1.5, shape=2)
        pm.Bernoulli("y", p=pm.math.sigmoid(pm.math.dot(x, beta)), observed=y, shape=x.shape[0])
        pm.Deterministic("effect", pm.math.sigmoid(beta.sum()) - pm.math.sigmoid(beta[0]))
    a, b = grid((-5, 5), (-5, 5))
    likelihood = stats.bernoulli.logpmf(y, expit(a + b * ARM))
    return model, *moments(expit(a + b) - expit(a), -(a**2 + b**2) / 4.5, likelihood)


def negative_binomial():
    y = np.random.default_rng(2).negative_binomial(3, 0.4 - 0.1 * ARM)
    with pm.Model() as model:
        alpha = pm.Gamma("alpha", mu=3, sigma=1)
        rate = pm.math.exp(pm.Normal("intercept", 1.5, 0.5) + pm.Normal("effect", 0, 0.5) * ARM)
        pm.NegativeBinomial("y", mu=rate, alpha=alpha, observed=y)
    a, b, alpha = grid((0, 3), (-1.5, 2), (0.3, 9), points=41)
    prior = -2 * ((a - 1.5) ** 2 + b**2) + stats.gamma.logpdf(alpha, 9, scale=1 / 3)
    likelihood = stats.nbinom.logpmf(y, alpha, alpha / (alpha + np.exp(a + b * ARM)))
    return model, *moments(b, prior, likelihood)


def zero_inflated_counts():
    rng = np.random.default_rng(3)
    y = rng.poisson(3 + ARM) * (rng.random(30) < 0.7)
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("intercept", 1, 0.5) + pm.Normal("effect", 0, 0.5) * ARM)
        pm.ZeroInflatedPoisson("y", psi=pm.Beta("psi", 4, 2), mu=rate, observed=y)
    a, b, psi = grid((-0.3, 2.3), (-1.5, 1.8), (0.1, 0.995), points=41)
    prior = -2 * ((a - 1) ** 2 + b**2) + stats.beta.logpdf(psi, 4, 2)
    chance = psi * stats.poisson.pmf(y, np.exp(a + b * ARM)) + (1 - psi) * (y == 0)
    return model, *moments(b, prior, np.log(chance))


def censored_survival():
    y = np.minimum(np.exp(0.4 * ARM) * np.random.default_rng(4).weibull(1.5, 30), 1.5)
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("intercept", 0, 0.5) + pm.Normal("effect", 0, 0.5) * ARM)
        lifetime = pm.Weibull.dist(alpha=pm.LogNormal("shape", 0.4, 0.2), beta=scale)
        pm.Censored("y", lifetime, lower=None, upper=1.5, observed=y)
    a, b, log_shape = grid((-1.3, 1.3), (-1.3, 2), (-0.5, 1.3), points=41)
    lifetime = stats.weibull_min(np.exp(log_shape), scale=np.exp(a + b * ARM))
    prior = -2 * (a**2 + b**2) + stats.norm.logpdf(log_shape, 0.4, 0.2)
    return model, *moments(b, prior, np.where(y < 1.5, lifetime.logpdf(y), lifetime.logsf(y)))


def ordinal_ratings():
    y = np.digitize(0.8 * ARM + np.random.default_rng(5).logistic(size=30), [-0.5, 1])
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 1], 1, transform=ordered, initval=np.array([-1.0, 1]))
        pm.OrderedLogistic("y", eta=pm.Normal("effect") * ARM, cutpoints=cuts, observed=y)
    b, low, gap = grid((-3, 4), (-4, 2), (0.01, 5), points=41)
    first, second = expit(low - b * ARM), expit(low + gap - b * ARM)
    chance = np.where(y == 0, first, np.where(y == 1, second - first, 1 - second))
    return model, *moments(b, -(b**2 + (low + 1) ** 2 + (low + gap - 1) ** 2) / 2, np.log(chance))


def star_ratings():
    counts, stars = np.array([[9, 14, 17], [5, 12, 23]]), np.array([1.0, 2, 3])
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.full((2, 3), 4.0))
        pm.Multinomial("y", n=40, p=shares, observed=counts)
        pm.Deterministic("effect", (shares[1] - shares[0]) @ stars)
    old, new = (stats.dirichlet(4 + row) for row in counts)
    variance = stars @ (old.cov() + new.cov()) @ stars
    return model, (new.mean() - old.mean()) @ stars, np.sqrt(variance)


def mediation():
    rng = np.random.default_rng(6)
    m = 0.8 * ARM + rng.normal(size=30)
    y = 0.5 * m + rng.normal(size=30)
    with pm.Model() as model:
        b, a = pm.Normal("b"), pm.Normal("a")
        pm.Normal("y", b * pm.Normal("m", a * ARM, observed=m), observed=y)
        pm.Deterministic("effect", a * b)
    slopes = [(x @ z / (1 + x @ x), 1 / (1 + x @ x)) for x, z in ((ARM, m), (m, y))]
    mean, variance = product(*slopes)
    return model, mean, np.sqrt(variance)


def autoregression():
    y = np.random.default_rng(7).normal(0.5, 1, 20)
    with pm.Model() as model:
        rho = pm.math.stack([pm.Normal("effect"), 0.6])
        pm.AR("y", rho, sigma=1, constant=True, init_dist=pm.Normal.dist(), observed=y)
    return model, (y[1:] - 0.6 * y[:-1]).sum() / 20, 20**-0.5


def gaussian_process():
    days = np.arange(12.0)
    treated, y = days // 3 % 2, np.random.default_rng(8).normal(0.3, 1, 12)
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, ls=3.0)(days[:, None]) + 0.25 * np.eye(12)
        pm.MvNormal("y", pm.Normal("effect") * treated, cov=kernel, observed=y)
    noise = np.exp(-((days - days[:, None]) ** 2) / 18) + 0.25 * np.eye(12)
    return model, *linear_normal(treated[:, None], np.eye(1), noise, y, np.ones(1))


def missing_values():
    y = np.random.default_rng(9).normal(0.5 * ARM, 1)
    y[[3, 20]] = np.nan
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level") + pm.Normal("effect") * ARM, observed=y)
    seen = ~np.isnan(y)
    design = np.column_stack([ARM, np.ones(30)])[seen]
    return model, *linear_normal(design, np.eye(2), np.eye(28), y[seen], np.eye(2)[0])


def blocks_with_named_dimensions():
    y = np.random.default_rng(10).normal(size=(2, 3))
    with pm.Model(coords={"arm": ["old", "new"], "block": range(3)}) as model:
        treated = pmd.Data("treated", [0.0, 1.0], dims="arm")
        block = pmd.ZeroSumNormal("by_block", core_dims="block")
        mean = block + pmd.Uniform("effect", -9, 9) * treated
        sigma = pmd.LogNormal("sigma", 0, 0.3)
        observed = pmd.as_xtensor(y, dims=("arm", "block"))
        pmd.Normal("y", mean, sigma, observed=observed, dims=("arm", "block"))
    effect, log_sigma = (axis[..., 0] for axis in grid((-9, 9), (-1.5, 1.5), points=121))
    variances, axes = np.linalg.eigh(np.kron(np.ones((2, 2)), np.eye(3) - 1 / 3))
    residuals = (y.ravel() - effect[..., None] * np.repeat([0, 1], 3)) @ axes
    likelihood = stats.norm.logpdf(
        residuals, 0, np.sqrt(variances + np.exp(2 * log_sigma[..., None]))
    )
    prior = stats.norm.logpdf(log_sigma, 0, 0.3)
    return model, *moments(effect[..., None], prior[..., None], likelihood)


def censored_with_named_dimensions():
    y = np.clip(np.random.default_rng(11).normal(0.5, 1, 8), None, 1.0)
    with pm.Model(coords={"unit": range(8)}) as model:
        latent = pmd.Normal.dist(pmd.Normal("effect", 0, 1), 1)
        pmd.Censored("y", latent, upper=1.0, observed=pmd.as_xtensor(y, dims=("unit",)))
    (effect,) = grid((-4, 4))
    likelihood = np.where(y < 1, stats.norm.logpdf(y, effect), stats.norm.logsf(1, effect))
    return model, *moments(effect, -(effect**2) / 2, likelihood)


GALLERY = [
    robust_groups,
    relative_uplift,
    revenue_per_visitor,
    difference_in_differences,
    partial_pooling,
    logistic_regression,
    negative_binomial,
    zero_inflated_counts,
    censored_survival,
    ordinal_ratings,
    star_ratings,
    mediation,
    autoregression,
    gaussian_process,
    missing_values,
    blocks_with_named_dimensions,
    censored_with_named_dimensions,
]
