"""Which engine serves an experiment."""

from patro_sim._engines.base import Engine, Integrand
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.exact.conjugate import Conjugate
from patro_sim._engines.exact.mixture import Mixture
from patro_sim._engines.exact.quadrature import Quadrature
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._errors import InputError
from patro_sim._experiments.joint import JointModel
from patro_sim._experiments.normal import Normal
from patro_sim._experiments.user import UserModel


def check_engine(experiment: JointModel, requested: str) -> None:
    if not isinstance(experiment, Normal):
        if requested in ("conjugate", "quadrature"):
            raise InputError(
                f'simulation.engine: "{requested}" serves only a normal outcome with a known '
                'sigma. Use "auto", "batched" or "nuts".'
            )
    elif requested == "conjugate" and (experiment.variance or not experiment.prior.normal):
        raise InputError(
            'simulation.engine: "conjugate" needs an untruncated Normal prior and belief, '
            'and no heterogeneity. Use "auto", "quadrature" or "nuts".'
        )


def fastest_engine(experiment: JointModel, integrand: Integrand, requested: str = "auto") -> Engine:
    """It is exact for the paper's experiment. "quadrature" forgoes the closed forms."""
    if not isinstance(experiment, Normal):
        batched = Batched.of(experiment, integrand)
        many = isinstance(experiment, UserModel) and experiment.generative
        # A model that is too large or too hard for any batched method has NUTS alone.
        return batched if batched.methods else Nuts(experiment, None, many=many)
    prior, closed = experiment.prior, not experiment.variance and requested != "quadrature"
    if closed and prior.normal:
        return Conjugate(*prior.normal, experiment.se, experiment.sigma, integrand)
    if closed and prior.normal_mixture is not None:
        return Mixture.of(prior.normal_mixture, experiment.se, experiment.sigma, integrand)
    return Quadrature(experiment, integrand)
