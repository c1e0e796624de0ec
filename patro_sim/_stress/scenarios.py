"""The scenarios that a stress test and a hedge start from and hand back."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from patro_sim._errors import InputError
from patro_sim._jobs import curves
from patro_sim._payoffs.growth import SIDES
from patro_sim._priors.spec import PriorSpec
from patro_sim._scenario.schema import Cell
from patro_sim._scenario.validation import validate_prior
from patro_sim._study.existence import largest_effect
from patro_sim._study.study import Study

BOUND = {-1: "--lower", 1: "--upper"}
_NOISE = 8.0  # standard errors that data may lie beyond an effect
_FARTHEST = 1e6  # standard errors


def simplified(cell: Cell, keep_belief: bool) -> Cell:
    """With no engine named, since "conjugate" would refuse a mixture."""
    simulation = cell.simulation.model_copy(update={"engine": "auto", "interpolate": None})
    return replace(
        cell, settings={}, simulation=simulation, belief=cell.belief if keep_belief else None
    )


def point_mass(place: float) -> PriorSpec:
    return validate_prior({"dist": "DiracDelta", "c": place})


def mixed(weighted: Iterable[tuple[float, PriorSpec]]) -> PriorSpec:
    """One flat mixture, without the parts that have no weight."""
    weights, components = [], []
    for share, spec in weighted:
        table = spec.model_dump(exclude_none=True)
        if table.keys() != {"dist", "w", "components"}:  # a bounded mixture stays whole
            table = {"w": [1.0], "components": [table]}
        for weight, component in zip(table["w"], table["components"], strict=True):
            if share * weight > 0:
                weights.append(float(f"{share * weight:.12g}"))
                components.append(component)
    try:
        return validate_prior({"dist": "Mixture", "w": weights, "components": components})
    except InputError as error:
        raise InputError(f"The prior has no room for more parts. {error}") from None


def check_strays(study: Study, bounds: tuple[float, float]) -> None:
    se = study.world.se
    for side, bound in zip(SIDES, bounds, strict=True):
        if side * bound + _NOISE * se > min(largest_effect(study, side) / 2, _FARTHEST * se):
            raise InputError(
                f"{BOUND[side]}: an effect of {bound:g} is too extreme to compute with this "
                "payoff and sigma. Check that it is in the prior's units."
            )


def for_drawing(prior: Study, belief: Study) -> dict[str, Any]:
    """The priors of two studies' worlds on one grid, as `prior_*` and `belief_*` variables."""
    record = curves.of_priors(replace(prior, firm=replace(belief.world), analysis=None))  # type: ignore[type-var]
    dims = {"effect": "prior_point", "density": "prior_point"}
    return {
        name: (dims.get(name.partition("_")[2], name.rpartition("_")[0]), values)
        for name, values in record.items()
    }
