"""The Bayes decision of every site under one posterior, with the sites solved side by side.

A built-in payoff has closed forms. A search for each site of a user's payoff would be too slow for
thousands, so there the keys that differ become arrays, and one search runs over all the sites.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.gauss import gauss_rules_of
from patro_sim._numerics.maximise import maximise
from patro_sim._payoffs.base import ClosedForms, Payoff, noise_of
from patro_sim._payoffs.peaks import ManyPeaks, solver_for
from patro_sim._payoffs.problem import Problem
from patro_sim._payoffs.solver import Solver
from patro_sim._pilot.remarks import counted
from patro_sim._pilot.sites.reading import Sites

_POINTS_AT_ONCE = 30_000  # so that a payoff's arrays stay in cache
_LADDER = 2.0 ** np.arange(-40, 41)  # sizes of action to try, where nothing tells its units
_TOLERANCE = 1e-7  # of a site's gain, under a shorter rule than the posterior's own
_ROUNDING = 1e-13  # of a site's payoff
_GAUSS_RULES = (1, 6), (1, 12), (1, 28), (12, 8), (48, 8)  # stretches, and nodes in each

type _Points = tuple[Array, Array, Array | None]
"""Effects, their weights, and the treated sd at each where that reaches the payoff."""


def decide_sites(sites: Sites, problem: Problem, posterior: Nodes) -> dict[str, Array]:
    """`rollout`, `action`, `status_quo_action` and `expected_gain`, by site."""
    payoffs = sites.payoffs
    kept = posterior.weight > 0
    sigma = np.broadcast_to(posterior.sigma, kept.shape)[kept]
    varies = problem.noise_affects_payoff
    if varies and "sigma" in sites.keys:
        raise InputError(
            "The sites file's column 'sigma' does not combine with [heterogeneity], under which "
            "the payoff's noise is the experiment's. Set heterogeneity.affects_payoff = false."
        )
    points = posterior.effect[kept], posterior.weight[kept], sigma if varies else None
    batch = _Batch(payoffs, sites.keys, problem)
    with np.errstate(all="ignore"):
        batch = replace(batch, many_peaks=not batch.extremes().has_one_peak())
        points = _fewest_points(batch.extremes(), points)
        now, action, before, after = batch.checked(points)
    if not (finite := np.isfinite([now, action, before, after]).all(axis=0)).all():
        k = int(finite.argmin())
        raise InputError(
            f"Row {sites.rows[k]} of the sites file ({brief(sites.names[k])}): its payoff has no "
            "finite best value. Check its keys."
        )
    change = np.where(np.abs(after - before) > _ROUNDING * np.abs(before), after - before, 0)
    units = np.array([payoff.rollout_units or problem.units for payoff in payoffs])
    gain = units * change - np.array([payoff.rollout_cost for payoff in payoffs])
    acts = 1.0 if problem.action_name else np.nan
    return {
        "rollout": gain > 0,
        "action": acts * action,
        "status_quo_action": acts * now,
        "expected_gain": gain,
    }


def negative_orders(sites: Sites, found: dict[str, Array]) -> str | None:
    if not (negative := np.minimum(found["action"], found["status_quo_action"]) < 0).any():
        return None
    return (
        f"The order is negative for {counted(int(negative.sum()), 'site')} (first "
        f"{brief(sites.names[negative.argmax()])}): normal demand is a poor model this close to "
        "zero. Check mean_demand against sigma."
    )


@dataclass(frozen=True)
class _Batch:
    payoffs: list[Payoff]
    keys: list[str]
    problem: Problem
    stacked: bool = True
    many_peaks: bool = False  # whether any site's payoff has them

    @cached_property
    def _values(self) -> dict[str, Array]:
        return {key: np.array([getattr(p, key) for p in self.payoffs]) for key in self.keys}

    @cached_property
    def _sigma(self) -> Array:
        usual = self.problem.control_sigma
        least = 1e-9 * self.problem.scale  # in place of 0, which a payoff may divide by
        if "sigma" not in self.keys:
            return np.full(len(self.payoffs), usual)
        return np.array([usual if s is None else s or least for s in map(noise_of, self.payoffs)])

    def extremes(self) -> "_Batch":
        """The sites with the least and the most of each key, and a few more."""
        chosen = set(np.linspace(0, len(self.payoffs) - 1, 5).astype(int))
        for values in *self._values.values(), self._sigma:
            if values.dtype.kind in "if":
                chosen |= {values.argmin(), values.argmax()}
        return replace(self, payoffs=[self.payoffs[k] for k in chosen])

    def has_one_peak(self) -> bool:
        return self.problem.has_closed_forms or all(
            solver_for(payoff, self.problem.scale, sigma).has_one_peak
            for payoff, sigma in zip(self.payoffs, self._sigma, strict=True)
        )

    def checked(self, points: _Points) -> Array:
        """A user's payoff may not take arrays for keys, so each site's own must agree."""
        if self.problem.has_closed_forms or self.many_peaks:
            return self._one_by_one(points)
        singly = replace(self, stacked=False)
        with suppress(Exception):
            found = self._solve(points)
            own = singly._expect(found[1], np.arange(len(self.payoffs)), points)
            if np.allclose(own, found[3], rtol=1e-11, atol=0, equal_nan=True):
                return found
        return singly._solve(points)

    def _one_by_one(self, points: _Points) -> Array:
        effect, weight, sigma = points
        zero = np.zeros(1)
        found = []
        for payoff, usual in zip(self.payoffs, self._sigma, strict=True):
            asked = (
                payoff if isinstance(payoff, ClosedForms) else ManyPeaks(payoff, self.problem.scale)
            )
            noise = np.asarray(usual) if sigma is None else sigma[None]
            nodes = Nodes(effect[None], weight[None], noise, np.zeros(1, dtype=int))
            now = asked.best_action(zero, usual)
            action = asked.bayes_action(nodes)
            after = asked.expected_payoff(action, nodes.effect, noise) @ weight
            found.append([now, action, asked.expected_payoff(now, zero, usual), after])
        return np.array(found)[..., 0].T

    def _solve(self, points: _Points) -> Array:
        """The best action and its payoff, without the change and with it."""
        effect, weight, _ = points
        mean = weight @ effect
        everyone = np.arange(len(self.payoffs))
        reach = 3 * np.sqrt(weight @ (effect - mean) ** 2)
        known = [(np.array([x]), np.ones(1), None) for x in (0, mean - reach, mean + reach)]
        now, action = np.zeros((2, len(everyone)))
        if self.problem.action_name:
            now, low, high = (self._best(each, None) for each in known)
            room = 0.1 * np.abs(high - low) + 1e-5 * np.abs(high) + 1e-14
            ends = np.fmin(low, high) - room, np.fmax(low, high) + room
            action = self._best(points, np.linspace(*ends, 7, axis=1))
        before = self._expect(now, everyone, known[0])
        return np.array([now, action, before, self._expect(action, everyone, points)])

    @cached_property
    def _bounds(self) -> Array:
        return np.array([Solver(payoff, self.problem.scale).bounds for payoff in self.payoffs]).T

    def _best(self, points: _Points, candidates: Array | None) -> Array:
        lower, upper = (bound[:, None] for bound in self._bounds)
        if candidates is None:  # nothing tells the action's units
            candidates = np.clip(0, lower, upper) + np.concatenate([-_LADDER[::-1], [0], _LADDER])

        def objective(action: Array, sites: Array) -> Array:
            # `maximise` takes one pair of bounds; beyond a site's own, the payoff slopes down.
            action = action.reshape(len(sites), -1)
            allowed = np.clip(action, lower[sites], upper[sites])
            value = self._expect(allowed, sites, points)
            return value - np.abs(action - allowed) * (1 + np.abs(value))

        found = maximise(
            lambda action, sites: objective(action, sites).reshape(action.shape),
            candidates,
            lower.min(),
            upper.max(),
        )
        return np.clip(found, *self._bounds)

    def _expect(self, action: Array, sites: Array, points: _Points) -> Array:
        """E[G] for one action of each site, or a row of them."""
        effect, weight, sigma = points
        rows = action.reshape(len(sites), -1)
        count = rows.shape[1]
        found = np.empty(rows.shape)
        step = max(1, _POINTS_AT_ONCE // (count * len(effect))) if self.stacked else 1
        effects = np.tile(effect, count)
        sigmas = None if sigma is None else np.tile(sigma, count)
        for start in range(0, len(sites), step):
            part = sites[start : start + step]
            payoff = self.payoffs[sites[start]]
            if self.stacked:
                update = {key: values[part, None] for key, values in self._values.items()}
                payoff = payoff.model_copy(update=update)
            arrays = np.broadcast_arrays(
                rows[start : start + step].repeat(len(effect), axis=1),
                effects,
                self._sigma[part, None] if sigmas is None else sigmas,
            )
            # `Solver` names a fault, but it cuts arrays into blocks that the keys would not fit.
            asked = payoff if self.stacked else Solver(payoff, self.problem.scale)
            values = asked.expected_payoff(*arrays)
            found[start : start + step] = values.reshape(len(part), count, -1) @ weight
        return found.reshape(action.shape)


def _fewest_points(batch: _Batch, points: _Points) -> _Points:
    """The shortest Gauss rule for the posterior that gives these sites the full answer."""
    _, action, before, after = batch.checked(points)
    for fewer in _gauss_rules(*points):
        _, rough_action, _, rough = batch.checked(fewer)
        allowed = _TOLERANCE * np.abs(after - before) + _ROUNDING * np.abs(before)
        if np.allclose(rough_action, action, 1e-6, 0) and (np.abs(rough - after) <= allowed).all():
            return fewer
    return points


def _gauss_rules(effect: Array, weight: Array, sigma: Array | None) -> Iterator[_Points]:
    """Ever longer rules: a few nodes for each stretch of the effects that share an sd."""
    sds = np.zeros(len(effect)) if sigma is None else sigma
    order = np.lexsort((effect, sds))
    effect, weight, sds = effect[order], weight[order], sds[order]
    groups = np.append(np.unique(sds, return_index=True)[1], len(sds))
    for stretches, nodes in _GAUSS_RULES:
        starts = np.unique(np.linspace(groups[:-1], groups[1:], stretches + 1).astype(np.int64))
        if 2 * nodes * (len(starts) - 1) > len(effect):
            return
        mass = np.add.reduceat(weight, starts[:-1])
        shares = weight / mass.repeat(np.diff(starts))
        with suppress(np.linalg.LinAlgError):  # a stretch may hold too few distinct effects
            places, vectors = gauss_rules_of(effect[:, None], shares[:, None], starts, nodes)
            weights = (mass[:, None] * vectors[:, 0] ** 2).ravel()
            each_sd = None if sigma is None else sds[starts[:-1]].repeat(nodes)
            yield np.clip(places.ravel(), effect.min(), effect.max()), weights, each_sd
