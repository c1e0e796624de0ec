"""The likelihood of the effect under any model, to be multiplied by priors other than its own."""

import numpy as np

from patro_sim._engines.batched.plans import curves_for
from patro_sim._errors import InputError
from patro_sim._models.base import Model
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.curves import Curves, SinhGrid, VaguePrior
from patro_sim._posteriors.likelihood import Likelihood

_LEAST_REACH, _MOST_REACH = 9.0, 100.0  # of the effects that matter, in standard errors
_SPARE_NODES = 2  # past those effects, since a quintic is rougher between a curve's last nodes
_TAIL = 1e-6  # of the prior, beyond those effects


def likelihood_of(
    model: Model, data: Array, needs: Needs, rng: np.random.Generator, nodes: int, step: float
) -> Likelihood:
    """It holds wherever the model's own prior has mass.

    Args:
        model: Its prior covers all those that are to come.
        data: A batch of datasets.
        needs: Of the payoff.
        rng: For an integrator that samples.
        nodes: Over any quantities beside the effect.
        step: Between the effects at which a curve is found, in its standard deviations.
    """
    if formula := model.likelihood(data, needs, nodes):
        return formula
    if model.prior is None or not (methods := curves_for(model)):
        raise InputError(
            "This needs the likelihood of the effect as a curve, which cannot be found for this "
            "model: it has several modes, or too many parameters that are neither jointly normal "
            "nor one for each unit."
        )
    span = np.ptp(model.prior.span(_TAIL)) / model.se
    grid = SinhGrid(half_count=0, step=step).reaching(np.clip(span, _LEAST_REACH, _MOST_REACH))
    grid = SinhGrid(grid.half_count + _SPARE_NODES, step)
    vague = VaguePrior.of(model.prior, model.se)
    first, *finer = (method.integrator.for_tails() for method in methods)
    curves = Curves.of(first, data, vague, grid, rng, nodes)
    pending = np.flatnonzero(~(curves.integration_error <= first.limit))
    curves = curves.with_whole_error()
    for integrator in finer:
        if len(pending):
            better = Curves.of(integrator, data[pending], vague, grid, rng, nodes)
            curves = curves.improved(pending, better.with_whole_error())
            pending = pending[~(better.integration_error <= integrator.limit)]
    return curves.likelihood
