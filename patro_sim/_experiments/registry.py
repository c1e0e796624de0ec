"""Which built-in experiment a scenario states."""

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.binary import Binary
from patro_sim._experiments.count import Count
from patro_sim._experiments.normal import Normal, VariancePrior
from patro_sim._experiments.student_t import StudentT
from patro_sim._experiments.two_arms import TwoArms
from patro_sim._experiments.unknown_sigma import UnknownSigma
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Part, build_prior
from patro_sim._priors.spec import PriorSpec
from patro_sim._scenario.schema import Cell


def experiment_of(cell: Cell, arms: tuple[float, float] | None = None) -> Normal | TwoArms:
    """Under the true prior. `arms` are the control and treated units, in place of the cell's."""
    cell.require("prior", "experiment.sigma", *([] if arms else ["experiment.n"]))
    spec = cell.experiment
    assert cell.prior is not None
    prior, arms = build_prior(cell.prior), arms or spec.arms(spec.n or 0)
    if spec.is_the_papers:
        assert isinstance(spec.sigma, float) and isinstance(spec.baseline, float)
        uneven = cell.heterogeneity
        if uneven and arms[1] < 2:
            raise InputError(
                "heterogeneity needs at least 2 treated units to show their variance, but there "
                f"is {arms[1]:g}. Raise experiment.n or experiment.gamma."
            )
        variance = VariancePrior.build(uneven, spec.sigma) if uneven else None
        return Normal(arms[0], arms[1], spec.sigma, prior, variance, spec.baseline)

    sizes = max(round(arms[0]), 1), max(round(arms[1]), 1)
    parameters = {"baseline": _parameter("baseline", spec.baseline)}
    if spec.outcome in ("binary", "count"):
        return (Binary if spec.outcome == "binary" else Count)(*sizes, prior, parameters)
    assert spec.sigma is not None
    sigma = parameters["sigma"] = _parameter("sigma", spec.sigma)
    if (sigma.lower < 0) if isinstance(sigma, Component) else sigma <= 0:
        raise InputError("experiment.sigma: its prior must be on positive values. Add lower = 0.")
    if sum(sizes) < 3:
        raise InputError("experiment.n: it takes at least 3 units to estimate the noise.")
    if spec.nu is not None:
        if sum(sizes) > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit under student_t is {limits.NUTS_UNITS:,}, since every "
                "outcome counts. So large a test is all but normal."
            )
        return StudentT(*sizes, prior, parameters, spec.nu)
    if not isinstance(sigma, Component):
        raise InputError("experiment.sigma: write a known value as a plain number.")
    return UnknownSigma(*sizes, prior, parameters)


def _parameter(key: str, given: float | PriorSpec) -> Part:
    if not isinstance(given, PriorSpec):
        return given
    prior = build_prior(given, f"experiment.{key}")
    # A density that is infinite at a bound has a sliver there as a point mass.
    heavy = [part for weight, part in zip(prior.weights, prior.parts, strict=True) if weight > 1e-3]
    if len(heavy) > 1 or (given.dist == "Mixture" and len(prior.parts) > 1):
        raise InputError(
            f"experiment.{key}: must be a number or one continuous distribution, not a mixture."
        )
    return heavy[0]
