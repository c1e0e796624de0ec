"""The Bayes decision of every site under one posterior.

A built-in payoff has closed forms. A search for each site of a user's payoff would be too slow for
thousands, so there the keys that differ become arrays, and the solver takes the sites side by side.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._errors import InputError, brief
from patro_sim._numerics.arrays import (
    NOISE,
    NOISE_VARIANCE,
    Array,
    Nodes,
    Quantities,
    distinct_rows,
    select,
)
from patro_sim._numerics.gauss import gauss_rules_of
from patro_sim._payoffs.base import Payoff, noise_of
from patro_sim._payoffs.formulas import Formulas
from patro_sim._payoffs.learned import ROLLOUT_COST, learned_keys, with_keys
from patro_sim._payoffs.peaks import ManyPeaks, NoAction, solver_for
from patro_sim._payoffs.problem import Problem
from patro_sim._payoffs.solver import Solver
from patro_sim._pilot.remarks import counted
from patro_sim._pilot.sites.reading import Sites

_POINTS_AT_ONCE = 300_000  # sites times nodes
_TOLERANCE = 1e-7  # of a site's gain, under a shorter rule than the posterior's own
_NO_WEIGHT = 1e-30  # of a node, where there are many
_ROUNDING = 1e-13  # of a site's payoff
_LEAST_SIGMA = 1e-9  # of the effect's scale, in place of 0, which a payoff may divide by
_GAUSS_RULES = (1, 6), (1, 12), (1, 28), (12, 8), (48, 8)  # stretches, and nodes in each

type _Points = tuple[Array, Array, Quantities]
"""Effects, their weights, and any uncertain quantities at each."""


def decide_sites(sites: Sites, problem: Problem, posterior: Nodes) -> dict[str, Array]:
    """`rollout`, `action`, `status_quo_action` and `expected_gain`, by site."""
    payoffs = sites.payoffs
    if NOISE_VARIANCE in posterior.quantities and "sigma" in sites.keys:
        raise InputError(
            "The sites file's column 'sigma' does not combine with [heterogeneity], under which "
            "the payoff's noise is the experiment's. Set heterogeneity.affects_payoff = false."
        )
    kept = posterior.weight > _NO_WEIGHT * bool(posterior.quantities)
    given = {n: np.broadcast_to(x, kept.shape)[kept] for n, x in posterior.quantities.items()}
    points = posterior.effect[kept], posterior.weight[kept], given
    chain = _Chain(sites, problem)
    with np.errstate(all="ignore"):
        now, action, before, after = chain.solve(np.arange(len(payoffs)), chain.fewest(points))
    if not (finite := np.isfinite([now, action, before, after]).all(axis=0)).all():
        k = int(finite.argmin())
        raise InputError(
            f"Row {sites.rows[k]} of the sites file ({brief(sites.names[k])}): its payoff has no "
            "finite best value. Check its keys."
        )
    change = np.where(np.abs(after - before) > _ROUNDING * np.abs(before), after - before, 0)
    units = np.array([payoff.rollout_units or problem.units for payoff in payoffs])
    costs = np.array([payoff.rollout_cost for payoff in payoffs])
    gain = units * change - posterior.plug_in.get(ROLLOUT_COST, costs)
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
class _Chain:
    """Sites are given by their positions."""

    sites: Sites
    problem: Problem

    @cached_property
    def _keys(self) -> dict[str, Array]:
        """Those that differ, and sigma, by site."""
        payoffs, problem = self.sites.payoffs, self.problem
        keys = {key: np.array([getattr(p, key) for p in payoffs]) for key in self.sites.keys}
        own = [noise_of(payoff) if "sigma" in keys else None for payoff in payoffs]
        sigma = [problem.sigma if s is None else s or _LEAST_SIGMA * problem.scale for s in own]
        return keys | {"sigma": np.array(sigma)}

    @cached_property
    def _extremes(self) -> Array:
        """The sites with the least and the most of each key, and a few more."""
        chosen = set(np.linspace(0, len(self.sites.payoffs) - 1, 5).astype(int))
        for values in self._keys.values():
            if values.dtype.kind in "if":
                chosen |= {values.argmin(), values.argmax()}
        return np.array(list(chosen))

    @cached_property
    def _solver(self) -> type[Solver]:
        """The simplest that serves every extreme site."""
        scale, sigma = self.problem.scale, self._keys["sigma"]
        found = {type(solver_for(self._usual(k), scale, sigma[k])) for k in self._extremes}
        return next(kind for kind in (Formulas, ManyPeaks, Solver, NoAction) if kind in found)

    def _usual(self, site: int) -> Payoff:
        """With the usual values of its learned keys, which the nodes replace."""
        payoff = self.sites.payoffs[site]
        usual = vars(self.problem.payoff)
        return with_keys(payoff, {key: usual[key] for key in learned_keys(payoff)})

    def _problem(self, site: int) -> Problem:
        payoff, problem = self._usual(site), self.problem
        solver = self._solver(payoff, problem.scale)
        return replace(problem, payoff=payoff, sigma=self._keys["sigma"][site], solver=solver)

    def solve(self, sites: Array, points: _Points) -> Array:
        """By site: the best action now and with the change, and then the payoff of each."""
        if self._solver is Solver:
            with suppress(Exception):  # a user's payoff may not take arrays for its keys
                return self._side_by_side(sites, points)
        return np.hstack([self._together(sites[[k]], points, []) for k in range(len(sites))])

    def _side_by_side(self, sites: Array, points: _Points) -> Array:
        """Those that share their bounds. Each site's own payoff must bear its answer out."""
        bounds = [self.sites.payoffs[site].action_bounds() for site in sites]
        _, group = np.unique(bounds, axis=0, return_inverse=True)
        keys = [key for key in self.sites.keys if key not in Payoff.model_fields]
        found = np.empty((4, len(sites)))
        for members in map(np.flatnonzero, group == np.unique(group)[:, None]):
            for some in np.array_split(
                members, 1 + len(members) * len(points[0]) // _POINTS_AT_ONCE
            ):
                found[:, some] = self._together(sites[some], points, keys)
        own = [self._payoff(sites[[k]], found[1, [k]], points, []) for k in range(len(sites))]
        if not np.allclose(np.ravel(own), found[3], rtol=1e-11, atol=0, equal_nan=True):
            raise ValueError("the payoff gives other values when its keys are arrays")
        return found

    def _nodes(self, sites: Array, points: _Points, keys: list[str]) -> Nodes:
        """The posterior once for each site, with these of its keys as further quantities."""
        effect, weight, uncertain = points
        shape = len(sites), len(effect)
        given = {key: self._keys[key][sites, None] for key in keys}
        given[NOISE] = self._keys["sigma"][sites, None]
        given |= {name: np.broadcast_to(values, shape) for name, values in uncertain.items()}
        effect, weight = np.broadcast_to(effect, shape), np.broadcast_to(weight, shape)
        return Nodes(effect, weight, np.arange(len(sites)), given)

    def _payoff(self, sites: Array, action: Array, points: _Points, keys: list[str]) -> Array:
        nodes = self._nodes(sites, points, keys)
        problem = self._problem(sites[0])
        return nodes.expect(problem.unit_payoff(action[:, None], nodes.effect, nodes.quantities))

    def _together(self, sites: Array, points: _Points, keys: list[str]) -> Array:
        """Sites that differ only in these keys."""
        problem, nodes = self._problem(sites[0]), self._nodes(sites, points, keys)
        now = problem.action_today(nodes.plug_in) + np.zeros(len(sites))
        action = problem.bayes_action(nodes)
        before = problem.payoff_today(nodes.quantities) + np.zeros((len(sites), 1))
        before = nodes.expect(before) if before.shape[1] > 1 else before[:, 0]
        return np.array([now, action, before, self._payoff(sites, action, points, keys)])

    def fewest(self, points: _Points) -> _Points:
        """The shortest Gauss rule for the posterior that is exact for the extreme sites."""
        _, action, before, after = self.solve(self._extremes, points)
        allowed = _TOLERANCE * np.abs(after - before) + _ROUNDING * np.abs(before)
        for fewer in _gauss_rules(*points):
            _, rough_action, _, rough = self.solve(self._extremes, fewer)
            if (
                np.allclose(rough_action, action, 1e-6, 0)
                and (np.abs(rough - after) <= allowed).all()
            ):
                return fewer
        return points


def _gauss_rules(effect: Array, weight: Array, given: Quantities) -> Iterator[_Points]:
    """Ever longer rules: a few nodes for each stretch of effects that share their quantities."""
    _, group = distinct_rows(np.column_stack([np.zeros(len(effect)), *given.values()]))
    order = np.lexsort((effect, group))
    effect, weight, group = effect[order], weight[order], group[order]
    groups = np.append(np.unique(group, return_index=True)[1], len(group))
    for stretches, nodes in _GAUSS_RULES:
        starts = np.unique(np.linspace(groups[:-1], groups[1:], stretches + 1).astype(np.int64))
        if 2 * nodes * (len(starts) - 1) > len(effect):
            return
        mass = np.add.reduceat(weight, starts[:-1])
        shares = weight / mass.repeat(np.diff(starts))
        with suppress(np.linalg.LinAlgError):  # a stretch may hold too few distinct effects
            places, vectors = gauss_rules_of(effect[:, None], shares[:, None], starts, nodes)
            weights = (mass[:, None] * vectors[:, 0] ** 2).ravel()
            shared = select(given, order[starts[:-1]].repeat(nodes))
            yield np.clip(places.ravel(), effect.min(), effect.max()), weights, shared
