"""Which methods the batched engine tries, and in what order.

A built-in experiment has a fixed list. A user's model is first tried on some of its own datasets,
which shows whether its posteriors have several modes, and how few nodes or draws will do.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from patro_sim._engines.batched.block.plans import block_plans
from patro_sim._engines.batched.by_part import ByPart
from patro_sim._engines.batched.importance import Importance
from patro_sim._engines.batched.integrators import CommonDraws, LaplaceOnly, Lattice
from patro_sim._engines.batched.modes import trial_for_modes
from patro_sim._engines.batched.targets import EffectFirst, Target
from patro_sim._engines.batched.trials import (
    SOMETIMES,
    Plan,
    all_but_agree,
    answered,
    cheapest,
    trial_data,
)
from patro_sim._models.base import Level, Model
from patro_sim._models.user.base import PyMCModel
from patro_sim._posteriors.base import Method, Needs
from patro_sim._posteriors.curves import ByCurve, SinhGrid, VaguePrior
from patro_sim._priors.prior import Prior, normal_prior
from patro_sim._progress.steps import step

_MOST_PARAMETERS = 30  # past which sampling them all together costs more than NUTS
_MOST_WITH_COMMON_DRAWS = 48  # and likewise for a curve
_NEAR_FREE = 1200  # evaluations of the density, which cost about as much as scoring a dataset
# Resolutions of an integrand, above which it is for deciding a single dataset.
_ONE_LARGE_DATASET = 8
_ONE_DATASET = 16

_SEARCHES = 12  # for modes, wherever a trial has seen several
_SLOW = 3e5  # outcomes times evaluations for a dataset, past which tuning takes many seconds
_OFTEN_MULTIMODAL = 0.2  # the share past which methods for one mode are skipped
_STEEP_REACH = 10.0  # sd, to which a curve must be known under a payoff that grows exponentially


@dataclass(frozen=True)
class _LatticeRule:
    most_others: int  # parameters beside the effect
    effects: SinhGrid
    step: float  # of the lattice, in sd
    radius: float
    # How many places finer than the coarsest plausible rule units' latent values are integrated.
    finer: tuple[int, ...]


_LATTICES = (
    _LatticeRule(most_others=4, effects=SinhGrid(3, step=1.1), step=2.3, radius=3.7, finer=(0, 1)),
    _LatticeRule(most_others=4, effects=SinhGrid(4, step=0.95), step=2.0, radius=4.2, finer=(0, 1)),
    _LatticeRule(most_others=4, effects=SinhGrid(4, step=0.9), step=1.7, radius=4.3, finer=(1,)),
    _LatticeRule(most_others=4, effects=SinhGrid(6, step=0.72), step=1.5, radius=4.8, finer=(2,)),
    _LatticeRule(most_others=3, effects=SinhGrid(10, step=0.5), step=1.1, radius=5.2, finer=(3,)),
    _LatticeRule(most_others=2, effects=SinhGrid(24, step=0.3), step=0.75, radius=6.0, finer=(4,)),
    _LatticeRule(most_others=1, effects=SinhGrid(72, step=0.2), step=0.3, radius=8.0, finer=(4,)),
)
_WIDEST_FOR_MOMENTS = 1.8  # a step that serves an integral may leave a variance off by 2%
_ALWAYS_A_LATTICE = 3  # other parameters, past which draws are tried too
_THOROUGH_STEP = 1.2  # a finer lattice is refitted at each effect, and searches more for modes
_THOROUGH_SEARCHES = 3


_plans: dict[Hashable, Plan] = {}


def methods_for(model: Model, needs: Needs) -> list[Method]:
    """From the cheapest to the most thorough. None may serve a large or hard model."""
    plan = _plan(model)
    curves, samplers = plan.curves, plan.samplers
    if needs.resolution > _ONE_DATASET:
        curves, samplers = curves[-1:], samplers[-1:]
    elif needs.resolution > _ONE_LARGE_DATASET and not model.built_in:
        curves = curves[1:] or curves
    methods: list[Method] = [_fitted(curve, model, needs) for curve in curves]
    return methods + [
        ByPart.of(model.prior, each) if model.prior and isinstance(each, Importance) else each
        for each in samplers
    ]


def rough_method_for(model: Model, needs: Needs) -> ByCurve | None:
    """A much cheaper method that is close enough to tune rules with, where datasets are slow."""
    rough = None if model.exact else _plan(model).rough
    return rough and _fitted(rough, model, needs)


def curves_for(model: Model) -> list[ByCurve]:
    """The ways to a likelihood curve that serve the model, from the cheapest."""
    return _plan(model).curves


def _fitted(curve: ByCurve, model: Model, needs: Needs) -> ByCurve:
    """A plan's curve, for this very prior and payoff."""
    steep = needs.rates and not model.built_in
    grid = curve.grid.reaching(_STEEP_REACH) if steep else curve.grid
    return replace(curve, prior=model.prior or curve.prior, needs=needs, grid=grid)


def _plan(model: Model) -> Plan:
    if levels := model.integrators():
        assert model.prior is not None
        vague = VaguePrior.of(model.prior, model.se)
        return Plan([ByCurve(model.prior, vague, Needs(), *level) for level in levels])
    assert isinstance(model, PyMCModel)  # all that is left without a shortcut
    if not model.generative:
        return Plan([])
    key = model.token, model.survey.effect.tobytes()  # all that a trial sees of the prior
    if key not in _plans:
        with step("compiling the model and trying methods on it", usual_seconds=20):
            _plans[key] = _by_trial(model)
    return _plans[key]


def _by_trial(model: PyMCModel) -> Plan:
    """A normal block is integrated out whole, unless it leaves datasets that others may answer."""
    of_block = Plan([])
    for of_block, serves in block_plans(model):
        if serves:
            return of_block
    target = Target.of(model)
    plan = _for_experiment(target, model.prior) if model.prior else _for_whole_model(target)
    return plan if plan.curves or plan.samplers else of_block


def _for_experiment(target: Target, prior: Prior) -> Plan:
    """Curves where they serve, and then importance sampling under each part of the prior."""
    if target.size > _MOST_WITH_COMMON_DRAWS:
        return Plan([])
    vague = VaguePrior.of(prior, target.model.se)
    searcher = LaplaceOnly(target, _SEARCHES, refit=False)
    multimodal, ever = trial_for_modes(
        lambda data: searcher.modes(data, vague, np.random.default_rng(0))[1].sum(axis=1),
        target.model.survey,
        len(trial_data(target.model, searcher.cost(0))),
    )
    adaptive = _samplers(target)[2:]
    if multimodal <= _OFTEN_MULTIMODAL:
        plan = _by_curves(target, prior, vague, _SEARCHES if ever else 1)
        if plan.curves:
            return replace(plan, samplers=adaptive[:1])
    return Plan([], _from_first_that_serves(target, adaptive))


def _levels(target: Target, searches: int) -> Iterator[Level]:
    """Every way to a curve that suits the number of other parameters."""
    others = target.size - 1
    for rule in _LATTICES:
        too_coarse = target.model.learned and rule.step > _WIDEST_FOR_MOMENTS
        if others <= rule.most_others and not too_coarse:
            thorough = rule.step < _THOROUGH_STEP
            starts = max(searches, _THOROUGH_SEARCHES * thorough)
            for steps in rule.finer:
                finer = target.finer(steps)
                yield rule.effects, Lattice(finer, starts, thorough, rule.step, rule.radius)
    if others > _ALWAYS_A_LATTICE:
        rounds = 1 + min(others // 6, 4)
        starts = max(searches, _THOROUGH_SEARCHES)
        coarse, fine = SinhGrid(half_count=4, step=0.95), SinhGrid(half_count=6, step=0.72)
        yield coarse, CommonDraws(target, searches, refit=False, draws=64, rounds=rounds)
        yield (
            coarse,
            CommonDraws(target.finer(), searches, refit=False, draws=256, rounds=rounds + 1),
        )
        yield fine, CommonDraws(target.finer(2), starts, refit=True, draws=1024, rounds=rounds + 2)


def _by_curves(target: Target, prior: Prior, vague: VaguePrior, searches: int) -> Plan:
    curves = [ByCurve(prior, vague, Needs(), *level) for level in _levels(target, searches)]
    by_cost = {curve.evaluations: curve for curve in curves}  # exact latent values give twins
    curves = [by_cost[cost] for cost in sorted(by_cost)]
    curves = curves[max(sum(cost < _NEAR_FREE for cost in by_cost) - 1, 0) :]
    chosen = cheapest(target.model, curves)
    return Plan(chosen, rough=_laplace_only(target, chosen[0], searches) if chosen else None)


def _laplace_only(target: Target, usual: ByCurve, searches: int) -> ByCurve | None:
    """Laplace's method, if the usual one is slow and their posteriors all but agree."""
    if usual.evaluations * target.model.observations < _SLOW or target.model.learned:
        return None
    rough = replace(usual, integrator=LaplaceOnly(target, searches, refit=False))
    return rough if all_but_agree(target.model, rough, usual) else None


def _for_whole_model(target: Target) -> Plan:
    """Importance sampling. Curves come first where integrating units out makes points slow."""
    if not 0 < target.size <= _MOST_PARAMETERS:
        return Plan([])
    samplers = _samplers(target)
    thorough = samplers[2]
    multimodal, ever = trial_for_modes(
        lambda data: thorough.first_proposal(data, np.random.default_rng(0))[1],
        target.model.survey,
        len(trial_data(target.model, thorough.starts * target.cost * 4 * target.size**2)),
    )
    if multimodal > _OFTEN_MULTIMODAL:
        return Plan([], _from_first_that_serves(target, samplers[2:]))
    if target.nodes is not None and (reduced := EffectFirst.of_whole(target)):
        vague = reduced.vague
        stand_in = normal_prior(vague.mean, vague.sd**2)
        plan = _by_curves(reduced, stand_in, vague, _SEARCHES if ever else 1)
        if plan.curves:
            return replace(plan, samplers=samplers[2:3])
    if ever:
        samplers = [replace(each, starts=max(each.starts, _SEARCHES)) for each in samplers]
    return Plan([], _from_first_that_serves(target, samplers))


def _samplers(target: Target) -> list[Importance]:
    size = target.size
    few = 512 if target.model.observations <= 24 else 256
    many = 1024 if size <= 10 else 4096
    rounds = max(2, min(size - 3, 9))
    finer, finest = target.finer(), target.finer(2)
    return [
        Importance(target, "Laplace", starts=2, rounds=0, draws=few, least_ess=0.9 * few),
        Importance(finer, "moment-matched", starts=2, rounds=rounds, draws=many, least_ess=500),
        Importance(finest, "adaptive", starts=12, rounds=rounds, draws=many // 2, components=4),
        Importance(
            finest, "longer adaptive", starts=24, rounds=rounds + 1, draws=4096, components=4
        ),
    ]


def _from_first_that_serves(target: Target, samplers: list[Importance]) -> list[Importance]:
    prior = target.model.prior
    for k, sampler in enumerate(samplers):
        if answered(target.model, [ByPart.of(prior, sampler) if prior else sampler]) > SOMETIMES:
            return samplers[k:]
    return []
