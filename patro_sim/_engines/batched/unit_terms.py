"""A hierarchical model's log density, compiled so that it comes out unit by unit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import log, pi, prod
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors, rewrite_graph, vectorize_graph

from patro_sim._compiling import INTERPRETED, compile_graph, compiler_settings
from patro_sim._engines.batched.hierarchy import SHARED, Hierarchy, Probe, Values, find_hierarchy
from patro_sim._models.base import DATASET
from patro_sim._models.integration.density import batchable
from patro_sim._models.user.base import PyMCModel
from patro_sim._models.user.stated import PriorDraws
from patro_sim._numerics.arrays import Array

_PROBES = 4  # draws at which dependence is sought, since a `switch` may hide it at one
_CHECKS = 16  # further draws, at which the units found must be independent
_EFFECT = "the effect"  # among the owners of terms; no value variable has a space in its name

_found: dict[str, "UnitTerms | None"] = {}


@dataclass(frozen=True)
class Terms:
    """A log density as graphs of its parameters and a dataset, with some draws of both."""

    values: dict[str, Any]  # the parameters in unbounded coordinates, in the order of a point
    priors: dict[str, Any]  # each parameter's terms, by its name
    outcomes: list[Any]
    effect: Any
    draws: Values  # along the first axis
    data: Array


@dataclass(frozen=True)
class UnitTerms:
    """Latent values are arrays by node, dataset, point, slot and unit.

    Each unit has a slot for each of its latent values. A slot that it does not need holds a
    standard normal variable, which integrates to 1.
    """

    shared_columns: Array  # of a whole point
    latent_columns: Array  # by slot and unit; −1 where the slot is not needed
    units_of_terms: list[Array]  # for each array that `by_unit` returns
    by_unit: Any  # (shared, latents, data) -> the terms that depend on latent values
    of_shared: Any  # (shared, data) -> the other terms' sum, the shared log prior, and the effect

    def __call__(self, shared: Array, latents: Array, data: Array) -> Array:
        """Each unit's log density, by node, dataset and point together, and unit."""
        nodes, datasets, points, _, units = latents.shape
        with np.errstate(all="ignore"):
            flat = latents.reshape(nodes, datasets, points, -1)
            terms = self.by_unit(shared[:, None], flat, data[None, :, None])
        total = np.zeros((nodes * datasets * points, units))
        for term, unit in zip(terms, self.units_of_terms, strict=True):
            if term.shape[:3] != latents.shape[:3]:
                term = np.broadcast_to(term, (nodes, datasets, points, len(unit)))
            _add_by_unit(total, np.ascontiguousarray(term).reshape(len(total), -1), unit)
        return total.reshape(nodes, -1, units)

    def shared_terms(self, shared: Array, data: Array) -> Array:
        with np.errstate(all="ignore"):
            outputs = self.of_shared(shared[:, None], data[None, :, None])
        return np.array([np.broadcast_to(each[0], shared.shape[1:]) for each in outputs])


@numba.njit(cache=True)
def _add_by_unit(total: Array, terms: Array, unit: Array) -> None:
    for row in range(len(total)):
        for k in range(len(unit)):
            total[row, unit[k]] += terms[row, k]


def unit_terms(model: PyMCModel) -> UnitTerms | None:
    """None if the model has no such units."""
    if model.token not in _found:
        _found[model.token] = None
        # Whatever cannot be taken apart is fitted whole.
        with suppress(Exception), compiler_settings():
            if any(model.stated.coordinates.values()):
                _found[model.token] = regrouped(_terms_of(model), find_hierarchy)
    return _found[model.token]


def sound_draws(model: PyMCModel) -> PriorDraws:
    """The draws of the prior at which a model is probed."""
    survey = model.survey
    (sound,) = np.nonzero(np.isfinite(survey.points).all(axis=1))
    chosen = sound[: _PROBES + _CHECKS + 1]
    effect, points = survey.effect[chosen], survey.points[chosen]
    effect[::2] += model.se / 2  # an effect of exactly 0 would hide what it multiplies
    if model.stated.effect_is_given:
        points[:, 0] = effect
    return PriorDraws(effect, survey.data[chosen], points)


def _terms_of(model: PyMCModel) -> Terms:
    observing = model.conditioned(None, model.survey.data).model()
    values = {value.name: value for value in observing.value_vars}
    terms = observing.logp([*observing.free_RVs, *observing.observed_RVs], sum=False)
    (effect,) = observing.replace_rvs_by_values([observing[model.effect_name]])
    draws = sound_draws(model)
    priors = dict(zip(values, terms, strict=False))
    by_name = model.stated.by_name(draws.points)
    return Terms(values, priors, terms[len(values) :], effect, by_name, draws.data)


def regrouped(
    stated: Terms, find: Callable[[list[Probe], Array], Hierarchy | None]
) -> UnitTerms | None:
    """The terms compiled by the units that `find` sees, if further draws bear those out."""
    values = stated.values
    terms = [*stated.priors.values(), *stated.outcomes, stated.effect]
    terms = rewrite_graph(batchable(terms, checked=True), include=("stabilize",))
    (dataset,) = {variable for variable in ancestors(terms) if variable.name == DATASET}
    owners = [*stated.priors, *[""] * len(stated.outcomes), _EFFECT]
    function = compile_graph([*values.values()], terms, INTERPRETED)

    def evaluate(data: Array, point: Values) -> list[Array]:
        dataset.set_value(data)
        with np.errstate(all="ignore"):
            return function(*(np.asarray(point[name], values[name].dtype) for name in values))

    def end_to_end(data: Array, point: Values) -> Array:
        return np.concatenate([np.ravel(term) for term in evaluate(data, point)], dtype=float)

    points = [{name: stated.draws[name][k] for name in values} for k in range(len(stated.data))]
    probes = [
        Probe(partial(end_to_end, data), own, other)
        for data, own, other in zip(stated.data, points, points[1:], strict=False)
    ]
    first = evaluate(stated.data[0], points[0])
    sizes = [np.size(term) for term in first]
    hierarchy = find(probes[:_PROBES], np.repeat(owners, sizes))
    rng = np.random.default_rng(0)
    if hierarchy is None or not all(hierarchy.holds_for(each, rng) for each in probes[_PROBES:]):
        return None
    pieces = np.split(hierarchy.unit_of_term, np.cumsum(sizes)[:-1])
    units = [piece.reshape(np.shape(term)) for piece, term in zip(pieces, first, strict=True)]
    coordinates = {name: value.shape for name, value in points[0].items()}
    compiled = _compiled(coordinates, hierarchy, values, dataset, terms, units)

    # Regrouped and batched, the terms must still add up to the model's log density.
    point = np.concatenate([np.ravel(value) for value in points[0].values()])
    data = stated.data[:1]
    shared = point[compiled.shared_columns, None, None]
    latents = np.where(compiled.latent_columns < 0, 0.0, point[compiled.latent_columns])
    total = compiled(shared, latents[None, None, None], data).sum()
    total += compiled.shared_terms(shared, data)[0].item()
    total += (compiled.latent_columns < 0).sum() * log(2 * pi) / 2
    return compiled if np.isclose(total, sum(term.sum() for term in first[:-1])) else None


def _compiled(
    coordinates: dict[str, tuple[int, ...]],
    hierarchy: Hierarchy,
    values: dict[str, Any],
    dataset: Any,
    terms: list[Any],
    units: list[Array],
) -> UnitTerms:
    """`terms` are each parameter's prior, then the outcomes', and last the effect itself."""
    unit_of_column = np.concatenate(
        [
            hierarchy.unit_of_latent.get(name, np.full(shape, SHARED)).ravel()
            for name, shape in coordinates.items()
        ]
    )
    latent_columns = _slots(unit_of_column)
    (shared_columns,) = np.nonzero(unit_of_column == SHARED)
    shared = pt.tensor(shape=(len(shared_columns), 1, None, None))
    latents = pt.tensor(shape=(None, None, None, latent_columns.size))
    data = pt.tensor(dtype=dataset.dtype, shape=(1, None, 1, *dataset.type.shape))

    batched = {dataset: data}
    start = 0
    for name, shape in coordinates.items():
        own = start + np.arange(prod(shape))
        start += len(own)
        if name in hierarchy.unit_of_latent:
            flat = _take(latents, _places(own, latent_columns.ravel()))
        else:
            flat = _take(pt.moveaxis(shared, 0, -1), _places(own, shared_columns))
        value = flat.reshape((*tuple(flat.shape)[:3], *shape)) if shape else flat[..., 0]
        value = pt.specify_shape(value, (*flat.type.shape[:3], *shape))
        batched[values[name]] = value.astype(values[name].dtype)

    pairs = list(zip(terms[:-1], units[:-1], strict=True))
    summed = [_summed_within_units(term, unit) for term, unit in pairs if (unit != SHARED).any()]
    by_unit = vectorize_graph([term for term, _ in summed], batched)
    units_of_terms = [unit for _, unit in summed]
    (unneeded,) = np.nonzero(latent_columns.ravel() < 0)
    if len(unneeded):
        by_unit.append(-0.5 * (latents[..., unneeded] ** 2 + log(2 * pi)))
        units_of_terms.append(unneeded % hierarchy.units)

    rest = [term.sum() for term, unit in pairs if (unit == SHARED).all()]
    prior = rest[: len(coordinates) - len(hierarchy.unit_of_latent)]
    outputs = [pt.add(*rest, 0.0, 0.0), pt.add(*prior, 0.0, 0.0), terms[-1]]
    # These do not depend on the latent values, but their graphs may still mention them.
    for name in hierarchy.unit_of_latent:
        batched[values[name]] = pt.zeros(coordinates[name], values[name].dtype)
    outputs = [pt.atleast_Nd(each, n=3).astype(float) for each in vectorize_graph(outputs, batched)]
    functions = (
        compile_graph([shared, latents, data], by_unit),
        compile_graph([shared, data], outputs),
    )
    return UnitTerms(shared_columns, latent_columns, units_of_terms, *functions)


def _slots(unit_of_column: Array) -> Array:
    """The columns of a point that each unit holds, by slot and unit."""
    (columns,) = np.nonzero(unit_of_column != SHARED)
    columns = columns[np.argsort(unit_of_column[columns], kind="stable")]
    unit = unit_of_column[columns]
    slot = np.arange(len(unit)) - np.searchsorted(unit, unit)
    table = np.full((slot.max() + 1, unit.max() + 1), -1)
    table[slot, unit] = columns
    return table


def _places(wanted: Array, among: Array) -> Array:
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


def _take(tensor: Any, places: Array) -> Any:
    """Along the last axis; by a slice, which copies nothing, where that will do."""
    if (np.diff(places) == 1).all():
        return tensor[..., int(places[0]) : int(places[-1]) + 1]
    return tensor[..., places]


def _summed_within_units(term: Any, unit: Array) -> tuple[Any, Array]:
    """The term as a vector, summed along each axis that stays in one unit; and their units."""
    for axis in reversed(range(unit.ndim)):
        if not np.ptp(unit, axis=axis).any():
            term = term.sum(axis=axis)
            unit = unit.take(0, axis=axis)
    # An entry with no latent value is a constant in any unit's integral, so the first takes it.
    return term.ravel().astype(float), np.maximum(unit.ravel(), 0)
