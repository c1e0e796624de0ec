"""How closely a typical dataset locates the effect, from the model alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors
from scipy.sparse.linalg import LinearOperator, minres

from patro_sim._compiling import INTERPRETED, compile_graph, compiler_settings, of_a_point
from patro_sim._errors import InputError
from patro_sim._models.base import DATASET
from patro_sim._models.user.stated import PriorDraws, StatedModel, robust_sd
from patro_sim._numerics.arrays import Array
from patro_sim._progress.steps import step

_DATASETS = 15  # of which the median is taken
_NULL_EFFECTS = 0.0, 1.0, 0.5  # of a difference; failing that, of a ratio; or a share
_LOG2_WIDTHS = -50.0, 50.0  # between which the conditional width is sought
_HALVINGS = 10  # of that range, which place the width within 7%
_MOST_ITERATIONS = 60  # exchangeable units give few distinct eigenvalues, so most need under 20

_found: dict[str, float] = {}


def typical_se(stated: StatedModel) -> float:
    """The median over datasets of √(H⁻¹)₀₀, under a null effect.

    H is minus the Hessian of the joint log density at the parameters that drew the dataset, and
    the effect is its first coordinate. For a linear normal model that is the exact standard error.
    Where the density has no curvature to speak of, the other parameters are held fixed instead.
    """
    if stated.token not in _found:
        with compiler_settings(), step("measuring the experiment's precision", usual_seconds=4):
            _found[stated.token] = _typical_se(stated)
    return _found[stated.token]


def _typical_se(stated: StatedModel) -> float:
    draws = _null_draws(stated)
    model = stated.arranged(stated.observing(draws.data[0]))
    point, (log_density,) = of_a_point(model, [model.logp()])
    (dataset,) = {v for v in ancestors([log_density]) if v.name == DATASET}
    evaluate = compile_graph([point], log_density, INTERPRETED)
    curvature = _curvature(point, log_density)
    scales = np.nan_to_num(robust_sd(draws.points), nan=1.0, posinf=1.0)
    widths = []
    marginal = []
    for truth, data in zip(draws.points, draws.data, strict=True):
        dataset.set_value(data)
        widths.append(_conditional_width(evaluate, truth))
        scales[0] = widths[-1]
        marginal.append(_marginal_sd(partial(curvature, truth), scales) if curvature else np.nan)
    width = float(np.median(widths))
    if np.isnan(marginal).mean() > 0.5:
        return width
    se = float(np.nanmedian(marginal))
    # Ignorance of the other parameters cannot narrow the likelihood, but a corner can seem to.
    return se if se > width / 2 else width


def _null_draws(stated: StatedModel) -> PriorDraws:
    """At the first null effect for which the model is valid."""
    rng = np.random.default_rng(0)
    errors = []
    for effect in _NULL_EFFECTS:
        try:
            return stated.draw(rng, _DATASETS, np.full(_DATASETS, effect))
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _conditional_width(log_density: Callable[[Array], Array], truth: Array) -> float:
    """The step in the effect alone at which the log density, averaged over ±, falls by ½."""
    height = log_density(truth)
    axis = np.eye(1, len(truth))[0]
    low, high = _LOG2_WIDTHS
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        sides = np.array([log_density(truth + sign * 2**middle * axis) for sign in (-1, 1)])
        sides = sides[np.isfinite(sides)]  # one side may be outside the model's domain
        if len(sides) and height - sides.mean() < 0.5:
            low = middle
        else:
            high = middle
    return float(2 ** ((low + high) / 2))


def _curvature(point: Any, log_density: Any) -> Callable[[Array, Array], Array] | None:
    """(point, v) -> H·v; None if the model has no second derivatives."""
    direction = pt.dvector("direction")
    try:
        slope = pt.grad(log_density, point) @ direction
        product = -pt.grad(slope, point, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None
    return compile_graph([point, direction], product, INTERPRETED)


def _marginal_sd(times_hessian: Callable[[Array], Array], scales: Array) -> float:
    """√(H⁻¹)₀₀, or NaN. H is never formed, since it may have a row for each unit."""
    size = len(scales)
    scaled = LinearOperator((size, size), lambda v: scales * times_hessian(scales * v), dtype=float)
    try:
        column, _ = minres(scaled, np.eye(1, size)[0], rtol=1e-13, maxiter=_MOST_ITERATIONS)
    except ValueError:  # a product was not finite
        return np.nan
    return float(scales[0] * np.sqrt(column[0])) if column[0] > 0 else np.nan
