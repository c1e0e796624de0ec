"""The settings with which a block is integrated, from the roughest."""

from patro_sim._engines.batched.block.finding import block_of
from patro_sim._engines.batched.block.integrator import Correction, OverScales
from patro_sim._engines.batched.block.sites import Propagation
from patro_sim._models.base import Level
from patro_sim._models.user.base import PyMCModel
from patro_sim._numerics.dyadic import Fineness
from patro_sim._posteriors.curves import SinhGrid

_EFFECTS_7, _EFFECTS_9 = SinhGrid(half_count=3, step=1.1), SinhGrid(half_count=4, step=0.95)
_EFFECTS_13, _EFFECTS_21 = SinhGrid(half_count=6, step=0.72), SinhGrid(half_count=10, step=0.5)
_EFFECTS_49 = SinhGrid(half_count=24, step=0.3)

_ROUGH = Fineness(depth=3, aliasing=0.05, most_nodes=300)
_USUAL = Fineness(depth=4, aliasing=4e-3, most_nodes=1000)
_FINE = Fineness(depth=6, aliasing=5e-4, most_nodes=4000)
_FINEST = Fineness(depth=9, aliasing=1e-5, most_nodes=20_000)

_NEWTON = Propagation(nodes=3, final_nodes=3, tolerance=0.3, paired_sites=0)
_NEARLY_NORMAL = Propagation(nodes=3, final_nodes=5, tolerance=0.2, paired_sites=8)
_SKEWED = Propagation(nodes=5, final_nodes=7, tolerance=0.1, paired_sites=16)
_WEAK = Propagation(nodes=9, final_nodes=13, tolerance=0.05, paired_sites=48)
_WEAKEST = Propagation(nodes=21, final_nodes=31, tolerance=0.03, paired_sites=200)

# Each is the effects, the grid of scales, how sites are fitted, and the correction.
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
    (_EFFECTS_9, _USUAL, _SKEWED, Correction(degree=4, whole_degree=1)),
    (_EFFECTS_13, _FINE, _WEAK, Correction(degree=6, whole_degree=2)),
    (_EFFECTS_21, _FINE, _WEAKEST, None),
)


def block_levels(model: PyMCModel) -> list[Level]:
    """The first only helps to tune rules."""
    block = block_of(model)
    assert block is not None
    levels = _OF_NORMAL_OUTCOMES if block.normal_outcomes else _OF_OTHER_OUTCOMES
    return [(effects, OverScales(model, *settings)) for effects, *settings in levels]
