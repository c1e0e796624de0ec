"""Normal outcomes in PyMC, at unit level and through their sufficient statistics.

Simulation draws from these variables, quadrature evaluates their log density, and NUTS samples
models that hold them.
"""

from functools import cache
from typing import Any

from patro_sim._experiments.deferred import compiling, pm, pt


def unit_outcomes(
    baseline: Any, effect: Any, treated_variance: Any, sigma: Any, treated: Any, **options: Any
) -> Any:
    """y = b + τᵢ·w + ε. A unit's own effect τᵢ is normal, so it is folded into the variance."""
    sd = pt.where(treated, pt.sqrt(treated_variance), sigma)
    return pm.Normal("outcome", mu=baseline + effect * treated, sigma=sd, **options)


def difference(
    effect: Any, treated_variance: Any, sigma: Any, n_control: Any, n_treated: Any, **options: Any
) -> Any:
    """d, the difference in means: with a flat prior on b, all that the data say about τ."""
    standard_error = pt.sqrt(treated_variance / n_treated + sigma**2 / n_control)
    return pm.Normal("difference", mu=effect, sigma=standard_error, **options)


def sample_variance(treated_variance: Any, n_treated: Any, **options: Any) -> Any:
    """The treated arm's sample variance, σ1²·χ²(n1 − 1)/(n1 − 1)."""
    shape = (n_treated - 1) / 2
    return pm.Gamma("sample_variance", alpha=shape, beta=shape / treated_variance, **options)


def _design() -> list[Any]:
    return [pt.dscalar(name) for name in ("sigma", "n_control", "n_treated")]


@cache
def difference_log_density() -> Any:
    """(d, τ, σ1², σ, n0, n1) -> log density; τ is a matrix, d and σ1² are columns."""
    inputs = [pt.dcol("d"), pt.dmatrix("effect"), pt.dcol("treated_variance"), *_design()]
    with pm.Model(model=None):
        variable = difference(*inputs[1:])
    return compiling.compile_graph(inputs, pm.logp(variable, inputs[0]))


@cache
def sample_variance_log_density() -> Any:
    """(s², σ1², n1) -> log density; σ1² is a matrix and s² a column."""
    inputs = [pt.dcol("s2"), pt.dmatrix("treated_variance"), pt.dscalar("n_treated")]
    with pm.Model(model=None):
        variable = sample_variance(*inputs[1:])
    return compiling.compile_graph(inputs, pm.logp(variable, inputs[0]))


@cache
def summary_sampler(heterogeneous: bool) -> Any:
    """(τ, σ1², σ, n0, n1) -> d, and s² if heterogeneous, along a dataset dimension."""
    variance = (pt.dvector if heterogeneous else pt.dscalar)("treated_variance")
    inputs = [pt.dvector("effect"), variance, *_design()]
    with pm.Model(model=None) as model:
        difference(*inputs)
        if heterogeneous:
            sample_variance(variance, inputs[-1])
    return compiling.Sampler(inputs, model.free_RVs)


@cache
def unit_sampler() -> Any:
    """(b, τ, σ1², σ, w) -> outcomes by dataset and unit; b, τ and σ1² are columns."""
    inputs = [pt.dcol(), pt.dcol(), pt.dcol(), pt.dscalar(), pt.drow()]
    with pm.Model(model=None):
        return compiling.Sampler(inputs, [unit_outcomes(*inputs)])
