"""The settings with which a block is integrated, and those that a trial chooses for a model."""

from collections.abc import Iterator
from dataclasses import replace

from patro_sim._engines.batched.block.correction import Correction
from patro_sim._engines.batched.block.finding import block_of
from patro_sim._engines.batched.block.integrator import OverScales
from patro_sim._engines.batched.block.own_prior import EffectPrior, SampledOnCurve, TimesPrior
from patro_sim._engines.batched.block.propagation import Propagation
from patro_sim._engines.batched.trials import (
    NUTS_EVALUATIONS,
    Plan,
    all_but_agree,
    answered,
    cheapest,
)
from patro_sim._models.user.base import PyMCModel
from patro_sim._numerics.dyadic import Fineness
from patro_sim._posteriors.base import Needs
from patro_sim._posteriors.curves import ByCurve, SinhGrid, VaguePrior
from patro_sim._priors.prior import normal_prior

_DEAREST = 4 * NUTS_EVALUATIONS  # since NUTS is slower than usual on a hard dataset
_WORTH_HAVING = 0.7  # the most that a rough method may cost, beside the usual one
_NEARLY_ALL = 0.9  # of a trial's datasets
_DRAWS, _MOST_DRAWS = 512, 4096  # from each component, where the effect's prior is sampled

_EFFECTS_7, _EFFECTS_9 = SinhGrid(half_count=3, step=1.1), SinhGrid(half_count=4, step=0.95)
_EFFECTS_13, _EFFECTS_21 = SinhGrid(half_count=6, step=0.72), SinhGrid(half_count=10, step=0.5)
_EFFECTS_17, _EFFECTS_49 = SinhGrid(half_count=8, step=0.65), SinhGrid(half_count=24, step=0.3)

_ROUGH = Fineness(depth=3, aliasing=0.05, most_nodes=300)
_USUAL = Fineness(depth=5, aliasing=4e-3, most_nodes=1000)
_FINE = Fineness(depth=7, aliasing=5e-4, most_nodes=4000)
_FINEST = Fineness(depth=10, aliasing=1e-5, most_nodes=20_000)
_FOR_MOMENTS = {_ROUGH: _USUAL, _USUAL: _FINE}  # a variance needs more than an integral does

_NEWTON = Propagation(nodes=3, final_nodes=3, tolerance=0.3, paired_sites=0)
_NEARLY_NORMAL = Propagation(nodes=3, final_nodes=5, tolerance=0.2, paired_sites=8)
_SKEWED = Propagation(nodes=5, final_nodes=7, tolerance=0.1, paired_sites=16)
_WEAK = Propagation(nodes=9, final_nodes=13, tolerance=0.05, paired_sites=48)
_WEAKEST = Propagation(nodes=21, final_nodes=31, tolerance=0.03, paired_sites=200)

# Each is the effects, the grid of scales, how sites are fitted, and the correction. The first of
# each kind only helps to tune rules.
_OF_NORMAL_OUTCOMES = (
    (_EFFECTS_7, _ROUGH, _NEWTON, Correction(degree=0)),
    (_EFFECTS_13, _USUAL, _NEWTON, None),
    (_EFFECTS_21, _FINE, _NEWTON, None),
    (_EFFECTS_49, _FINEST, _NEWTON, None),
)
_OF_OTHER_OUTCOMES = (
    (_EFFECTS_7, _ROUGH, _NEWTON, Correction(degree=0)),
    (_EFFECTS_9, _USUAL, _NEARLY_NORMAL, Correction(degree=2)),
    (_EFFECTS_9, _USUAL, _NEARLY_NORMAL, Correction(degree=3, whole_degree=1)),
    (_EFFECTS_13, _USUAL, _SKEWED, Correction(degree=4, whole_degree=1)),
    (_EFFECTS_13, _FINE, _WEAK, Correction(degree=6, whole_degree=2)),
    (_EFFECTS_17, _USUAL, _SKEWED, None),
    (_EFFECTS_21, _FINE, _WEAKEST, None),
)


def block_plans(model: PyMCModel) -> Iterator[tuple[Plan, bool]]:
    """Plans from the cheapest, each with whether it answers enough of a trial's datasets.

    Where there may be several modes that means all, since NUTS could not weigh them.
    """
    if block := block_of(model):
        enough = _NEARLY_ALL if block.log_concave else 1.0
        for plan in _plans(model):
            yield plan, answered(model, [*plan.curves, *plan.samplers], enough) >= enough


def block_curves(model: PyMCModel) -> list[ByCurve]:
    """From the roughest. Where `model=` states the prior, theirs only stands in."""
    block = block_of(model)
    assert block is not None
    prior = model.prior
    vague = VaguePrior.of(prior, model.se) if prior else VaguePrior.around(model.survey.effect)
    prior = prior or normal_prior(vague.mean, vague.sd**2)
    levels = _OF_NORMAL_OUTCOMES if block.normal_outcomes else _OF_OTHER_OUTCOMES
    return [
        ByCurve(prior, vague, Needs(), effects, OverScales(model, fineness, fitting, correction))
        for effects, usual, fitting, correction in levels
        for fineness in [_FOR_MOMENTS.get(usual, usual) if model.learned else usual]
    ]


def _plans(model: PyMCModel) -> Iterator[Plan]:
    rough, first, *finer = block_curves(model)
    curves = [first, *(curve for curve in finer if curve.evaluations < _DEAREST)]
    if model.prior:
        yield _by_curves(model, rough, curves)
        return
    own = EffectPrior(model)

    def times_prior(curve: ByCurve) -> ByCurve:
        return replace(curve, integrator=TimesPrior(curve.integrator, own, curve.vague))

    if own.is_a_parameter:
        yield _by_curves(model, times_prior(rough), list(map(times_prior, curves)))
    if model.learned:  # sampling on a curve keeps the effect alone
        return
    samplers = cheapest(model, [SampledOnCurve(curve, own, _DRAWS) for curve in curves])
    yield Plan([], [*samplers, SampledOnCurve(curves[-1], own, _MOST_DRAWS)])


def _by_curves(model: PyMCModel, rough: ByCurve, curves: list[ByCurve]) -> Plan:
    chosen = cheapest(model, curves)
    if not chosen:
        return Plan([])
    if chosen[-1] is not curves[-1]:  # it may cost little more, and still far less than NUTS
        chosen.append(curves[-1])
    cheaper = rough.evaluations < _WORTH_HAVING * chosen[0].evaluations
    return Plan(chosen, rough=rough if cheaper and all_but_agree(model, rough, chosen[0]) else None)
