"""What is left to integrate in a user's model, once any units' latent values are integrated out."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from patro_sim._engines.batched.collapsed import Collapsed
from patro_sim._engines.batched.unit_terms import unit_terms
from patro_sim._models.integration.density import Density
from patro_sim._models.user.base import PyMCModel
from patro_sim._models.user.stated import robust_sd
from patro_sim._numerics.arrays import Array, Quantities
from patro_sim._posteriors.curves import VaguePrior

# Gauss–Hermite nodes along each latent value. Each rule is checked against the next.
_NODES = 0, 3, 5, 7, 10, 15, 22, 32, 48
_MOST_NODES = 1100  # in a unit's product rule
_MOST_DRAWN = 2**22  # outcomes at once
_TRIAL_DRAWS = 32
_EXACT = 1e-7  # a unit's error in the log, below which its density counts as quadratic
_PLAUSIBLE = 1e-2  # and below which a rule is worth trying


@dataclass(frozen=True, eq=False)
class Target:
    """The density of a model's shared parameters, in unbounded coordinates."""

    model: PyMCModel
    nodes: int | None  # for each latent value; None where no unit is integrated out

    @classmethod
    def of(cls, model: PyMCModel) -> "Target":
        """With the fewest nodes that integrate the units out at most draws of the prior."""
        terms = unit_terms(model)
        if terms is None or not np.isin(model.variables.columns, terms.shared_columns).all():
            return cls(model, None)
        slots, units = terms.latent_columns.shape
        points = model.survey.points[:_TRIAL_DRAWS, terms.shared_columns].T[..., None]
        for nodes, finer in pairwise(_NODES):
            if finer**slots > _MOST_NODES:
                break
            target = cls(model, nodes)
            errors = target.latent_error(points, model.survey.data[:_TRIAL_DRAWS])
            # The units' errors add up, but what moves the posterior is their slope over one sd.
            if np.mean(np.abs(errors) < (_PLAUSIBLE if nodes else _EXACT) * units**0.5) > 0.8:
                return target
        return cls(model, None)

    def __getstate__(self) -> dict[str, object]:
        """Without what is compiled, which each process makes for itself."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def finer(self, steps: int = 1) -> "Target":
        """With more nodes for the latent values, unless they are integrated exactly."""
        if not self.nodes:
            return self
        affordable = [n for n in _NODES if n ** len(self._collapsed.prior_sd) <= _MOST_NODES]
        place = min(_NODES.index(self.nodes) + steps, len(affordable) - 2)
        return replace(self, nodes=_NODES[place])

    @cached_property
    def _collapsed(self) -> Collapsed:
        terms = unit_terms(self.model)
        assert terms is not None and self.nodes is not None
        draws = self.model.survey.points[:_TRIAL_DRAWS]
        needed = terms.latent_columns >= 0
        centre = np.where(needed, np.median(draws, axis=0)[terms.latent_columns], 0.0)
        sd = np.where(needed, robust_sd(draws)[terms.latent_columns], 1.0)
        return Collapsed(terms, centre, sd, self.nodes)

    @cached_property
    def _density(self) -> Density | Collapsed:
        if self.nodes is not None:
            return self._collapsed
        example = self.model.conditioned(None, self.model.survey.data)
        return Density(example, self.model.effect_name)

    def __call__(self, points: Array, data: Array) -> Array:
        """The joint log density, the log prior and the effect, each by dataset and draw."""
        return self._density(points, data)

    def quantities(self, points: Array) -> Quantities:
        """Those that the payoff learns, by dataset and draw."""
        shared = self._shared(np.arange(self.model.dimension)[None])[0].tolist()
        columns = [shared.index(column) for column in self.model.variables.columns]
        return self.model.quantities_in(self.model.variables(points[columns]))

    def latent_error(self, points: Array, data: Array) -> Array:
        """The change in the log density under the next finer rule for the latent values."""
        if self.nodes is None:
            return np.zeros(points.shape[1:])
        finer = replace(self._collapsed, nodes=_NODES[_NODES.index(self.nodes) + 1])
        with np.errstate(invalid="ignore"):
            change = self._collapsed(points, data)[0] - finer(points, data)[0]
        return np.nan_to_num(change, nan=0.0, posinf=1e3, neginf=-1e3)

    @property
    def cost(self) -> int:
        """What one point costs, in evaluations of the whole model."""
        return 1 if self.nodes is None else self._collapsed.cost

    @property
    def label(self) -> str:
        """What to put before a method's name."""
        return "" if self.nodes is None else "units integrated out, then "

    def _shared(self, points: Array) -> Array:
        return points if self.nodes is None else points[:, self._collapsed.terms.shared_columns]

    @cached_property
    def typical_points(self) -> Array:
        """Draws of the prior, by draw and coordinate."""
        points = self._shared(self.model.survey.points)
        return points[np.isfinite(points).all(axis=1)]

    def draw_points(
        self, rng: np.random.Generator, size: int, effect: Array | None = None
    ) -> Array:
        """Fresh draws of the prior; given each `effect`, where the model leaves that flat."""
        stated = self.model.stated
        if effect is None and not stated.sampler.vectorised:  # fresh draws would be slow
            return rng.choice(self.typical_points, size)
        step = max(_MOST_DRAWN // self.model.observations, 1)
        pieces = []
        for start in range(0, size, step):
            given = None if effect is None else effect[start : start + step]
            pieces.append(self._shared(stated.draw(rng, min(step, size - start), given).points))
        return np.nan_to_num(np.concatenate(pieces))

    @property
    def size(self) -> int:
        return self.typical_points.shape[1]


@dataclass(frozen=True, eq=False)
class EffectFirst(Target):
    """A whole model whose effect is one of its parameters, in the form of an experiment.

    The effect comes first, and the density is divided by that of `vague`. So under the prior
    `vague` its posterior is the model's own.
    """

    column: int  # of the effect, among the shared parameters
    vague: VaguePrior

    @classmethod
    def of_whole(cls, target: Target) -> "EffectFirst | None":
        """None if the effect is a function of the parameters, or is bounded."""
        effects = target.model.survey.effect
        (columns,) = np.nonzero(
            (effects == target._shared(target.model.survey.points).T).all(axis=1)
        )
        if not len(columns):
            return None
        return cls(target.model, target.nodes, columns[0], VaguePrior.around(effects))

    def _swapped(self, points: Array) -> Array:
        order = np.arange(len(points))
        order[[0, self.column]] = self.column, 0
        return points[order]

    def __call__(self, points: Array, data: Array) -> Array:
        results = super().__call__(self._swapped(points), data)
        results[:2] -= self.vague.log_pdf(points[0])
        return results

    def quantities(self, points: Array) -> Quantities:
        return super().quantities(self._swapped(points))

    def latent_error(self, points: Array, data: Array) -> Array:
        return super().latent_error(self._swapped(points), data)

    @cached_property
    def typical_points(self) -> Array:
        return self._swapped(Target(self.model, self.nodes).typical_points.T).T
