"""Which engine serves a joint model. This is the only place where one is chosen."""

from dataclasses import replace

from patro_sim._engines.base import Engine, Integrand
from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.exact.conjugate import Conjugate
from patro_sim._engines.exact.mixture import Mixture
from patro_sim._engines.exact.quadrature import Quadrature
from patro_sim._engines.nuts.engine import Nuts
from patro_sim._errors import InputError
from patro_sim._experiments.joint import JointModel


def is_conjugate(joint: JointModel) -> bool:
    """Whether every dataset has a normal posterior with the same variance, as in the paper."""
    return has_normal_likelihood(joint) and bool(joint.prior and joint.prior.normal)


def has_normal_likelihood(joint: JointModel) -> bool:
    """Whether the estimate is normal about the effect, with a standard error that is known."""
    formula = joint.closed_form
    return formula is not None and formula.normal_errors and formula.variance is None


def check_engine(joint: JointModel, requested: str) -> None:
    """Refuse a `simulation.engine` that needs a shortcut which is not offered."""
    if requested in ("conjugate", "quadrature") and not joint.closed_form:
        raise InputError(
            f'simulation.engine: "{requested}" serves only a normal outcome with a known '
            'sigma. Use "auto", "batched" or "nuts".'
        )
    if requested == "conjugate" and joint.closed_form and joint.closed_form.normal_errors:  # noqa: SIM102
        if not is_conjugate(joint):
            raise InputError(
                'simulation.engine: "conjugate" needs an untruncated Normal prior and belief, '
                'and no heterogeneity. Use "auto", "quadrature" or "nuts".'
            )


def fastest_engine(joint: JointModel, integrand: Integrand, requested: str = "auto") -> Engine:
    """The first that the model's shortcuts allow. "quadrature" forgoes the posterior's formulas."""
    if (formula := joint.closed_form) is None:
        batched = Batched.of(joint, integrand)
        # A model that is too large or too hard for any batched method has NUTS alone.
        return batched if batched.methods else Nuts(joint, None, many=joint.generative)
    prior = formula.prior
    if has_normal_likelihood(joint) and requested != "quadrature":
        if prior.normal:
            return Conjugate(*prior.normal, formula.se, formula.sigma, integrand)
        if prior.normal_mixture is not None:
            return Mixture.of(prior.normal_mixture, formula.se, formula.sigma, integrand)
    return Quadrature(formula, integrand)


def requested_engine(
    joint: JointModel, integrand: Integrand, fastest: Engine, requested: str
) -> Engine:
    """A slower engine than the `fastest`, if that is what is `requested`.

    "grid" is for datasets on a grid, whose posteriors must not depend on chance. "sketch" is for
    datasets that only tune rules or show where to draw, and may be faster.
    """
    if isinstance(fastest, Nuts):  # there is no other
        return fastest
    if requested == "nuts":
        other = fastest.last_method if isinstance(fastest, Batched) else fastest.fit
        return Nuts(joint, other, many=True)
    if isinstance(fastest, Batched) and requested == "sketch":
        return fastest.sketching(integrand)
    if isinstance(fastest, Batched):
        return replace(fastest, on_grid=True) if requested == "grid" else fastest
    return Batched.of(joint, integrand) if requested == "batched" else fastest
