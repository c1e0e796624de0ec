"""The likelihood of the effect, with every other parameter integrated out, for any experiment."""

import numpy as np

from patro_sim._engines.batched.curves import Cover, Curves, SinhGrid
from patro_sim._engines.batched.integrators import FromDensity
from patro_sim._engines.batched.nested import Nested
from patro_sim._engines.batched.plans import curves_for
from patro_sim._errors import InputError
from patro_sim._experiments.joint import Datasets, JointModel
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._numerics.arrays import Array

_GRIDS = SinhGrid(8, 0.68), SinhGrid(50, 0.25)  # for a built-in experiment's other parameters
_TOLERANCE = 1e-4  # of its log likelihood, past which the second grid is used
_WIDEST_STEP = 0.6  # between effects; a wider one is too coarse for the tails


def log_likelihood(
    joint: JointModel, data: Datasets, effects: Array, rng: np.random.Generator | None = None
) -> tuple[Array, Array]:
    """log p(dataset | effect) and its estimated absolute error, each by dataset and effect.

    `effects` is one row for all the datasets, or a row for each. An error of 1 means unknown.
    """
    effects = np.broadcast_to(effects, (len(data), np.shape(effects)[-1])).astype(float)
    if joint.guesses:
        return _at_each_effect(joint.guesses, data, effects)
    return _interpolated(joint, data, effects, rng or np.random.default_rng(0))


def _at_each_effect(joint: TwoArms, data: Array, effects: Array) -> tuple[Array, Array]:
    log = np.empty(effects.shape)
    error = np.ones(effects.shape)
    for grid in _GRIDS:
        rows, columns = np.nonzero(error > _TOLERANCE)
        if len(rows):
            found = Nested(joint, grid).integrate(data[rows], effects[rows, columns, None])
            log[rows, columns] = found.log[:, 0]
            error[rows, columns] = found.error[:, 0]
    return log, error


def _interpolated(
    joint: JointModel, data: Array, effects: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """From curves that reach all the effects. A dataset that fails goes on to a finer one."""
    methods = curves_for(joint) if joint.prior else []
    if not methods:
        raise InputError(
            "This needs the likelihood of the effect as a curve, which cannot be found for this "
            "model: it has several modes, or too many parameters that are not one for each unit."
        )
    cover = Cover.of(joint, effects.min(), effects.max())
    log = np.empty(effects.shape)
    error = np.empty(effects.shape)
    pending = np.arange(len(data))
    for method in methods:
        grid, integrator = method.grid, method.integrator
        assert isinstance(integrator, FromDensity)
        finer = SinhGrid(0, min(grid.step, _WIDEST_STEP)).reaching(grid.z[-1])
        wanted = effects[pending]
        curves = Curves.of(integrator.for_values(), data[pending], cover, finer, rng, wanted)
        log[pending] = curves.likelihood.log(np.arange(len(pending)), wanted)
        error[pending] = curves.error_at(wanted)
        pending = pending[~(curves.typical_error <= integrator.limit)]
        if not len(pending):
            break
    return log, error
