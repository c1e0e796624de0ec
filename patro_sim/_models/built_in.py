"""What the built-in models share: one PyMC statement, from which all else follows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr

from patro_sim._compiling import INTERPRETED, Sampler, compile_graph
from patro_sim._models.base import DATASET, Model, Parameters, Truth
from patro_sim._models.conditioned import ConditionedBuiltIn, Variables
from patro_sim._numerics.arrays import Array, Quantities, select
from patro_sim._posteriors.conditional import WeightedPoints
from patro_sim._priors.component import Component, Tail
from patro_sim._priors.prior import Part, Prior

_OUTCOMES_A_BLOCK = 500  # in a dataset, for all 4,000 draws of a fit to be evaluated together
_MATRIX = 3  # among the kinds of input, after a scalar, a vector and a column
_PRIOR_SCORES = np.linspace(-7, 7, 281)  # normal scores, at whose quantiles a prior is summed

type Guess = tuple[Array, Array]
"""The centre and width of a parameter's likelihood, roughly, for each dataset."""

type Statement = Callable[[Variables], list[Any]]
"""Adds random variables to the open PyMC model, which observe `given[DATASET]` if it is there."""


@dataclass(frozen=True)
class BuiltInModel(Model):
    """A model whose `statistics` are the columns of a dataset.

    A statement takes `effect`, each of `parameters` and each of `constants` by name, as PyTensor
    variables. So one compilation serves every size and every value, and the same statement draws
    datasets, is integrated by quadrature, and is sampled by NUTS.
    """

    prior: Prior
    # Other than the effect: each a number or a continuous prior.
    parameters: dict[str, Part] = field(default_factory=dict, kw_only=True)
    learned: dict[str, str] = field(default_factory=dict, kw_only=True)
    offers: ClassVar[dict[str, str]] = {}  # variables for a payoff, each with its parameter
    effect_name: ClassVar[str] = "effect"
    observations: ClassVar[int] = 2
    built_in: ClassVar[bool] = True
    can_hide_any_effect: ClassVar[bool] = True
    flat: ClassVar[tuple[str, ...]] = ()  # parameters of `statistics` that get a flat prior

    @staticmethod
    def statistics(given: Variables) -> list[Any]:
        """The `Statement` of a dataset."""
        raise NotImplementedError

    @property
    def constants(self) -> dict[str, Any]:
        raise NotImplementedError

    def guess(self, data: Array, effect: Array | None = None) -> dict[str, Guess]:
        """Where the data put the effect; or, given a row of effects each, the other parameters."""
        classical = self.classical(data)
        return {"effect": (classical.value, classical.se)} if effect is None else {}

    @property
    def noise_tail(self) -> Tail:
        return Tail()

    @property
    def parameter_names(self) -> list[str]:
        return ["effect", "sigma", "baseline"]

    def typical(self, name: str) -> float:
        part = self.parameters[name]
        return part.centre if isinstance(part, Component) else part

    @property
    def offered(self) -> dict[str, str | None]:
        return dict.fromkeys(self.offers)

    def offer(self, parameter: Array) -> Array:
        """An offered variable, from its parameter."""
        return parameter

    @property
    def quantity_variables(self) -> list[str]:
        return list({self.offers[variable] for variable in self.learned.values()})

    def quantities_in(self, values: Parameters) -> Quantities:
        return {name: self.offer(values[self.offers[own]]) for name, own in self.learned.items()}

    @property
    def typical_quantities(self) -> dict[str, float]:
        typical = {name: np.array(self.typical(name)) for name in self.quantity_variables}
        return {name: float(value) for name, value in self.quantities_in(typical).items()}

    def prior_points(self, effects: Array) -> WeightedPoints:
        (name,) = self.quantity_variables
        part = self.parameters[name]
        assert isinstance(part, Component)
        shares = np.exp(-0.5 * _PRIOR_SCORES**2)[None, None]
        values = part.quantile(ndtr(_PRIOR_SCORES))[None, None]
        return WeightedPoints(self.quantities_in({name: values}), shares / shares.sum())

    def draw_truth(self, rng: np.random.Generator, size: int) -> Truth:
        parameters = {
            name: part.draw(rng, size) if isinstance(part, Component) else np.full(size, part)
            for name, part in self.parameters.items()
        }
        return Truth(rng.permutation(self.prior.draw(rng, size)), parameters)

    def draw_data(self, rng: np.random.Generator, truth: Truth) -> Array:
        return draw(self.statistics, rng, truth, self.constants)

    def conditioned(
        self, part: Part | None, data: Array, outcomes: Array | None = None
    ) -> ConditionedBuiltIn:
        guesses = self.guess(data)
        guesses |= self.guess(data, guesses["effect"][0][:, None])
        return ConditionedBuiltIn(
            self.statistics,
            parameters={"effect": part} | self.parameters | dict.fromkeys(self.flat),
            data=self.constants | {DATASET: data[0]},
            guesses={name: (np.ravel(a)[0], np.ravel(b)[0]) for name, (a, b) in guesses.items()},
        )

    def log_priors(self, draws: Parameters) -> Parameters:
        return {
            name: part.log_density(draws[name])
            for name, part in self.parameters.items()
            if isinstance(part, Component)
        }

    def dataset_log_likelihood(self, data: Array, draws: Parameters) -> Array:
        columns = {name: pt.dcol(name) for name in draws}
        with pm.Model(model=None):
            variables = self.statistics(self.constants | self.parameters | columns)
        values = np.array_split(data[0], len(variables))
        total = sum(pm.logp(*pair).sum(axis=1) for pair in zip(variables, values, strict=True))
        density = compile_graph(list(columns.values()), total, INTERPRETED)
        blocks = np.array_split(np.c_[*draws.values()], 1 + data.size // _OUTCOMES_A_BLOCK)
        return np.concatenate([density(*block.T[..., None]) for block in blocks])


def column(given: Variables, place: int) -> Any:
    """One statistic of the dataset that is observed, if there is one."""
    return given[DATASET][place] if DATASET in given else None


def draw(
    statement: Statement, rng: np.random.Generator, truth: Truth, constants: dict[str, Any]
) -> Array:
    """The statement's variables side by side, with a row for each truth."""
    columns = select(truth.parameters, np.s_[:, None])
    columns = {"effect": truth.effect.reshape(len(truth.effect), -1)} | columns
    inputs = {name: np.asarray(v, dtype=float) for name, v in (columns | constants).items()}
    kinds = {name: _MATRIX if x.shape[1:] > (1,) else x.ndim for name, x in inputs.items()}
    sampler = _sampler(statement, tuple(kinds.items()))
    return np.concatenate(sampler(rng, *inputs.values()), axis=-1, dtype=float)


@cache
def _sampler(statement: Statement, inputs: tuple[tuple[str, int], ...]) -> Sampler:
    given = {
        name: (pt.dscalar, pt.dvector, pt.dcol, pt.dmatrix)[kind](name) for name, kind in inputs
    }
    with pm.Model(model=None):
        return Sampler(list(given.values()), statement(given))
