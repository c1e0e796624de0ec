"""The least favourable belief: the mixture of worlds whose Bayes rule has the least worst gap.

For weights λ over the worlds, with δ_λ the Bayes rule of their mixture,

    Σ λ_θ·gap_θ(δ_λ)  ≤  the least worst gap of any rule  ≤  max over θ of gap_θ(δ_λ)

The left side is concave in λ, and the two sides meet at its maximum. δ_λ is optimal for the
mixture, so its own change drops out of the gradient (the envelope theorem): that is gap_θ for a
weight, and λ_θ·gap′(θ) for the place of a point mass.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from patro_sim._numerics.arrays import Array
from patro_sim._numerics.evolution import Steps
from patro_sim._stress.contamination import peaks
from patro_sim._stress.worlds import Worlds

_MET = 0.001  # bounds this close, as a share of the gap, end the search
_WORTH_A_PART = 0.004  # of the gap; a belief without the part is preferred if it loses less
_ROUNDS = 10  # of adding worlds to the belief
_CLIMB = 25  # evaluations in one round, and one more for each number sought
_POLISH = 200  # evaluations
_MOST_PRUNED = 40  # parts; a longer belief is beyond reading anyway
_APART = 0.25  # standard errors; nearer point masses become one
_NEWCOMER = 0.02  # the weight of a world as it joins, relative to the mean
_DIGITS = 4
_FINER = 16  # interpolated places for each that is solved


@dataclass(frozen=True)
class Belief:
    """A mixture of worlds, with the two bounds that it gives."""

    weights: Array
    labels: Array  # of the worlds that it mixes
    lower: float
    upper: float
    gaps: Array  # of its Bayes rule, in each of the worlds

    def __len__(self) -> int:
        return len(self.weights)


class _MetError(Exception):
    """The bounds have met, so the climb can stop."""


class Minimax:
    """`scale` is the standard error if labels are places, which can move; otherwise None."""

    def __init__(self, worlds: Worlds, least: Array, scale: float | None, floor: float) -> None:
        self.worlds = worlds
        self.least = least  # each world's Bayes regret
        self.scale = scale
        self.floor = floor  # a gap too small to resolve
        self.certificate: Belief | None = None  # the belief with the highest lower bound so far

    def run(
        self, unhedged: Array, rng: np.random.Generator, report: Callable[[float], None]
    ) -> Belief:
        """The belief with the least upper bound. `unhedged` are the gaps to start from."""
        labels = self.worlds.labels
        if self.scale:
            labels = np.sort(self.summits(unhedged, 0.01)[0])
        best = current = self.judge(np.full(len(labels), 1 / len(labels)), labels)
        for done in range(_ROUNDS):
            before = self._lower
            current, safest = self._climb(current, _MET)
            best = min(best, safest, key=_upper)
            report(0.7 * (done + 1) / _ROUNDS)
            if self._within(best, _MET):
                break
            grown = self._grown(current)
            if done and len(grown) <= len(current) and self._lower < before * (1 + _MET / 10):
                break
            current = grown
        report(0.7)
        best = self._pruned(best)
        best = self._climb(best, _MET / 10)[1]
        report(0.9)
        return self._polished(best, rng)

    def judge(self, weights: Array, labels: Array) -> Belief:
        population = self.worlds.datasets.under(self.worlds.belief(weights, labels))
        gaps = self.worlds.regrets(population.bayes) - self.least
        gaps = np.nan_to_num(gaps, nan=1e100, posinf=1e100)
        lower = float(weights @ self._at(gaps, labels)[0])
        belief = Belief(weights, labels, lower, float(self.summits(gaps, 0.9)[1].max()), gaps)
        if self.certificate is None or lower > self.certificate.lower:
            self.certificate = belief
        return belief

    def summits(self, gaps: Array, share: float) -> tuple[Array, Array]:
        """The worlds whose gap is a peak that reaches this share of the highest, and their gaps."""
        labels = self.worlds.labels
        if self.scale:
            labels, gaps = self.between(gaps)
            high = peaks(gaps, share)
        else:
            high = np.flatnonzero(gaps >= min(share * gaps.max(), gaps.max()))
        return labels[high], gaps[high]

    def between(self, gaps: Array) -> tuple[Array, Array]:
        """Many places, from the first world's to the last's, and the gap interpolated at each."""
        labels = self.worlds.labels
        places = np.linspace(labels[0], labels[-1], _FINER * len(labels))
        return places, CubicSpline(labels, gaps)(places)

    def _at(self, gaps: Array, labels: Array) -> tuple[Array, Array]:
        """The gap in these worlds, and its slope in their place."""
        if not self.scale:
            return gaps[labels.astype(int)], np.zeros(len(labels))
        spline = CubicSpline(self.worlds.labels, gaps)
        return spline(labels), spline(labels, 1)

    @property
    def _lower(self) -> float:
        assert self.certificate is not None
        return self.certificate.lower

    def _within(self, belief: Belief, share: float) -> bool:
        return belief.upper <= (1 + share) * self._lower + self.floor

    def _climb(self, start: Belief, enough: float) -> tuple[Belief, Belief]:
        """Up the lower bound. Of the beliefs on the way: its highest, and the least upper bound.

        Weights are r²/Σr², which needs no constraint and can reach zero. A place is measured in
        se/√weight, since the bound's curvature in it is proportional to the weight.
        """
        seen, size = [start], len(start)
        unit = (self.scale or 0.0) / np.sqrt(np.maximum(start.weights, 0.01 / size))
        money = max(start.lower, start.upper / 10) + self.floor

        def depth(vector: Array) -> tuple[float, Array]:
            roots, moves = vector[:size], vector[size:]
            weights = (roots**2 + 1e-30) / (roots**2 + 1e-30).sum()
            seen.append(belief := self.judge(weights, start.labels + unit * moves))
            if self._within(belief, enough):
                raise _MetError
            gaps, slopes = self._at(belief.gaps, belief.labels)
            by_root = 2 * roots * (gaps - belief.lower) / (roots @ roots + 1e-30)
            return -belief.lower / money, -np.append(by_root, weights * slopes * unit) / money

        ends = self.worlds.labels[[0, -1], None]
        room = (ends - start.labels) / unit if self.scale else np.zeros((2, size))
        # A first step to a weight of zero would leave no gradient to come back by.
        bounds = [(root / 30, None) for root in np.sqrt(start.weights)] + list(room.T)
        options = {"maxfun": _CLIMB + 2 * size, "maxls": 6, "ftol": 1e-9, "gtol": 1e-7}
        try:
            vector = np.append(np.sqrt(start.weights), np.zeros(size))
            minimize(depth, vector, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        except _MetError:
            pass
        return max(seen, key=lambda belief: belief.lower), min(seen, key=_upper)

    def _grown(self, belief: Belief) -> Belief:
        """With each world added in which the gap peaks above the lower bound."""
        if not self.scale:
            return belief
        weights, labels = _merged(belief.weights, belief.labels, _APART * self.scale)
        places, heights = self.summits(belief.gaps, 0.0)
        distance = np.abs(places[:, None] - labels).min(axis=1)
        new = places[(heights > (1 + _MET) * belief.lower) & (distance > _APART * self.scale)]
        weights = np.append(weights, np.full(len(new), _NEWCOMER / len(weights)))
        return self.judge(weights / weights.sum(), np.append(labels, new))

    def _pruned(self, best: Belief) -> Belief:
        """The same belief, with as few parts as keep the upper bound."""
        allowed = max((1 + _WORTH_A_PART) * self._lower + self.floor, (1 + _MET) * best.upper)
        while 1 < len(best) <= _MOST_PRUNED:
            smaller = [self.judge(*each) for each in self._one_fewer(best)]
            found = min(smaller, key=_upper)
            if found.upper > allowed:
                start = max(smaller, key=lambda belief: belief.lower)
                found = self._climb(start, _WORTH_A_PART)[1]
            if found.upper > allowed:
                break
            best = found
        return best

    def _one_fewer(self, belief: Belief) -> list[tuple[Array, Array]]:
        """Without its lightest part; and with its two nearest point masses made one."""
        lightest = belief.weights.argmin()
        weights = np.delete(belief.weights, lightest)
        found = [(weights / weights.sum(), np.delete(belief.labels, lightest))]
        if self.scale:
            nearest = np.diff(np.sort(belief.labels)).min()
            found.append(_merged(belief.weights, belief.labels, nearest))
        return found

    def _rounded(self, weights: Array, labels: Array) -> Belief:
        """To the digits that are written, so that the belief judged is the one handed over."""
        weights = np.array([float(f"{weight:.{_DIGITS}g}") for weight in weights / weights.sum()])
        weights[weights.argmax()] += 1 - weights.sum()
        if self.scale:
            places = _DIGITS - 1 - int(np.floor(np.log10(self.scale)))
            labels = np.clip(labels.round(places) + 0.0, *self.worlds.labels[[0, -1]])
        order = np.argsort(labels)
        return self.judge(weights[order], labels[order])

    def _polished(self, best: Belief, rng: np.random.Generator) -> Belief:
        """Down the upper bound. With few datasets it moves in steps, which no gradient shows."""
        best = self._rounded(best.weights, best.labels)
        steps = Steps(2 * len(best), 0.05, rng)
        for _ in range(_POLISH):
            if self._within(best, 2 * _WORTH_A_PART):
                break
            logs, moves = np.split(steps.propose(), 2)
            labels = best.labels + (self.scale or 0.0) * moves
            trial = self._rounded(best.weights * np.exp(logs), labels)
            # A tie counts, so that steps lengthen until they leave a plateau.
            steps.learn(trial.upper <= best.upper)
            best = min(best, trial, key=_upper)
        return best


def _upper(belief: Belief) -> float:
    return belief.upper


def _merged(weights: Array, places: Array, distance: float) -> tuple[Array, Array]:
    """Point masses no further apart than `distance` become one, at their mean."""
    order = np.argsort(places)
    weights, places = weights[order], places[order]
    group = np.cumsum(np.diff(places, prepend=-np.inf) > distance) - 1
    total = np.bincount(group, weights)
    return total, np.bincount(group, weights * places) / total
