"""Which methods the batched engine tries, and in what order.

A built-in experiment has a fixed list. A user's model is first tried on some of its own datasets,
which shows whether its posteriors have several modes, and how few nodes or draws will do.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._engines.batched.arm_by_arm import ArmByArm
from patro_sim._engines.batched.by_part import ByPart
from patro_sim._engines.batched.curves import ByCurve, Cover, Integrator, SinhGrid
from patro_sim._engines.batched.importance import Importance
from patro_sim._engines.batched.integrators import CommonDraws, Lattice
from patro_sim._engines.batched.modes import trial_for_modes
from patro_sim._engines.batched.nested import Nested
from patro_sim._engines.batched.tabulated import Tabulated
from patro_sim._engines.batched.targets import Target
from patro_sim._experiments.joint import Datasets, JointModel
from patro_sim._experiments.user import PyMCJointModel
from patro_sim._numerics.arrays import Array
from patro_sim._priors.component import Component

NUTS_EVALUATIONS = 150_000  # of the density in a batch, which take about as long as one fit
_MOST_PARAMETERS = 30  # past which sampling them all together costs more than NUTS
_MOST_WITH_COMMON_DRAWS = 48  # and likewise for a curve
_NEAR_FREE = 1200  # evaluations of the density, which cost about as much as scoring a dataset
_MOST_CURVES = 3  # to escalate through

_TRIAL_DATASETS = 6, 48  # the fewest and the most
_TRIAL_NUMBERS = 4e7  # outcomes times evaluations in one trial, which then takes under a second
_SEARCHES = 12  # for modes, wherever a trial has seen several
_NEXT_COST = 2.2  # the least factor by which a curve costs more than the one before it
_SOMETIMES = (
    0.3  # the share of trial datasets that must pass for a method to be worth trying before NUTS
)
_OFTEN_MULTIMODAL = 0.2  # the share past which methods for one mode are skipped
_STEEP_REACH = 10.0  # sd, to which a curve must be known under a payoff that grows exponentially

# For at most so many other parameters: the effects, the lattice's step and radius, and how many
# places finer than the coarsest plausible rule the units' latent values may be integrated.
_LATTICES = (
    (4, SinhGrid(3, 1.1), 2.3, 3.7, (0, 1)),
    (4, SinhGrid(4, 0.95), 2.0, 4.2, (0, 1)),
    (4, SinhGrid(4, 0.9), 1.7, 4.3, (0, 1)),
    (4, SinhGrid(6, 0.72), 1.5, 4.8, (1, 2)),
    (3, SinhGrid(10, 0.5), 1.1, 5.2, (2,)),
    (2, SinhGrid(24, 0.3), 0.75, 6.0, (3,)),
    (1, SinhGrid(72, 0.2), 0.3, 8.0, (4,)),
)
_ALWAYS_A_LATTICE = 3  # other parameters, past which draws are tried too
_THOROUGH_STEP = 1.2  # a finer lattice is refitted at each effect, and searches more for modes
_THOROUGH_SEARCHES = 3


class Method(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def diagnostic(self) -> str:
        """What the diagnostic measures. Smaller is better."""

    @property
    def limit(self) -> float: ...

    def attempt(self, data: Datasets, rng: np.random.Generator) -> tuple[Posterior, Array, Array]:
        """The posteriors, each one's diagnostic, and whether it is good enough."""


type Level = tuple[SinhGrid, Integrator]
"""Where a curve is found, and how."""


@dataclass(frozen=True)
class _Plan:
    levels: list[Level]
    samplers: list[Importance] | list[ByPart]


_plans: dict[Hashable, _Plan] = {}


def methods_for(joint: JointModel, integrand: Integrand) -> list[Method]:
    """From the cheapest to the most thorough. None may serve a large or hard model."""
    plan = _plan(joint)
    levels, samplers = plan.levels, plan.samplers
    if integrand.resolution > 16:
        levels, samplers = levels[-1:], samplers[-1:]
    elif integrand.resolution > 8 and not joint.guesses:  # a few datasets, each of which matters
        levels = levels[1:] or levels
    levels = levels[:_MOST_CURVES]
    reach = _STEEP_REACH if integrand.rates and not joint.guesses else 0.0
    cover = Cover.of(joint) if levels else None
    curves = [ByCurve(joint.prior, cover, integrand, g.reaching(reach), i) for g, i in levels]
    return [*curves, *samplers]


def levels_for(joint: JointModel) -> list[Level]:
    """The ways to a likelihood curve that serve the joint model, from the cheapest."""
    return _plan(joint).levels


def _plan(joint: JointModel) -> _Plan:
    if joint.guesses:
        return _Plan(_built_in_levels(joint), [])
    assert isinstance(joint, PyMCJointModel)  # all that is left without a shortcut
    if not joint.generative:
        return _Plan([], [])
    key = joint.token, joint.survey.effect.tobytes()
    if key not in _plans:
        target = Target.of(joint)
        _plans[key] = _for_experiment(target) if joint.prior else _for_whole_model(target)
    return _plans[key]


def _built_in_levels(joint: JointModel) -> list[Level]:
    coarse, fine, finest = SinhGrid(10, 0.7), SinhGrid(24, 0.4), SinhGrid(72, 0.22)
    arms = joint.independent_arms
    if arms is None:
        assert joint.guesses
        # The last reaches the tail of a Cauchy baseline, which arms with no events leave as it was.
        direct: list[Level] = [
            (coarse, Nested(joint.guesses, SinhGrid(5, 1.0))),
            (fine, Nested(joint.guesses, SinhGrid(14, 0.55))),
            (finest, Nested(joint.guesses, SinhGrid(100, 0.3))),
        ]
        if not joint.sum_of_squares:
            return direct
        # A table fails only beside a cliff, as at a bound of σ in a very large test.
        table = Tabulated(joint.sum_of_squares, SinhGrid(100, 0.3))
        return [(coarse, table), (fine, table), (finest, table), *direct[1:]]
    sigma = arms.parameters["sigma"]
    if isinstance(sigma, Component) and sigma.upper < np.inf:  # its logit has long tails
        first = SinhGrid(16, 0.5), SinhGrid(8, 0.8)
    elif min(arms.sizes) < 15:  # so has the likelihood of a few units
        first = SinhGrid(16, 0.5), SinhGrid(6, 0.8)
    else:
        first = SinhGrid(10, 0.62), SinhGrid(4, 0.92)
    return [
        (coarse, ArmByArm(arms, *first)),
        (fine, ArmByArm(arms, SinhGrid(36, 0.3), SinhGrid(10, 0.6))),
        (finest, Nested(arms, SinhGrid(36, 0.3))),
    ]


def _for_experiment(target: Target) -> _Plan:
    """Curves where they serve, and then importance sampling under each part of the prior."""
    joint = target.joint
    assert joint.prior is not None
    if target.size > _MOST_WITH_COMMON_DRAWS:
        return _Plan([], [])
    cover = Cover.of(joint)
    searcher = Lattice(target, _SEARCHES, False, step=1.0, radius=0.0)
    multimodal, ever = trial_for_modes(
        lambda data: searcher.modes(data, cover, np.random.default_rng(0))[1].sum(axis=1),
        joint.survey,
        len(_trial_data(target, searcher.cost(0))),
    )

    levels = []
    if multimodal <= _OFTEN_MULTIMODAL:
        levels = _chosen_levels(target, cover, _SEARCHES if ever else 1)
    by_part = [ByPart.of(joint.prior, target.finer(2), each) for each in _samplers(target)[2:]]
    if levels:
        return _Plan(levels, by_part[:1])
    return _Plan([], _from_first_that_serves(target, by_part))


def _levels(target: Target, searches: int) -> Iterator[Level]:
    """Every way to a curve that suits the number of other parameters."""
    others = target.size - 1
    for most, grid, step, radius, finer in _LATTICES:
        if others <= most:
            thorough = step < _THOROUGH_STEP
            starts = max(searches, _THOROUGH_SEARCHES * thorough)
            for nodes in finer:
                yield grid, Lattice(target.finer(nodes), starts, thorough, step, radius)
    if others > _ALWAYS_A_LATTICE:
        rounds = 1 + min(others // 6, 4)
        starts = max(searches, _THOROUGH_SEARCHES)
        yield SinhGrid(4, 0.95), CommonDraws(target, searches, False, 64, rounds)
        yield SinhGrid(4, 0.95), CommonDraws(target.finer(), searches, False, 256, rounds + 1)
        yield SinhGrid(6, 0.72), CommonDraws(target.finer(2), starts, True, 1024, rounds + 2)


def _chosen_levels(target: Target, cover: Cover, searches: int) -> list[Level]:
    """The cheapest, allowing for the datasets that fail it; and then ever more thorough ones."""
    levels = sorted(dict.fromkeys(_levels(target, searches)), key=_cost)
    levels = levels[max(sum(_cost(level) < _NEAR_FREE for level in levels) - 1, 0) :]
    chosen = []
    least = float(NUTS_EVALUATIONS)
    for level in levels:
        if chosen and _cost(level) > least:
            break
        share = _passing(target, ByCurve(target.joint.prior, cover, Integrand(), *level))
        later = _escalation(level, levels)[1:]
        expected = _cost(level) + (1 - share) * (_cost(later[0]) if later else NUTS_EVALUATIONS)
        if share > _SOMETIMES and (not chosen or expected < least):
            chosen, least = [level], expected
    return _escalation(chosen[0], levels) if chosen else []


def _escalation(first: Level, levels: list[Level]) -> list[Level]:
    chain = [first]
    for level in levels:
        if _cost(level) > _NEXT_COST * _cost(chain[-1]):
            chain.append(level)
    return chain


def _cost(level: Level) -> float:
    grid, integrator = level
    return integrator.cost(len(grid.u))


def _for_whole_model(target: Target) -> _Plan:
    """A model that states the effect's prior itself has no likelihood apart from that prior."""
    if not 0 < target.size <= _MOST_PARAMETERS:
        return _Plan([], [])
    samplers = _samplers(target)
    thorough = samplers[2]
    multimodal, ever = trial_for_modes(
        lambda data: thorough.first_proposal(data, np.random.default_rng(0))[1],
        target.joint.survey,
        len(_trial_data(target, thorough.starts * target.cost * 4 * target.size**2)),
    )
    if multimodal > _OFTEN_MULTIMODAL:
        samplers = samplers[2:]
    elif ever:
        samplers = [replace(each, starts=max(each.starts, _SEARCHES)) for each in samplers]
    return _Plan([], _from_first_that_serves(target, samplers))


def _samplers(target: Target) -> list[Importance]:
    size, label = target.size, target.label
    few = 512 if target.joint.observations <= 24 else 256
    many = 1024 if size <= 10 else 4096
    rounds = max(2, min(size - 3, 9))
    finer, finest = target.finer(), target.finer(2)
    return [
        Importance(target, f"{label}Laplace importance sampling", 2, 1, 0, few, 0.9 * few),
        Importance(finer, f"{label}moment-matched importance sampling", 2, 1, rounds, many, 500),
        Importance(finest, f"{label}adaptive importance sampling", 12, 4, rounds, many // 2, 1000),
        Importance(
            finest, f"{label}longer adaptive importance sampling", 24, 4, rounds + 1, 4096, 1000
        ),
    ]


def _from_first_that_serves[M: (Importance, ByPart)](target: Target, methods: list[M]) -> list[M]:
    for k, method in enumerate(methods):
        if _passing(target, method) > _SOMETIMES:
            return methods[k:]
    return []


def _trial_data(target: Target, evaluations: float) -> Array:
    joint = target.joint
    # A small model's evaluation costs at least as much as that of a few dozen outcomes.
    numbers = evaluations * (joint.observations + 50)
    return joint.survey.data[: int(np.clip(_TRIAL_NUMBERS / numbers, *_TRIAL_DATASETS))]


def _passing(target: Target, method: ByCurve | ByPart | Importance) -> float:
    data = _trial_data(target, method.evaluations)
    return float(method.attempt(data, np.random.default_rng(0))[2].mean())
