"""Prior times likelihood. Every posterior that is not a formula or a sample is made here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from patro_sim._numerics.arrays import TINY, Array, Nodes, Quantities, select
from patro_sim._numerics.gauss import gauss_rule
from patro_sim._numerics.panels import LogDensity
from patro_sim._numerics.piecewise import Piecewise
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.parts import (
    PRECISE,
    LogCurves,
    PanelRows,
    Plan,
    Update,
    atom_nodes,
    update,
)
from patro_sim._priors.component import Component
from patro_sim._priors.prior import Prior

_NO_PANELS = PanelRows(np.empty(0, dtype=int), np.empty(0), np.empty(0), np.empty((0, 2)))

type Given = Callable[[Array, Array], Quantities]
"""(curves, a row of effects for each) -> the other quantities there."""


def constant_on_curves(quantities: Quantities) -> Given:
    return lambda curve, effect: select(quantities, curve[:, None])


_NO_QUANTITIES = constant_on_curves({})


@dataclass(frozen=True)
class Likelihood:
    """p(dataset | effect) for a batch of datasets, with every other parameter integrated out.

    It is the same under every prior. So the posterior under another prior is one more call of
    `times`, which is how `stress` and `hedge` try thousands of them.

    Usually a dataset has one curve. Where the payoff depends on other quantities q, it has one
    at each node of a quadrature rule over them, so that their joint posterior is kept:

        p(dataset | τ) = Σ_k weight_k · p(dataset | τ, q_k)

    A node may move with the effect, as the noise does that an effect leaves unexplained.
    """

    curves: LogCurves
    owner: Array  # each curve's dataset, ascending
    log_weight: Array  # by curve
    quantities: Given = _NO_QUANTITIES
    error: LogDensity | None = None  # of the log, by curve and effect, where it is not exact

    @classmethod
    def of(cls, curves: LogCurves, error: LogDensity | None = None) -> "Likelihood":
        """A likelihood that has one curve for each dataset."""
        count = len(curves.centre)
        return cls(curves, np.arange(count), np.zeros(count), error=error)

    @cached_property
    def starts(self) -> Array:
        """Each dataset's first curve."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def centre(self) -> Array:
        """Where each dataset puts the effect, roughly."""
        return self.curves.centre[self.starts]

    @property
    def se(self) -> Array:
        """By dataset, the standard error of a normal likelihood whose peak is as high."""
        total = np.logaddexp.reduceat(self.log_weight, self.starts)
        share = np.exp(self.log_weight - total[self.owner])
        return 1 / np.add.reduceat(share / self.curves.se, self.starts)

    @property
    def error_near_peak(self) -> Array:
        """Each dataset's error in the log: the mean at the centre and one se either side."""
        if self.error is None:
            return np.zeros(len(self.starts))
        effects = self.curves.centre[:, None] + self.curves.se[:, None] * np.array([-1, 0, 1])
        return self.error(np.arange(len(self.owner)), effects).mean(axis=1)[self.starts]

    def only(self, chosen: Array) -> "Likelihood":
        """The likelihood of the datasets that are marked as chosen, without its errors."""
        kept = np.flatnonzero(chosen[self.owner])
        whole = self.curves
        curves = replace(
            whole,
            log=lambda curve, effect: whole.log(kept[curve], effect),
            centre=whole.centre[kept],
            se=whole.se[kept],
        )
        owner = (np.cumsum(chosen) - 1)[self.owner[kept]]

        def quantities(curve: Array, effect: Array) -> Quantities:
            return self.quantities(kept[curve], effect)

        return Likelihood(curves, owner, self.log_weight[kept], quantities)

    def shifted(self, shift: float) -> "Likelihood":
        """As if the data pointed to an effect that much higher."""
        whole = self.curves
        curves = replace(
            whole,
            log=lambda curve, effect: whole.log(curve, effect - shift),
            centre=whole.centre + shift,
        )

        def quantities(curve: Array, effect: Array) -> Quantities:
            return self.quantities(curve, effect - shift)

        return replace(self, curves=curves, quantities=quantities, error=None)

    def by_curve(self, effects: Array) -> Array:
        """The log of weight times likelihood, by curve and effect."""
        count = len(self.owner)
        logs = self.curves.log(np.arange(count), np.tile(effects, (count, 1)))
        return logs + self.log_weight[:, None]

    def at(self, effects: Array) -> Array:
        """The log likelihood, by dataset and effect."""
        return np.logaddexp.reduceat(self.by_curve(effects), self.starts)

    def curves_of(self, datasets: Array) -> tuple[Array, Array]:
        """The curves of each of these datasets in turn, and the place of each one's dataset."""
        counts = np.diff(self.starts, append=len(self.owner))[datasets]
        place = np.arange(len(datasets)).repeat(counts)
        offset = self.starts[datasets] - counts.cumsum() + counts
        return np.arange(len(place)) + offset[place], place

    def at_own(self, datasets: Array, effects: Array) -> Array:
        """The log likelihood of these datasets, at a row of effects for each."""
        if len(self.starts) == len(self.owner):
            return self.curves.log(datasets, effects)
        curve, place = self.curves_of(datasets)
        logs = self.curves.log(curve, effects[place]) + self.log_weight[curve, None]
        return np.logaddexp.reduceat(logs, np.flatnonzero(np.diff(place, prepend=-1)))

    def cuts(self, needs: Needs) -> Array:
        """By curve, the effect that just breaks even at the quantities which go with it."""
        curves, centre = np.arange(len(self.owner)), self.curves.centre[:, None]
        given = self.quantities(curves, centre)
        first = needs.cut(given) + np.zeros(centre.shape)
        moved = self.quantities(curves, first)
        if all(np.array_equal(given[name], moved[name]) for name in given):
            return first[:, 0]
        # One secant step. A corner that is missed by x sd costs about x² of the regret.
        second = needs.cut(moved)
        with np.errstate(all="ignore"):
            root = centre - (first - centre) ** 2 / (second - 2 * first + centre)
        return np.where(np.isfinite(root) & (second != first), root, first)[:, 0]

    def update(self, part: Component, needs: Needs, plan: Plan) -> Update:
        return update(part, self.curves, self.cuts(needs), needs, plan)

    def times(
        self,
        prior: Prior,
        needs: Needs,
        plan: Plan = PRECISE,
        known: Callable[[Component], Update] | None = None,
    ) -> "PanelPosterior":
        """The posterior: each part of the prior is updated alone, and weighed by its evidence.

            p(τ | y) = Σ_j w_j·Z_j·p_j(τ | y) / Σ_j w_j·Z_j,    Z_j = ∫ p(y | τ)·p_j(τ) dτ

        `known` gives a continuous part's update, for a caller that remembers them.
        """
        known = known or partial(self.update, needs=needs, plan=plan)
        updates = [known(part) for _, part in prior.components]
        places = np.array([place for _, place in prior.atoms])
        of_components = [each.log_evidence + self.log_weight for each in updates]
        shares = np.vstack([*of_components, self.by_curve(places).T])
        shares += np.log([weight for weight, _ in (*prior.components, *prior.atoms)])[:, None]
        top = np.maximum.reduceat(shares.max(axis=0), self.starts)
        np.exp(shares - top[self.owner], out=shares)
        total = np.add.reduceat(shares.sum(axis=0), self.starts)
        shares /= total[self.owner]
        log_evidence = top + np.log(total)
        return PanelPosterior(self, prior, needs, updates, places, shares, log_evidence, 0 * total)


@dataclass(frozen=True)
class PanelPosterior(Posterior):
    """Posteriors that are known on Gauss panels and at point masses."""

    likelihood: Likelihood
    prior: Prior
    needs: Needs
    updates: list[Update]  # of the prior's continuous parts
    places: Array  # of its point masses
    by_part: Array  # probabilities by part, with the point masses last, and by curve
    log_evidence: Array
    further_error: Array  # zeros, for whoever made the likelihood to fill in

    @property
    def size(self) -> int:
        return len(self.log_evidence)

    def _by_dataset(self, by_curve: Array) -> Array:
        return np.add.reduceat(by_curve, self.likelihood.starts)

    @property
    def shares(self) -> Array:
        is_atom = [not isinstance(part, Component) for part in self.prior.parts]
        position = np.argsort(np.argsort(is_atom, kind="stable"))
        return self._by_dataset(self.by_part.T)[:, position]

    @cached_property
    def panels(self) -> PanelRows:
        """The panels of all the continuous parts. Their owners are curves, not datasets."""
        pieces = [
            replace(each.rows, weight=each.rows.weight * share[each.rows.owner, None])
            for each, share in zip(self.updates, self.by_part, strict=False)
        ]
        return PanelRows.merged(pieces or [_NO_PANELS])

    @cached_property
    def nodes_by_curve(self) -> Nodes:
        """Weights sum to 1 over a dataset's curves. A curve of no weight may have no nodes."""
        rows = self.panels
        effect = gauss_rule(rows.weight.shape[1]).points(rows.left, rows.right)
        pieces = [Nodes(effect, rows.weight, rows.owner)] if self.updates else []
        if len(self.places):
            width = pieces[0].effect.shape[1] if pieces else len(self.places)
            pieces.append(atom_nodes(self.places, self.by_part[len(self.updates) :].T, width))
        if len(pieces) == 1:
            return pieces[0]
        columns = zip(*((each.effect, each.weight, each.owner) for each in pieces), strict=True)
        effect, weight, owner = map(np.concatenate, columns)
        kept = np.flatnonzero(weight.any(axis=1))
        kept = kept[np.argsort(owner[kept], kind="stable")]
        return Nodes(effect[kept], weight[kept], owner[kept])

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        nodes = self.nodes_by_curve
        quantities = self.likelihood.quantities(nodes.owner, nodes.effect)
        return replace(nodes, owner=self.likelihood.owner[nodes.owner], quantities=quantities)

    def mean_of(self, function: LogDensity) -> Array:
        """The posterior mean of a function of the curve and the effect."""
        return self.nodes.expect(function(self.nodes_by_curve.owner, self.nodes.effect))

    @cached_property
    def error(self) -> Array:  # type: ignore[override]
        """The panels' error, plus the posterior mean of the log likelihood's error."""
        of_panels = np.zeros(len(self.likelihood.owner))
        for each, share in zip(self.updates, self.by_part, strict=False):
            of_panels += share * each.error
        error = self._by_dataset(of_panels) ** 2  # an integral has twice the interpolant's degree
        if self.likelihood.error is None:
            return error + self.further_error
        nodes = self.nodes
        errors = self.likelihood.error(self.nodes_by_curve.owner, nodes.effect)
        mean = nodes.expect(errors)
        if len(self.places):  # which may hold most of the mass, and none of the variance or regret
            squares = (nodes.effect - nodes.spread(nodes.mean)) ** 2
            mean = np.maximum(mean, nodes.expect(errors * squares) / (2 * nodes.sd**2 + TINY))
        return error + mean + self.further_error

    @cached_property
    def _piecewise(self) -> Piecewise:
        rows = self.panels
        starts = np.searchsorted(self.likelihood.owner[rows.owner], np.arange(self.size + 1))
        order = np.argsort(self.places)
        at_atoms = self._by_dataset(self.by_part[len(self.updates) + order].T)
        return Piecewise(rows.left, rows.right, rows.weight, starts, self.places[order], at_atoms)

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self._piecewise.cdf(effect, strict)

    def quantile(self, level: Array | float) -> Array:
        guess = self.nodes.mean + ndtri(level) * self.nodes.sd
        return self._piecewise.quantile(np.full(self.size, level), np.arange(self.size), guess)


@dataclass(frozen=True)
class Quadrature:
    """The `Engine`, and the `Method`, of a model whose likelihood is a formula."""

    posterior_of: Callable[[Array], Posterior]
    name = "quadrature"
    diagnostic = "estimated relative error of the quadrature"
    limit = 1e-2

    def fit(self, data: Array, rng: object = None) -> Posterior:
        return self.posterior_of(data)

    def attempt(self, data: Array, rng: object) -> tuple[Posterior, Array, Array]:
        posterior = self.fit(data)
        return posterior, posterior.error, posterior.error <= self.limit
