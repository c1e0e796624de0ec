"""Which exact engine serves an experiment."""

from patro_sim._engines.base import Engine, Integrand
from patro_sim._engines.conjugate import Conjugate
from patro_sim._engines.quadrature import Quadrature
from patro_sim._errors import InputError
from patro_sim._experiments.normal import Experiment


def exact_engine(experiment: Experiment, integrand: Integrand, requested: str = "auto") -> Engine:
    """The engine requested; for "auto" and "nuts", the fastest one that is exact."""
    normal = experiment.prior.normal if experiment.variance is None else None
    if normal and requested != "quadrature":
        return Conjugate(*normal, experiment.se, experiment.sigma, integrand)
    if requested == "conjugate":
        raise InputError(
            'simulation.engine: "conjugate" needs an untruncated Normal prior and belief, '
            'and no heterogeneity. Use "auto", "quadrature" or "nuts".'
        )
    return Quadrature(experiment, integrand)
