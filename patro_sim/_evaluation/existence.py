"""Which expectations exist, decided from the tails. A simulation would always give a number."""

from patro_sim._errors import InputError
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Experiment
from patro_sim._payoffs.growth import SIDES, Growth

_BOUND = {-1: "lower", 1: "upper"}
_LARGEST_EXPONENT = 560.0  # exp() of this leaves room for the payoff's other factors


def check_posterior_expectations(study: Study) -> None:
    """Refuse unless each dataset has a finite expected payoff."""
    what = "The expected payoff"
    _check_variance_growth(study, what)
    for table, experiment in _priors(study):
        for side in SIDES:
            growth = study.growth.fixed_action[side]
            if _noise_is_unbounded(experiment) and growth.rate:
                _require(table, experiment, side, growth, what, "heterogeneity.upper")
    _check_range(study)


def check_regret(study: Study) -> dict[str, str]:
    """Refuse unless the Bayes rule's regret is finite. Returns the other rules' that is not."""
    _check_variance_growth(study, "Regret")
    for table, experiment in _priors(study):
        for side in SIDES:
            _require(table, experiment, side, study.growth.near_miss[side], "Regret")
            # Noise without a bound can hide any effect, so the whole stake is at risk.
            if _noise_is_unbounded(experiment) and study.growth.stakes[side].rate:
                stakes = study.growth.stakes[side]
                _require(table, experiment, side, stakes, "Regret", "heterogeneity.upper")
    _check_range(study)
    overshoot = study.growth.wild_guess[1]
    if not (_noise_is_unbounded(study.world) and overshoot.rate):
        return {}
    cause = (
        f"is infinite: its loss grows {overshoot.describe('d')}, and d has a power-law tail under "
        "an inverse-gamma variance. Set heterogeneity.upper to score it"
    )
    return dict.fromkeys(("naive", "significance", "patro_normal"), cause)


def check_gain(study: Study) -> None:
    """Refuse unless the oracle's expected gain is finite."""
    for side in SIDES:
        _require("prior", study.world, side, study.growth.stakes[side], "The expected gain")
    variance, growth = study.world.variance, study.growth.variance
    if variance and not variance.bounded and variance.alpha <= growth.degree:
        raise InputError(
            f"The expected gain is infinite: the payoff grows {growth.describe('(σ1²)')}. "
            "Raise heterogeneity.alpha, or set heterogeneity.upper."
        )


def largest_effect(study: Study, side: int) -> float:
    """How far d may go before the payoff overflows at the posterior's outermost node."""
    rate = max((side * rate for rate in study.integrand.rates), default=0.0)
    if rate <= 0:
        return float("inf")
    se = study.world.se
    return _LARGEST_EXPONENT / rate - 10 * se - rate * se**2


def _priors(study: Study) -> list[tuple[str, Experiment]]:
    return [("prior", study.world), *([] if study.believes_truth else [("belief", study.firm)])]


def _noise_is_unbounded(experiment: Experiment) -> bool:
    return experiment.variance is not None and not experiment.variance.bounded


def _require(
    table: str, experiment: Experiment, side: int, growth: Growth, what: str, or_set: str = ""
) -> None:
    tail = experiment.prior.tail(side)
    if tail.rate > growth.rate * (1 + 1e-6) or (not growth.rate and tail.index > growth.degree):
        return
    fix = f"{table}.{_BOUND[side]}" + (f" or {or_set}" if or_set else "")
    raise InputError(
        f"{what} is infinite: the stakes grow {growth.describe('|τ|')}, while the {table}'s "
        f"{_BOUND[side]} tail {tail.describe()}. Set {fix}, or use a lighter tail."
    )


def _check_variance_growth(study: Study, what: str) -> None:
    growth, variance = study.growth.variance, study.world.variance
    if variance is None or not growth.rate:
        return
    if not variance.bounded:
        raise InputError(
            f"{what} is infinite: the payoff grows {growth.describe('σ1²')}, which has no mean "
            "under an inverse gamma. Set heterogeneity.upper, or affects_payoff = false."
        )
    if growth.rate * variance.component.upper > _LARGEST_EXPONENT / 2:
        raise InputError(
            f"heterogeneity.upper: the payoff grows {growth.describe('σ1²')} and overflows "
            f"before {variance.component.upper:g}. Lower it, or set affects_payoff = false."
        )


def _check_range(study: Study) -> None:
    for side, growth in study.growth.stakes.items():
        if growth.rate == float("inf"):
            raise InputError(f"The payoff grows {growth.describe('τ')}, which is not supported.")
        usual = max(side * end for end in study.world.prior.span(0.05))
        if largest_effect(study, side) < max(usual, 0) + 8 * study.world.se:
            raise InputError(
                f"The payoff grows {growth.describe('|τ|')} and overflows at effects that this "
                "prior and sigma make plausible. It takes the effect and sigma on the log scale."
            )
