"""The closed-form posterior under a mixture of normals and point masses, with known variance.

Each part is updated as a conjugate prior, a point mass being a normal with no variance, and is
weighed by its marginal likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from patro_sim._engines.base import Integrand, Posterior
from patro_sim._engines.exact.conjugate import ORDER, PANEL_WIDTH, normal_nodes
from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array, Nodes
from patro_sim._numerics.normal_mixtures import NormalMixtures, gauss_cells

_LOG_NEGLIGIBLE = -40.0
_MOST_ROWS = 16  # of nodes for a dataset, past which the prior's own Gauss rule is tried
_RULE_TOLERANCE = 1e-10

type Rows = tuple[Array, Array, Array]
"""Each row's dataset, effects and weights."""


@dataclass(frozen=True)
class Mixture:
    """Arrays are by part, in ascending order of the parts' means."""

    weights: Array
    means: Array
    variances: Array
    positions: Array  # where each of the prior's parts went
    se: float
    sigma: float
    integrand: Integrand
    name = "quadrature"  # to users, whatever is exact and not conjugate

    @classmethod
    def of(cls, table: Array, se: float, sigma: float, integrand: Integrand) -> "Mixture":
        weights, means, variances = table
        k = np.argsort(means, kind="stable")
        return cls(weights[k], means[k], variances[k], np.argsort(k), se, sigma, integrand)

    def fit(self, data: Summaries, rng: object = None) -> "MixturePosterior":
        total, surprise = self.variances + self.se**2, data.difference[:, None] - self.means
        joint = np.log(self.weights / np.sqrt(2 * np.pi * total)) - surprise**2 * (0.5 / total)
        shares, log_evidence = _normalised(joint)
        pull = self.variances / total
        parts = NormalMixtures(shares, self.means + pull * surprise, np.sqrt(pull) * self.se)
        return MixturePosterior(parts, data.difference, log_evidence, np.zeros(len(data)), self)

    @cached_property
    def prior_rule(self) -> tuple[Array, Array]:
        """Nodes and log weights that stand for the prior, in a row for each cell of the axis."""
        centre, sds = self.weights @ self.means, np.sqrt(self.variances)
        spread = np.sqrt(self.weights @ ((self.means - centre) ** 2 + self.variances))
        width = PANEL_WIDTH * (min(self.se, spread) or self.se) / self.integrand.resolution
        cut = float(self.integrand.cut(np.array(self.sigma)))
        return gauss_cells(self.weights, self.means, sds, cut, width, ORDER)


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
        parts, log_means = self.parts, {0.0: np.zeros(self.size)}
        counts = parts.weights > np.exp(_LOG_NEGLIGIBLE)
        for rate in self.engine.integrand.rates:
            with np.errstate(divide="ignore"):
                logs = np.log(parts.weights) + rate * parts.means + (rate * parts.sds) ** 2 / 2
            shares, log_means[rate] = _normalised(logs)
            counts |= shares > np.exp(_LOG_NEGLIGIBLE)
        return counts, log_means

    @cached_property
    def nodes(self) -> Nodes:  # type: ignore[override]
        counts, pieces = self._tilted[0], []
        rows = np.where(self.parts.sds > 0, 5, 1 / ORDER)  # that each part takes
        if (crowded := counts @ rows > _MOST_ROWS).any():
            pieces.append(self._by_prior_rule(np.flatnonzero(crowded)))
            counts = counts.copy()
            counts[pieces[0][0]] = False
        for part_rows, kind in (self._normals, np.greater), (self._atoms, np.equal):
            if (chosen := counts & kind(self.parts.sds, 0)).any():
                pieces.append(part_rows(chosen))
        owner, effect, weight = pieces[0]
        if len(pieces) > 1:
            order = np.argsort(np.concatenate([piece[0] for piece in pieces]), kind="stable")
            owner, effect, weight = (np.concatenate(a)[order] for a in zip(*pieces, strict=True))
        return Nodes(effect, weight, np.array(self.engine.sigma), owner)

    def _normals(self, chosen: Array) -> Rows:
        parts, engine, (dataset, k) = self.parts, self.engine, np.nonzero(chosen)
        each = normal_nodes(parts.means[dataset, k], parts.sds[k], engine.integrand, engine.sigma)
        weight = each.weight * each.spread(parts.weights[dataset, k])
        return dataset[each.owner], each.effect, weight

    def _atoms(self, chosen: Array) -> Rows:
        """Neighbouring point masses share a row. The last row is filled up with no weight."""
        atoms = np.flatnonzero(self.parts.sds == 0)
        width = min(ORDER, len(self.parts.sds)) if len(atoms) == len(self.parts.sds) else ORDER
        slots = np.arange(-(-len(atoms) // width) * width).reshape(-1, width)
        k = atoms[np.minimum(slots, len(atoms) - 1)]
        dataset, row = np.nonzero(chosen[:, k].any(axis=2))
        wanted = chosen[dataset[:, None], k[row]] & (slots[row] < len(atoms))
        weight = self.parts.weights[dataset[:, None], k[row]] * wanted
        # A payoff may overflow at a distant atom, which no weight would undo.
        stand_in = k[row, wanted.argmax(axis=1), None]
        return dataset, self.engine.means[np.where(wanted, k[row], stand_in)], weight

    def _by_prior_rule(self, datasets: Array) -> Rows:
        """The prior's rule times the likelihood, whose size does not grow with the prior's.

        Only those datasets are returned for which it reproduces the closed forms of the evidence
        and of each E[exp(rate·τ)]. It fails far from the prior's mass, where few parts count.
        """
        (points, log_weights), se = self.engine.prior_rule, self.engine.se
        difference, log_means = self.difference[datasets, None], self._tilted[1]
        offset = self.log_evidence[datasets, None] + np.log(np.sqrt(2 * np.pi) * se)
        near = np.zeros((len(datasets), len(points)), dtype=bool)
        for rate, log_mean in log_means.items():
            peak = np.clip(difference + rate * se**2, points[:, 0], points[:, -1])
            most = log_weights.max(axis=1) - ((difference - peak) / se) ** 2 / 2 + rate * peak
            near |= most - offset - log_mean[datasets, None] > _LOG_NEGLIGIBLE
        line, cell = np.nonzero(near)
        effect, right = points[cell], np.ones(len(datasets), dtype=bool)
        logs = log_weights[cell] - ((difference[line] - effect) / se) ** 2 / 2 - offset[line]
        for rate, log_mean in log_means.items():
            terms = np.exp(np.minimum(logs + rate * effect - log_mean[datasets[line], None], 1))
            total = np.bincount(line, terms.sum(axis=1), len(datasets))
            right &= np.abs(total - 1) < _RULE_TOLERANCE
        kept = right[line]
        line, weight = line[kept], np.exp(logs[kept])
        return datasets[line], effect[kept], weight / np.bincount(line, weight.sum(1))[line, None]


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Each row as shares, and the log of its sum."""
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(logs - top)
    total = shares.sum(axis=1, keepdims=True)
    return shares / total, (top + np.log(total))[:, 0]
