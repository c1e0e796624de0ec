"""The best action of a payoff with several peaks, as price breaks and minimum orders give."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from patro_sim._numerics.arrays import NOISE, TINY, Array, Nodes
from patro_sim._numerics.maximise import count_peaks, highest_peaks
from patro_sim._payoffs.anchors import Anchors
from patro_sim._payoffs.base import ClosedForms, Payoff
from patro_sim._payoffs.formulas import Formulas
from patro_sim._payoffs.solver import SCANNED, Solver, flattened

_PEAKS = 4  # climbed in each problem
_PER_DOUBLING = 16  # actions tried, at each doubling of their distance from the best so far
_NEAREST = 1e-6  # of those actions, relative to the best; nearer ones differ by rounding alone
_MOST_SCANS = 4
_BETWEEN = 33  # evenly spaced actions, across the best ones of nearby effects
_BESIDE = 1e-9 * np.array([-1, 0, 1])  # relative steps, which show a corner or the way uphill
_PLAUSIBLE = np.array([0.0, -1, 1, -2, 2, -3, 3])  # posterior sd from the mean
_SIZES = 2.0 ** np.arange(-2, 20.1, 0.5)
_SURVEYED = np.concatenate([-_SIZES, [0], _SIZES])  # effects, in units of `scale`
_NEARBY = np.sinh(np.linspace(-4, 4, SCANNED))  # effects likewise, out to 27
_ROUNDING = 1e-10  # relative
_IMMATERIAL = 1e-7  # of the stake: a shallower valley does not make two peaks
_AUDITED = np.linspace(-4, 4, 16 * SCANNED)  # effects solved together, in units of `scale`
_AUDIT_EVERY = 23  # of those, the ones that are scanned again
_AUDIT_PER_DOUBLING = 251  # a prime, so that the second scan tries other actions


def solver_for(payoff: Payoff, scale: float, sigma: float) -> Solver:
    """The simplest solver that serves, going by a scan of the actions at effects of all sizes."""
    if isinstance(payoff, ClosedForms):
        return Formulas(payoff, scale)
    plain = Solver(payoff, scale)
    heights = []
    for effect in np.array_split(scale * _SURVEYED, 2):  # few enough to be solved from scratch
        found = plain.best_action(effect, np.array(sigma))[:, None]
        actions = np.hstack([found, _around(plain, found, _PER_DOUBLING)])
        heights.append(plain.expected_payoff(actions, effect[:, None], np.array(sigma)))
    top, scan = np.split(np.fmax(np.vstack(heights), -np.inf), [1], axis=1)
    stake = np.ptp(top[np.searchsorted(_SURVEYED, [0, 1]), 0])
    step = np.nan_to_num(_IMMATERIAL * stake, posinf=0) or TINY
    solved = np.isfinite(top[:, 0])
    top, scan = top[solved], scan[solved]
    if solved.any() and (scan == top).all():
        return NoAction(payoff, scale)
    stalled = scan > top + _ROUNDING * np.abs(top)  # as on a flat step
    with np.errstate(all="ignore"):
        coarse = np.where(np.abs(scan) < step / _ROUNDING, step * np.round(scan / step), scan)
    if stalled.any() or (count_peaks(coarse) > 1).any():
        return ManyPeaks(payoff, scale).with_corners(sigma)
    return plain


def _around(solver: Solver, centres: Array, per_doubling: int) -> Array:
    """For each of a column of actions, an ascending row of others that is densest near it."""
    centres = np.nan_to_num(centres)
    distances = 2.0 ** np.arange(-40, 40, 1 / per_doubling)
    distances = np.maximum(distances, _NEAREST * np.abs(centres))
    everywhere = np.tile(solver.everywhere(), (len(centres), 1))
    actions = np.hstack([centres - distances, centres, centres + distances, everywhere])
    return np.clip(np.sort(actions, axis=1), *solver.bounds)


@dataclass(frozen=True)
class NoAction(Solver):
    """G is the same for every action, so an allowed one stands in."""

    has_action = False

    def best_action(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        return np.full(
            np.broadcast(effect, sigma, *keys.values()).shape, np.clip(0.0, *self.bounds)
        )

    def best_payoff(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        return self.expected_payoff(self.best_action(effect, sigma), effect, sigma, **keys)

    def bayes_action(self, posterior: Nodes) -> Array:
        return self.best_action(posterior.mean, np.ones(1))


@dataclass(frozen=True)
class ManyPeaks(Solver):
    """Climbs several peaks in each problem, and takes the highest.

    A few problems are scanned at every scale. Many start from the peaks of a few among them, and
    from even steps between those.
    """

    corners: tuple[float, ...] = ()  # peaks that stay put; to climb to a step each time is slow

    def with_corners(self, sigma: float) -> "ManyPeaks":
        peaks = self._peaks([self.scale * _NEARBY, np.full(len(_NEARBY), sigma)], ())
        found = np.sort(np.concatenate([np.unique(row) for row in peaks]))
        repeats = np.isclose(found[1:], found[:-1], rtol=_ROUNDING, atol=0)
        firsts = repeats & ~np.append(False, repeats[:-1])
        return replace(self, corners=tuple(found[1:][firsts].tolist()))

    def best_action(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        shape, problems = flattened(effect, sigma, keys)
        return self._peaks(problems, keys)[:, 0].reshape(shape)

    def best_payoff(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        if not (keys or np.ptp(sigma)):
            return super().best_payoff(effect, sigma)
        # Interpolating across wide cells would average the actions of different peaks.
        shape, problems = flattened(effect, sigma, keys)
        return self.at_best_action(problems, keys).reshape(shape)

    def bayes_action(self, posterior: Nodes) -> Array:
        """A lesser peak at the mean may be best on average, and so may any effect's highest."""
        plausible = posterior.mean[:, None] + posterior.sd[:, None] * _PLAUSIBLE
        keys = {name: mean[:, None] for name, mean in posterior.plug_in.items()}
        shape, problems = flattened(plausible, keys.pop(NOISE), keys)
        peaks = self._peaks(problems, keys).reshape(*shape, _PEAKS)
        candidates = self._from_known(best=peaks[:, :, 0], lesser=peaks[:, 0, 1:])
        return highest_peaks(self.expectation(posterior), candidates, *self.bounds, _PEAKS)[:, 0]

    def shortfall(self, centre: float, sigma: Array) -> float:
        """The most by which a far finer scan beats the best payoff, for effects near `centre`."""
        effect = centre + self.scale * _AUDITED
        action = self.best_action(effect, sigma)[::_AUDIT_EVERY, None]
        effect = effect[::_AUDIT_EVERY, None]
        finer = self.expected_payoff(_around(self, action, _AUDIT_PER_DOUBLING), effect, sigma)
        return float(np.nanmax(finer - self.expected_payoff(action, effect, sigma), initial=0))

    def _peaks(self, problems: list[Array], names: Collection[str]) -> Array:
        """The actions at the highest peaks, by problem and rank."""
        if len(problems[0]) <= SCANNED:
            return self._scanned_peaks(problems, names)
        anchors = Anchors.of(problems, SCANNED)
        known = anchors.corners(self._scanned_peaks(anchors.problems, names))
        candidates = self._from_known(
            best=known[:, :, 0].T, lesser=np.c_[known[0, :, 1:], known[-1, :, 1:]]
        )
        return highest_peaks(self.objective(problems, names), candidates, *self.bounds, _PEAKS)

    def _scanned_peaks(self, problems: list[Array], names: Collection[str]) -> Array:
        objective, effect = self.objective(problems, names), problems[0]
        corners = np.tile(np.outer(self.corners, 1 + _BESIDE).ravel(), (len(effect), 1))
        coarse = np.hstack([np.tile(self.everywhere(), (len(effect), 1)), corners])
        heights = np.fmax(objective(coarse, np.arange(len(effect))), -np.inf)
        peaks = np.take_along_axis(coarse, heights.argmax(axis=1, keepdims=True), axis=1)
        for _ in range(_MOST_SCANS):  # a higher peak may have a still higher one close by
            centres = peaks[:, :1]
            candidates = np.sort(np.hstack([_around(self, centres, _PER_DOUBLING), corners]))
            peaks = highest_peaks(objective, candidates, *self.bounds, _PEAKS)
            if np.allclose(peaks[:, :1], centres, rtol=_NEAREST, atol=0, equal_nan=True):
                break
        return peaks

    def _from_known(self, best: Array, lesser: Array) -> Array:
        """Rows of candidates: at and beside each known peak, and evenly across the best ones."""
        known = np.hstack([best, lesser])
        size = np.abs(known).max(axis=1)[:, None, None]
        beside = (known[:, :, None] + size * _BESIDE).reshape(len(known), -1)
        return np.sort(np.hstack([beside, self.padded(best, _BETWEEN)]), axis=1)
