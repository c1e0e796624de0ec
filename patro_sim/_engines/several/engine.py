"""The engines for several effects. Their posteriors have a row for each effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._engines.several.independent import fit_independent
from patro_sim._engines.several.lattices import ALONE, EXTRA_DIMENSIONS, GRADES, Fit, Grade
from patro_sim._engines.several.own import OwnFitter
from patro_sim._engines.several.pooled import fit_pooled
from patro_sim._engines.several.sampled import fit_sampled
from patro_sim._engines.several.segment_curves import SegmentCurves
from patro_sim._models.several.base import Several
from patro_sim._models.several.levels import Levels
from patro_sim._models.several.own_variants import OwnVariants
from patro_sim._models.several.segments import Segments
from patro_sim._models.several.variants import Variants
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.sobol import shifted_sobol
from patro_sim._posteriors.base import Engine, Needs, Posterior
from patro_sim._posteriors.merged import Merged

LIMIT = 2e-3  # the relative error past which a dataset is integrated again, more finely
_ONE_DATASET = 16  # a resolution above which one dataset is decided
_FINEST_RESOLUTION, _MOST_PANEL_PARTS = 8, 400  # of a panel, and of those of all effects
_FOR_DRAWS = 4  # the resolution of nodes that serve as draws
_JOINT_DRAWS, _JOINT_NUMBERS = 16, 2**20  # for a dataset of many, and in all for one


@dataclass(frozen=True)
class SideBySide:
    """Segments that learn nothing from each other: each is a dataset for its own model's engine."""

    model: Segments
    each: tuple[Engine, ...]  # by group

    @property
    def name(self) -> str:
        return self.each[0].name

    def fit(self, data: Array, rng: np.random.Generator | None = None) -> Posterior:
        groups = self.model.groups
        found = [engine.fit(g.of(data), rng) for engine, g in zip(self.each, groups, strict=True)]
        if len(found) == 1:
            return found[0]
        places = tuple(self.model.rows(group, len(data)) for group in groups)
        joint = None
        if (first := found[0].joint) is not None:
            joint = np.empty((len(data) * len(self.model.members), *first.shape[1:]))
            for group, posterior in zip(groups, found, strict=True):
                joint[group.choices(len(data), len(self.model.members))] = posterior.joint
        return Merged(tuple(found), places, joint=joint)


@dataclass(frozen=True)
class Together:
    """Effects that share a baseline, or a mean and a variance."""

    model: Several
    needs: Needs

    @property
    def name(self) -> str:
        model = self.model
        members = model.members if isinstance(model, Segments) else ()
        normal = all(member.normal_likelihood for member in members) and model.normal_levels
        return "quadrature" if normal or (model.built_in and model.variance is None) else "batched"

    @cached_property
    def _own(self) -> OwnFitter | None:
        return OwnFitter(self.model) if isinstance(self.model, OwnVariants) else None

    def fit(self, data: Array, rng: np.random.Generator | None = None) -> Posterior:
        rng = rng or np.random.default_rng(0)
        effects, alone = self.model.effects, self.needs.resolution > _ONE_DATASET
        draws = 2 ** int(np.log2(_JOINT_NUMBERS / effects.count)) if alone else _JOINT_DRAWS
        columns = effects.count + len(self.model.learned)
        joint = np.empty((len(data), draws, columns)) if effects.variants > 1 else None
        pieces, places, pending = [], [], np.arange(len(data))
        for grade in [ALONE] if alone else GRADES:
            failed = []
            for chosen in np.array_split(pending, -(-len(pending) // self._at_once(grade))):
                posterior, draw = self._attempt(data[chosen], grade, rng)
                pieces.append(posterior)
                places.append(effects.rows_of(chosen))
                error = posterior.error.reshape(len(chosen), -1).mean(axis=1)
                failed.append(chosen[~(error <= LIMIT)])
                if joint is not None:
                    shape = len(chosen), draws, effects.count + EXTRA_DIMENSIONS
                    joint[chosen] = draw(shifted_sobol(rng, *shape)[..., ::-1])
            if not len(pending := np.concatenate(failed)):
                break
        return Merged(tuple(pieces), tuple(places), joint=joint)

    def _at_once(self, grade: Grade) -> int:
        dear = self.model.shares_noise or not self.model.built_in or self.needs.resolution > 1
        return max(grade.rows // (self.model.effects.count * (4 if dear else 1)), 1)

    def _attempt(self, data: Array, grade: Grade, rng: np.random.Generator) -> Fit:
        model = self.model
        most = int(np.clip(_MOST_PANEL_PARTS // model.effects.count, 1, _FINEST_RESOLUTION))
        needs = replace(self.needs, resolution=min(self.needs.resolution, most))

        def fit_levels(levels: Levels, for_draws: bool = False) -> Fit:
            if model.variance is None:
                finer = max(needs.resolution, _FOR_DRAWS * for_draws)
                return fit_independent(levels, model.prior, replace(needs, resolution=finer), grade)
            if levels.log is None:
                return fit_pooled(levels, model.prior, model.variance, needs, grade)
            return fit_sampled(levels, model.prior, model.variance, needs, grade, rng)

        if self._own:
            return self._own.fit(data, fit_levels, grade, LIMIT, rng)
        if isinstance(model, Variants):
            return fit_levels(model.levels(data))
        assert isinstance(model, Segments)
        curves = SegmentCurves.of(model, data, self.needs, grade, rng)
        fit = fit_levels(curves.levels)
        return fit._replace(posterior=curves.completed(fit.posterior))


def engine_for(model: Several, needs: Needs, of_one: Callable[..., Engine]) -> Engine:
    """`of_one` chooses the engine of one segment."""
    if isinstance(model, Segments) and model.variance is None:
        return SideBySide(model, tuple(of_one(group.model, needs) for group in model.groups))
    return Together(model, needs)
