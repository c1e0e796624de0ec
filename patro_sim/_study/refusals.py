"""What is refused before any work: keys that would be ignored, and absurd scales."""

from patro_sim._errors import InputError
from patro_sim._models.base import Model
from patro_sim._payoffs.base import Payoff, noise_of
from patro_sim._payoffs.problem import stand_in_sigma
from patro_sim._priors.component import Component
from patro_sim._scenario.schema import Cell

# Between the prior's scale and the standard error. Its square leaves a float two digits.
WIDEST_RATIO = 1e7


def check_for_own_model(cell: Cell) -> None:
    """Refuse every key that `model=` would ignore."""
    cell.refuse_several("`model`")
    stated = cell.experiment.model_fields_set
    varied = {*cell.settings, *cell.overridden}
    # These two change no data. They stand only as the payoff's defaults, where it has need of them.
    payoff_needs = {
        "n": not cell.payoff.rollout_units,
        "sigma": noise_of(cell.payoff) is None and uses_sigma(cell.payoff),
    }
    for key, payoff_key in ("n", "rollout_units"), ("sigma", "sigma"):
        if key in stated and (
            varied & {"experiment", f"experiment.{key}"} or not payoff_needs[key]
        ):
            raise InputError(
                f"experiment.{key}: it would change no data, since `model` states the experiment "
                f"and cannot be resized. For the payoff, use payoff.{payoff_key}. To vary the "
                "data, write the model as a patro_sim.Experiment."
            )
    document = cell.describe()
    keys: list[str] = [
        table for table in ("prior", "belief", "heterogeneity", "analysis") if table in document
    ]
    keys += [f"experiment.{key}" for key in sorted(stated - {"n", "sigma"})]
    if not cell.traits.normal_estimate:
        keys.append("experiment.sigma" if "sigma" in stated else "experiment.kind")
    if keys:
        raise InputError(
            f"{keys[0]}: leave it out, since `model` states the experiment and the effect's "
            "prior. To choose these in the scenario, write the model as a patro_sim.Experiment."
        )
    if not (cell.payoff.rollout_units or cell.experiment.n):
        raise InputError("payoff.rollout_units: missing; with `model` it has no default.")


def uses_sigma(payoff: Payoff) -> bool:
    """Whether the payoff depends on the sd of a unit's noise."""
    try:
        stand_in_sigma(payoff, 1.0)
    except InputError:
        return True
    return False


def check_scales(table: str, model: Model, break_even: float) -> None:
    """Refuse scales so far apart that rounding would decide the answer."""
    if model.prior is None:
        return
    se = model.se
    advice = "Check that the prior, sigma and the payoff share their units."
    reach = max(map(abs, (*model.prior.span(0.25), break_even)))
    if not reach < WIDEST_RATIO * se:
        raise InputError(
            f"{table}: typical effects or the break-even effect ({reach:.3g}) are over "
            f"{WIDEST_RATIO:g} standard errors ({se:.3g}) from zero. {advice}"
        )
    for part in model.prior.parts:
        if isinstance(part, Component) and part.spread < se / WIDEST_RATIO:
            raise InputError(
                f"{table}: its spread ({part.spread:.3g}) is under {1 / WIDEST_RATIO:g} of the "
                f"standard error ({se:.3g}). Use DiracDelta for a known effect. {advice}"
            )
