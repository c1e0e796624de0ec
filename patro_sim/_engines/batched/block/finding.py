"""Finding the normal block of a user's model, from that model alone."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph import ancestors, graph_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.rewriting.elemwise import local_dimshuffle_lift
from pytensor.tensor.rewriting.math import local_mul_exp_to_exp_add

from patro_sim._compiling import SHAPES_ONLY, compiler_settings
from patro_sim._engines.batched.block.graphs import degrees, linear_predictors, normal_block
from patro_sim._engines.batched.block.linear import LinearParts, Matrices, Shapes, end_to_end
from patro_sim._engines.batched.block.prior import BlockPrior
from patro_sim._engines.batched.block.scales import Scales
from patro_sim._engines.batched.hierarchy import one_unit_each
from patro_sim._engines.batched.unit_terms import Terms, UnitTerms, regrouped, sound_draws
from patro_sim._models.base import DATASET
from patro_sim._models.user.base import PyMCModel
from patro_sim._models.user.stated import robust_sd
from patro_sim._numerics.arrays import Array

_MOST_SCALES = 4  # a grid over more would cost as much as NUTS
_FEWEST_LATENTS = 4  # fewer are integrated as quickly with the scales
_MOST_LATENTS = 1000
_MOST_ENTRIES = 2**22  # of the design, which is dense while it is being found
_PROBED_POINTS = 6  # of the scales
_PROBED_STEPS = np.geomspace(0.01, 3, 8)  # of a predictor, in its sd under the prior
_ROUNDING = 1e-7  # relative, in a second difference over those steps
_DIGITS = 9  # to which two predictors must move alike to be one site
_SITES, _EFFECT = "the sites", "the given effect"  # no value variable has a space in its name

_found: dict[str, "Block | None"] = {}


@dataclass(frozen=True)
class Block:
    """A model as scales, a normal prior of the linear predictors given those, and the sites.

    The scales are all the parameters but the effect and the block, in unbounded coordinates.
    """

    prior: BlockPrior
    terms: UnitTerms  # each site's log likelihood, and the log prior of the scales
    direct: Array  # the scales on which a site's likelihood depends, such as the noise
    linear_effect: bool  # whether the effect only shifts the predictors, or is direct too
    normal_outcomes: bool  # whether every site's log likelihood is quadratic
    log_concave: bool  # or at least concave, so that there is one mode
    scales: Scales
    site_centre: Array  # of each predictor under the prior
    site_sd: Array
    learned: (
        Array  # where `model.variables` finds its columns, among the scales and then the effect
    )


def block_of(model: PyMCModel) -> Block | None:
    """None if the model has none, or more than a few parameters beside it."""
    if model.token not in _found:
        _found[model.token] = None
        with suppress(Exception), compiler_settings():  # other methods then serve
            _found[model.token] = _block(model)
    return _found[model.token]


@dataclass(frozen=True)
class _GivenEffect:
    """The log density with the effect as an input, and without what only its own prior uses."""

    effect: Any
    dataset: Any
    priors: dict[Any, Any]  # the terms of each value variable, from the largest
    outcomes: list[Any]
    shapes: Shapes

    @classmethod
    def of(cls, model: PyMCModel) -> "_GivenEffect | None":
        """None if what makes up the effect reaches the outcomes some other way too."""
        makers = effect_makers(model)
        observing = model.stated.observing(model.survey.data[0])
        given = pm.do(observing, {model.effect_name: np.array(0.0)}, make_interventions_shared=True)
        kept = [given[name] for name in model.stated.parameters if name not in makers]
        variables = [*kept, *given.observed_RVs]
        if {given[name] for name in makers} & set(ancestors(variables)) & set(given.free_RVs):
            return None
        effect = pt.dscalar(_EFFECT)
        terms = given.logp(variables, sum=False)
        named = {each.name: each for each in ancestors(terms) if not each.owner}
        terms = graph_replace(terms, {named[model.effect_name]: effect})
        values = [given.rvs_to_values[variable] for variable in kept]
        shapes = {value: model.stated.coordinates[value.name] for value in values}
        priors = dict(zip(values, terms, strict=False))
        by_size = {v: priors[v] for v in sorted(values, key=lambda v: -prod(shapes[v]))}
        return cls(
            effect, named[DATASET], by_size, _with_products_as_sums(terms[len(values) :]), shapes
        )


def effect_makers(model: PyMCModel) -> list[str]:
    """The effect, if it is a parameter, and the parameters on which it depends."""
    upstream = set(ancestors([model.model[model.effect_name]]))
    return [name for name in model.stated.parameters if model.model[name] in upstream]


@dataclass(frozen=True)
class _Split:
    """The parameters as a block and scales, with the graphs that are linear in the block."""

    scales: Shapes
    latents: Shapes  # with the effect last
    linear_effect: bool
    log_prior: Any
    predictors: list[Any]

    @classmethod
    def of(cls, given: _GivenEffect, learned: set[str]) -> "_Split | None":
        """An effect that multiplies, as a percent lift does, is left inside the sites.

        The value variables that a payoff has `learned` count as scales, and so get nodes.
        """
        priors = dict(zip(given.priors, _unchecked([*given.priors.values()]), strict=True))
        free = [value for value in priors if value.name not in learned]
        linear, excluded = [given.effect], [given.dataset]
        block = normal_block(priors, free, given.outcomes, linear, excluded)
        other = normal_block(priors, free, given.outcomes, [], linear + excluded)
        if _size(given.shapes, other) > _size(given.shapes, block):
            block, linear, excluded = other, [], linear + excluded
        if not block or not (found := linear_predictors(given.outcomes, block + linear, excluded)):
            return None
        return cls(
            scales={value: shape for value, shape in given.shapes.items() if value not in block},
            latents={value: given.shapes[value] for value in block} | {given.effect: ()},
            linear_effect=bool(linear),
            log_prior=pt.sum([priors[value].sum() for value in block]),
            predictors=found,
        )

    def suits(self, observations: int) -> bool:
        latents = _size(self.latents, self.latents) - 1
        few_scales = _size(self.scales, self.scales) <= _MOST_SCALES
        return few_scales and _FEWEST_LATENTS <= latents <= _MOST_ENTRIES / observations


def _block(model: PyMCModel) -> Block | None:
    given = _GivenEffect.of(model) if _FEWEST_LATENTS < model.dimension <= _MOST_LATENTS else None
    learned = model.variables.shapes
    split = given and _Split.of(given, {value.name for value in learned})
    if not (given and split and split.suits(model.observations)):
        return None
    scales = split.scales
    names = [value.name for value, shape in scales.items() for _ in range(prod(shape))]
    names.append(model.effect_name)
    if any(value.name not in names for value in learned):  # it is part of the effect's own prior
        return None
    columns = [k for value in learned for k, name in enumerate(names) if name == value.name]
    parts = LinearParts.of(split.log_prior, split.predictors, scales, split.latents)

    # What the graph promised is tested on draws of the prior, which also show the sites.
    sample = sound_draws(model)
    draws = model.stated.by_name(sample.points) | {_EFFECT: sample.effect}
    scale_draws, latent_draws = end_to_end(draws, scales), end_to_end(draws, split.latents)
    log_priors, _, elements = (each[:, 0] for each in parts(scale_draws, latent_draws[:, None]))
    sites, site_of = _distinct(elements)
    drawn = elements[:, sites]
    probed = parts.matrices(scale_draws[:_PROBED_POINTS], sites)
    if not all(map(_reproduces, probed, latent_draws, log_priors, drawn)):
        return None

    # With the sites as its latent values, the rest of the model is one of independent units.
    site_values = pt.tensor(_SITES, shape=sites.shape)
    of_sites = site_values if len(sites) == len(site_of) else site_values[site_of]
    if (constant := elements[0] - drawn[0, site_of]).any():
        of_sites += constant
    outcomes = _with_predictors(given, split, of_sites)
    stated = Terms(
        values={value.name: value for value in [*scales, given.effect, site_values]},
        priors={value.name: given.priors[value] for value in scales} | {_EFFECT: pt.constant(0.0)},
        outcomes=outcomes,
        effect=pt.constant(0.0),
        draws=draws | {_SITES: drawn},
        data=sample.data,
    )
    if not (terms := regrouped(stated, partial(one_unit_each, _SITES))):
        return None

    site_sd = np.maximum(robust_sd(drawn), np.median(robust_sd(drawn)))
    shared = np.c_[scale_draws, sample.effect]
    concave, quadratic = _shapes_of_sites(terms, shared, drawn, site_sd, sample.data)
    degree = degrees(plain := _unchecked(outcomes), [site_values])
    of_prior = _columns([split.log_prior, *split.predictors], scales)
    return Block(
        prior=BlockPrior.of(parts, sites, of_prior, probed),
        terms=terms,
        direct=_columns(outcomes, scales),
        linear_effect=split.linear_effect,
        normal_outcomes=quadratic and all(degree.get(term, 0) <= 2 for term in plain),
        log_concave=concave,
        scales=Scales.of(end_to_end(model.stated.by_name(model.survey.points), scales)),
        site_centre=np.median(drawn, axis=0),
        site_sd=site_sd,
        learned=np.array(columns, dtype=int),
    )


def _shapes_of_sites(
    terms: UnitTerms, shared: Array, predictors: Array, sd: Array, data: Array
) -> tuple[bool, bool]:
    """Whether each log likelihood is concave, and is quadratic: near where it was drawn and far."""
    steps = np.r_[-_PROBED_STEPS[::-1], 0, _PROBED_STEPS][:, None, None]
    points = np.ascontiguousarray(shared.T)[..., None]
    values = terms(points, (predictors + steps * sd)[:, :, None, None], data)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(steps, axis=0)
        bends = np.diff(slopes, axis=0) / (steps[2:] - steps[:-2])
        rounding = _ROUNDING * (1 + np.abs(values[1:-1]) + np.abs(bends))
        return not (bends > rounding).any(), bool((np.abs(bends - bends[0]) <= rounding).all())


def _size(shapes: Shapes, parameters: Iterable[Any]) -> int:
    return sum(prod(shapes[each]) for each in parameters)


def _with_products_as_sums(terms: list[Any]) -> list[Any]:
    """exp(a)·exp(b) as exp(a + b), which has one linear predictor. A positive parameter is one."""
    rewrites = in2out(local_dimshuffle_lift, local_mul_exp_to_exp_add, ignore_newtrees=False)
    return rewrite_graph(terms, include=(), custom_rewrite=rewrites, clone=True)


def _unchecked(terms: list[Any]) -> list[Any]:
    return rewrite_graph(
        terms, include=(), custom_rewrite=in2out(local_remove_check_parameter), clone=True
    )


def _columns(graphs: list[Any], scales: Shapes) -> Array:
    """The coordinates of the scales on which the graphs depend."""
    sizes = np.array([prod(shape) for shape in scales.values()], dtype=int)
    used = [bool(degrees(graphs, [value]).keys() & graphs) for value in scales]
    return np.flatnonzero(np.repeat(used, sizes))


def _distinct(drawn: Array) -> tuple[Array, Array]:
    """The first of each set of predictors that differ only by a constant, and each one's set."""
    moves = drawn[1:] - drawn[0]
    moves = np.round(moves / np.abs(moves).max(axis=1, keepdims=True), _DIGITS) + 0.0
    _, first, which = np.unique(moves, axis=1, return_index=True, return_inverse=True)
    return np.unique(first[which.ravel()], return_inverse=True)


def _reproduces(matrices: Matrices, point: Array, log_prior: float, predictors: Array) -> bool:
    """Whether the matrices give what the model's own graph does at a draw of the prior."""
    values, effect = point[:-1], point[-1]
    slope = matrices.slope + effect * matrices.effect_slope
    centred, mean = np.linalg.solve(matrices.precision, np.c_[matrices.slope, slope]).T
    log_peak = matrices.log_height + matrices.slope @ centred / 2
    normal = log_peak - (values - mean) @ matrices.precision @ (values - mean) / 2
    linear = matrices.offset + matrices.design @ values + effect * matrices.loading
    close = np.abs(linear - predictors).max() <= 1e-8 * np.abs(predictors).max()
    return bool(close and abs(normal - log_prior) < 1e-3)


def _with_predictors(given: _GivenEffect, split: _Split, elements: Any) -> list[Any]:
    """The outcomes' terms as functions of the predictors' `elements`, laid end to end."""
    predictors, latents = split.predictors, split.latents
    zeros = {value: np.zeros(shape) for value, shape in (given.shapes | latents).items()}
    replaced = {}
    start = 0
    for predictor in predictors:
        shape = tuple(predictor.shape.eval(zeros, mode=SHAPES_ONLY, on_unused_input="ignore"))
        piece = elements[start : start + prod(shape)] if predictors[1:] else elements
        replaced[predictor] = pt.specify_shape(piece.reshape(shape), shape)
        start += prod(shape)
    outcomes = graph_replace(given.outcomes, replaced)
    # What is left of the latent values only gives shapes.
    return graph_replace(
        outcomes, {v: pt.as_tensor(zeros[v]) for v in given.shapes.keys() & latents}, strict=False
    )
