"""The closed-form posterior under a mixture of normals and point masses, with known variance.

Each part is updated as a conjugate prior, a point mass being a normal with no variance, and is
weighed by its marginal likelihood.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._numerics.arrays import Array, Nodes, normalised
from patro_sim._numerics.normal_mixtures import NormalMixtures, gauss_cells
from patro_sim._posteriors.base import Needs, Posterior
from patro_sim._posteriors.conjugate import ORDER, PANEL_WIDTH, normal_nodes

_LOG_NEGLIGIBLE = -40.0  # a share of the posterior that is lost in rounding
_ROWS_A_NORMAL = 5  # four panels, one of them cut in two
_MOST_ROWS = 16  # of nodes for a dataset, past which the prior's own Gauss rule is tried
_RULE_TOLERANCE = 1e-10  # relative, against the closed forms

type _Rows = tuple[Array, Array, Array]
"""Each row's dataset, effects and weights."""


@dataclass(frozen=True)
class Mixture:
    """Arrays are by part, in ascending order of the parts' means."""

    weights: Array
    means: Array
    variances: Array
    positions: Array  # where each of the prior's parts went
    se: float
    needs: Needs
    name = "quadrature"  # to users, whatever is exact and not conjugate

    @classmethod
    def of(cls, table: Array, se: float, needs: Needs) -> "Mixture":
        weights, means, variances = table
        k = np.argsort(means, kind="stable")
        return cls(weights[k], means[k], variances[k], np.argsort(k), se, needs)

    def fit(self, data: Array, rng: object = None) -> "MixturePosterior":
        total = self.variances + self.se**2
        surprise = data[:, :1] - self.means
        joint = np.log(self.weights / np.sqrt(2 * np.pi * total)) - surprise**2 * (0.5 / total)
        shares, log_evidence = normalised(joint)
        shrinkage = self.variances / total
        parts = NormalMixtures(
            shares, self.means + shrinkage * surprise, np.sqrt(shrinkage) * self.se
        )
        return MixturePosterior(parts, data[:, 0], log_evidence, np.zeros(len(data)), self)

    @cached_property
    def prior_rule(self) -> tuple[Array, Array]:
        """Nodes and log weights that stand for the prior, in a row for each cell of the axis."""
        centre = self.weights @ self.means
        spread = np.sqrt(self.weights @ ((self.means - centre) ** 2 + self.variances))
        width = PANEL_WIDTH * (min(self.se, spread) or self.se) / self.needs.resolution
        cut = float(self.needs.cut({}))
        return gauss_cells(self.weights, self.means, np.sqrt(self.variances), cut, width, ORDER)


@dataclass(frozen=True)
class MixturePosterior(Posterior):
    parts: NormalMixtures
    difference: Array
    log_evidence: Array
    error: Array
    engine: Mixture

    @property
    def size(self) -> int:
        return len(self.difference)

    @property
    def shares(self) -> Array:
        return self.parts.weights[:, self.engine.positions]

    def cdf(self, effect: Array, strict: bool = False) -> Array:
        return self.parts.cdf(effect, strict)

    def quantile(self, level: Array | float) -> Array:
        return self.parts.quantile(level)

    @cached_property
    def _tilted(self) -> tuple[Array, dict[float, Array]]:
        """Which parts count for each dataset, and log E[exp(rate·τ)] for each rate."""
        parts = self.parts
        log_means = {0.0: np.zeros(self.size)}
        counts = parts.weights > np.exp(_LOG_NEGLIGIBLE)
        for rate in self.engine.needs.rates:
            with np.errstate(divide="ignore"):
                logs = np.log(parts.weights) + rate * parts.means + (rate * parts.sds) ** 2 / 2
            shares, log_means[rate] = normalised(logs)
            counts |= shares > np.exp(_LOG_NEGLIGIBLE)
        return counts, log_means

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        """Panels over each part that counts; or, where those are many, the prior's own rule."""
        counts = self._tilted[0].copy()
        wide = self.parts.sds > 0
        pieces = []
        if (crowded := counts @ np.where(wide, _ROWS_A_NORMAL, 1 / ORDER) > _MOST_ROWS).any():
            pieces.append(self._by_prior_rule(np.flatnonzero(crowded)))
            served = pieces[0][0]
            counts[served] = False
        if (normals := counts & wide).any():
            pieces.append(self._normals(normals))
        if (atoms := counts & ~wide).any():
            pieces.append(self._atoms(atoms))
        owner, effect, weight = pieces[0]
        if len(pieces) > 1:
            order = np.argsort(np.concatenate([piece[0] for piece in pieces]), kind="stable")
            owner, effect, weight = (np.concatenate(a)[order] for a in zip(*pieces, strict=True))
        return Nodes(effect, weight, owner)

    def _normals(self, chosen: Array) -> _Rows:
        parts, engine = self.parts, self.engine
        dataset, k = np.nonzero(chosen)
        each = normal_nodes(parts.means[dataset, k], parts.sds[k], engine.needs)
        weight = each.weight * each.spread(parts.weights[dataset, k])
        return dataset[each.owner], each.effect, weight

    def _atoms(self, chosen: Array) -> _Rows:
        """Neighbouring point masses share a row. The last row is filled up with no weight."""
        atoms = np.flatnonzero(self.parts.sds == 0)
        width = min(ORDER, len(self.parts.sds)) if len(atoms) == len(self.parts.sds) else ORDER
        slots = np.arange(math.ceil(len(atoms) / width) * width).reshape(-1, width)
        k = atoms[np.minimum(slots, len(atoms) - 1)]
        dataset, row = np.nonzero(chosen[:, k].any(axis=2))
        wanted = chosen[dataset[:, None], k[row]] & (slots[row] < len(atoms))
        weight = self.parts.weights[dataset[:, None], k[row]] * wanted
        # A payoff may overflow at a distant atom, which no weight would undo.
        stand_in = k[row, wanted.argmax(axis=1), None]
        return dataset, self.engine.means[np.where(wanted, k[row], stand_in)], weight

    def _by_prior_rule(self, datasets: Array) -> _Rows:
        """The prior's rule times the likelihood, whose size does not grow with the prior's.

        Only those datasets are returned for which it reproduces the closed forms of the evidence
        and of each E[exp(rate·τ)]. It fails far from the prior's mass, where few parts count.
        """
        points, log_weights = self.engine.prior_rule
        se = self.engine.se
        difference = self.difference[datasets, None]
        log_means = {rate: each[datasets, None] for rate, each in self._tilted[1].items()}
        log_divisor = self.log_evidence[datasets, None] + np.log(np.sqrt(2 * np.pi) * se)

        near = np.zeros((len(datasets), len(points)), dtype=bool)
        for rate, log_mean in log_means.items():
            peak = np.clip(difference + rate * se**2, points[:, 0], points[:, -1])
            most = log_weights.max(axis=1) - ((difference - peak) / se) ** 2 / 2 + rate * peak
            near |= most - log_divisor - log_mean > _LOG_NEGLIGIBLE
        owner, cell = np.nonzero(near)
        effect = points[cell]
        logs = log_weights[cell] - ((difference[owner] - effect) / se) ** 2 / 2 - log_divisor[owner]

        agrees = np.ones(len(datasets), dtype=bool)
        for rate, log_mean in log_means.items():
            terms = np.exp(np.minimum(logs + rate * effect - log_mean[owner], 1))
            total = np.bincount(owner, terms.sum(axis=1), len(datasets))
            agrees &= np.abs(total - 1) < _RULE_TOLERANCE
        kept = agrees[owner]
        owner = owner[kept]
        weight = np.exp(logs[kept])
        weight /= np.bincount(owner, weight.sum(axis=1))[owner, None]
        return datasets[owner], effect[kept], weight
