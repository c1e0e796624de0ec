"""How a firm whose model is not the world's comes by its own form of each dataset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.base import Arms
from patro_sim._models.base import Model, Truth
from patro_sim._models.normal import Normal
from patro_sim._models.totals import Totals
from patro_sim._models.two_arms import TwoArms
from patro_sim._numerics.arrays import Array
from patro_sim._priors.prior import Prior
from patro_sim._scenario.schema import Cell

_OUTCOMES_AT_ONCE = 2**22
_TRIAL_DATASETS = 8


@dataclass(frozen=True)
class Analysis:
    """The firm's statistics follow from the world's. So datasets stay as the world has them."""

    world: Any
    firm: Any

    listable = True

    @staticmethod
    def of(cell: Cell, world: Model, prior: Prior, arms: Arms) -> "Analysis":
        """With the firm's model, under this prior."""
        firm = _firm_model(cell, prior, _arms_of(world, arms))
        if cell.summarised:
            return Analysis(world, firm)
        _check_shapes(cell, world, firm)
        if world.units > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit is {limits.NUTS_UNITS:,} for an analysis that needs more "
                "of the outcomes than the experiment's own statistics."
            )
        kind = _Appended if cell.traits.summarised else _FromOutcomes
        analysis = kind(world, firm, _order(world, firm))
        analysis.check_outcomes(cell)
        return analysis

    def draw(self, world: Model, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        return world.draw_with_truth(rng, truth)

    def for_world(self, data: Array) -> Array:
        return data

    def for_firm(self, data: Array) -> Array:
        if not isinstance(self.firm, Normal):
            return data
        return np.diff(data / self.world.sizes) if isinstance(self.world, Totals) else data[:, :1]


@dataclass(frozen=True)
class _FromOutcomes(Analysis):
    """The world's dataset is all its outcomes, from which the firm makes its own."""

    order: Array | None  # of the world's units in the firm's assignment, where that differs

    def for_firm(self, data: Array) -> Array:
        return self.summarised(data)

    def summarised(self, outcomes: Array) -> Array:
        outcomes = outcomes if self.order is None else outcomes[:, self.order]
        if not isinstance(self.firm, TwoArms):
            return outcomes.astype(self.firm.survey.data.dtype)
        arms = np.split(outcomes.astype(float), [round(self.firm.n_control)], axis=1)
        return self.firm.summarise(*arms)

    def outcomes(self, rng: np.random.Generator, truth: Truth) -> Array:
        return self.world.draw_data(rng, truth)

    def check_outcomes(self, cell: Cell) -> None:
        """Refuse an analysis under which the world's outcomes could not occur."""
        assert cell.analysis is not None
        rng = np.random.default_rng(0)
        outcomes = self.outcomes(rng, self.world.draw_truth(rng, _TRIAL_DATASETS))
        lead = "analysis: the experiment's outcomes cannot occur under it."
        if link := cell.analysis._traits().link:
            most, allowed = (1, "0 or 1") if link.at_most_one else (np.inf, "whole, and 0 or more")
            if (outcomes != np.clip(np.round(outcomes), 0, most)).any():
                raise InputError(f"{lead} Its own are {allowed}.")
        for dataset in () if self.firm.built_in else outcomes:
            try:
                own = tuple(self.firm.unpack(dataset).values())
                self.firm.dataset(own if own[1:] else own[0])
            except InputError as error:
                raise InputError(f"{lead} {error}") from None


@dataclass(frozen=True)
class _Appended(_FromOutcomes):
    """The firm needs more than the world's statistics, so its dataset is drawn and follows them."""

    listable = False

    def outcomes(self, rng: np.random.Generator, truth: Truth) -> Array:
        return self.world.draw_units(rng, truth)

    def draw(self, world: Model, rng: np.random.Generator, truth: Truth) -> tuple[Array, Truth]:
        step = max(_OUTCOMES_AT_ONCE // round(world.units), 1)
        blocks = []
        for start in range(0, len(truth.effect), step):
            data, outcomes = world.draw_with_units(rng, truth[start : start + step])
            assert outcomes is not None
            blocks.append(np.hstack([data, self.summarised(outcomes)]))
        return np.concatenate(blocks), truth

    def for_world(self, data: Array) -> Array:
        return data[:, : self.world.plane.statistics]

    def for_firm(self, data: Array) -> Array:
        own = data[:, self.world.plane.statistics :]
        return own if self.firm.built_in else own.astype(self.firm.survey.data.dtype)


def _arms_of(world: Model, arms: Arms) -> Arms:
    """A user's experiment may assign its units in a way of its own."""
    if world.built_in or not _in_two_arms(world.treated):
        return arms
    return len(world.treated) - world.treated.sum(), world.treated.sum()


def _in_two_arms(treated: Array) -> bool:
    return np.ndim(treated) == 1 and set(np.unique(treated)) == {0, 1}


def _firm_model(cell: Cell, prior: Prior, arms: Arms) -> Model:
    assert cell.analysis is not None
    try:
        return cell.analysis._model(prior, arms)
    except InputError as error:
        raise InputError(f"In [analysis], which has the keys of [experiment]: {error}") from error


def _shapes(model: Any) -> list[tuple[int, ...]]:
    return [(round(model.units),)] if model.built_in else list(model.stated.shapes.values())


def _check_shapes(cell: Cell, world: Model, firm: Model) -> None:
    assert cell.analysis is not None
    ours, theirs = (" and ".join(map(str, _shapes(each))) for each in (world, firm))
    if ours != theirs:
        raise InputError(
            f"analysis: its outcomes have the shape {theirs} under {cell.analysis._traits().stated}"
            f", but the experiment's have the shape {ours}, and it must fit those same outcomes. "
            "The kinds normal, unknown_sigma, student_t, binary and count have one number a unit. "
            "For any other shape, repeat the experiment's own kind with other keys, or write a "
            "patro_sim.Experiment."
        )
    if firm.built_in and not _in_two_arms(world.treated):
        raise InputError(
            "analysis: a built-in kind compares two arms, but the experiment's `treated` is not "
            "0 or 1 for each unit. Write the analysis as a patro_sim.Experiment."
        )


def _order(world: Model, firm: Any) -> Array | None:
    """A firm that lists its controls first gets them first. Any other assignment is its own."""
    ours, theirs = np.asarray(world.treated), np.asarray(firm.treated)
    if np.array_equal(ours, theirs) or not np.array_equal(np.sort(ours, axis=0), theirs):
        return None
    if not _in_two_arms(ours) or _shapes(firm)[1:] or _shapes(firm)[0][:1] != ours.shape:
        raise InputError("analysis: give it the experiment's `treated`, which is not the default.")
    return np.argsort(ours, stable=True)
