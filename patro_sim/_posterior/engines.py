"""Which exact engine serves an experiment."""

from patro_sim._errors import InputError
from patro_sim._model.experiment import Experiment
from patro_sim._posterior.base import Engine, Focus
from patro_sim._posterior.conjugate import Conjugate
from patro_sim._posterior.quadrature import Quadrature


def exact_engine(experiment: Experiment, focus: Focus, requested: str = "auto") -> Engine:
    """The engine requested; for "auto" and "nuts", the fastest one that is exact."""
    normal = experiment.prior.normal if experiment.variance is None else None
    if normal and requested != "quadrature":
        return Conjugate(*normal, experiment.se, experiment.sigma, focus)
    if requested == "conjugate":
        raise InputError(
            'simulation.engine: "conjugate" needs an untruncated Normal prior and belief, '
            'and no heterogeneity. Use "auto", "quadrature" or "nuts".'
        )
    return Quadrature(experiment, focus)
