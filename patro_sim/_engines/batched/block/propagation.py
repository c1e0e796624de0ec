"""Normal approximations to the sites' likelihoods, by expectation propagation (Minka, 2001).

With r_i a site's true likelihood over its approximation, and q the normal posterior that the
approximations give, the exact integral is the normal one times E_q[Π r_i]. To the second order,

    log E_q[Π r_i] = Σ_i log E_q[r_i] + Σ_{i<j} Σ_k c_ik·c_jk·ρ_ijᵏ

where ρ are the predictors' correlations, and c_ik is the k-th Hermite coefficient of r_i / E_q[r_i]
(Opper, Paquet and Winther, 2013). Each E_q[r_i] is a unit's integral, by Gauss–Hermite quadrature.
So for independent units the first sum is the whole answer, however little a unit's data say, which
Laplace's method is not. The approximations are moved until c_i1 and c_i2 vanish, which leaves the
second sum small. It is added, and is also the estimate of the error.
"""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._engines.batched.block.finding import Block
from patro_sim._engines.batched.block.gaussian import Asked, Sites, Solved, solve
from patro_sim._engines.batched.block.moments import divided, matched, sum_over_pairs, tilted
from patro_sim._engines.batched.block.sites import Reference, Rows, independent_sites
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.laplace import Gaussians, laplace
from patro_sim._posteriors.curves import IMPOSSIBLE, VaguePrior

_MOST_STEPS = 40  # from far above a Poisson mode, a step gains only about 1 in the log rate
_SETBACK = 0.25  # for each site, a fall in the log density that undoes most of a step
_RETREAT = 0.25  # the share of such a step that is kept
_RELAXATION = 1.1  # of the tolerance at each further step, which ends a cycle between two fits
_SWING = 0.5  # the share of a move that the next takes back, past which steps are halved
_SHORTEST = 0.125  # of a whole step
_FIRST_WIDTH = 0.1  # of the vague prior's sd, in the search for a direct effect's mode
_NARROWEST = 1e-4  # of a predictor's sd under the prior, where the block does not move it at all
_MOST_NUMBERS = 2**20  # at once

# The share of the sum over pairs that counts as its error: for the higher orders, and for a sample
# of one site.
_BEYOND_PAIRS, _SAMPLING = 0.3, 2.0
_BEYOND_PAIRS_IF_HEAVY = 2.0  # where likelihoods are not log-concave, and the series is slow
_MOST_FOR_PAIRS = 1.0  # past which a series in the ties means nothing, and its error says so
_BEYOND_NODES = 0.25  # of the change from the coarser quadrature, that the finer may still lack

SEARCHES = 6  # for a further mode, where there may be one
_KEPT_SITES = 0.3  # the share from which each search starts
_SAME_MODE = 2.0  # sd, within which two fits are of one mode
_FAINT = -9.0  # the log of a mode's share, below which it does not matter


@dataclass(frozen=True)
class Propagation:
    """How closely the sites are fitted, and how the integral is then checked."""

    nodes: int  # of the quadrature that fits them; odd
    final_nodes: int  # of that which gives the integral. The difference is its error
    tolerance: float  # in sd, on the last move of any predictor
    paired_sites: int  # that are sampled for the sum over pairs

    def reference(self, block: Block, rows: Rows, start: Sites, vague: VaguePrior) -> Reference:
        """With each dataset's effect at its mode under `vague`."""
        sites, solved = self._settled(block, rows, start, vague if block.linear_effect else None)
        first = Reference(block, rows, sites.about(solved.mean), solved)
        if block.linear_effect:
            return first

        def log_density(datasets: Array, effects: Array) -> Array:
            logs = first.log_integrals(datasets, rows.scales[datasets], effects[0])
            return np.fmax(logs + vague.log_density(effects[0]), IMPOSSIBLE)

        narrow = np.full((len(rows.effect), 1, 1), _FIRST_WIDTH * vague.sd)
        mode, _ = laplace(log_density, Gaussians(rows.effect[:, None], narrow), _MOST_STEPS)
        rows = replace(rows, effect=mode.centre[:, 0])
        start, which, _ = first.near(np.arange(len(rows.effect)), rows.scales, rows.effect)
        sites, solved = self._settled(block, rows, start.take(which), None)
        curvature = np.maximum(mode.root[:, 0, 0] ** -2 - vague.sd**-2, 0)
        return Reference(
            block, rows, sites.about(solved.mean), solved._replace(curvature=curvature)
        )

    def several_modes(self, reference: Reference, vague: VaguePrior) -> Array:
        """By dataset: whether a fit settles elsewhere too, if it starts from only some sites."""
        block, rows, usual = reference.block, reference.rows, reference.solved
        found = np.zeros(len(rows.data), dtype=bool)
        if block.log_concave:
            return found
        alone = independent_sites(block, rows)
        least = reference.log_height(vague) + _FAINT
        for kept in np.random.default_rng(0).random((SEARCHES, usual.sd.shape[1])) < _KEPT_SITES:
            start = Sites(alone.anchor, alone.slope * kept, alone.precision * kept)
            other = self.reference(block, rows, start, vague)
            apart = np.abs(other.solved.mean - usual.mean) / np.maximum(usual.sd, other.solved.sd)
            found |= (apart > _SAME_MODE).any(axis=1) & (other.log_height(vague) > least)
        return found

    def log_integrals(
        self, reference: Reference, datasets: Array, scales: Array, effects: Array
    ) -> Array:
        """At each point of the scales, and a row of effects for each.

        Stacked on the logs are their errors from quadrature, and from the ties.
        """
        count, each = effects.shape
        width = len(reference.block.prior.sites)
        step = max(_MOST_NUMBERS // (each * width * (self.final_nodes + self.paired_sites)), 1)
        paired, weights = reference.paired(self.paired_sites)
        found = np.empty((3, count, each))
        order = np.lexsort([datasets, *scales.T])  # so that few priors are needed at a time
        for chunk in np.array_split(order, range(step, count, step)):
            own = datasets[chunk]
            rows = Rows(
                reference.rows.data[own], scales[chunk].repeat(each, 0), effects[chunk].ravel()
            )
            sites, which, _ = reference.near(own.repeat(each), rows.scales, rows.effect)
            sample = paired[own.repeat(each)], weights[own.repeat(each)]
            logs = self._integrals(reference.block, rows, sites.take(which), *sample)
            found[:, chunk] = logs.reshape(3, -1, each)
        return found

    def _integrals(
        self, block: Block, rows: Rows, start: Sites, paired: Array, weights: Array
    ) -> Array:
        sites, solved = self._settled(block, rows, start, None)
        logs = []
        for nodes in dict.fromkeys([self.nodes, self.final_nodes]):
            values = rows.log_likelihoods(block, solved.mean, solved.sd, nodes)
            log, coefficients = tilted(divided(values, sites, solved.mean, solved.sd))
            logs.append(log)
        pairs = np.zeros(len(paired))
        if paired.size:
            everyone = np.arange(len(paired))
            tied = solve(
                block.prior, rows.scales, rows.effect, sites, everyone, Asked(paired=paired)
            )
            pairs = sum_over_pairs(coefficients, tied.covariance, solved.sd, paired, weights)
        unsampled = 1 / max(paired.shape[1], 1) - 1 / len(block.prior.sites)
        beyond = _BEYOND_PAIRS if block.log_concave else _BEYOND_PAIRS_IF_HEAVY
        of_pairs = (beyond + _SAMPLING * np.sqrt(unsampled)) * pairs
        with np.errstate(invalid="ignore"):
            log = solved.log + logs[-1] + np.clip(pairs, -_MOST_FOR_PAIRS, _MOST_FOR_PAIRS)
            return np.array([log, _BEYOND_NODES * (logs[-1] - logs[0]), of_pairs])

    def _settled(
        self, block: Block, rows: Rows, start: Sites, vague: VaguePrior | None
    ) -> tuple[Sites, Solved]:
        """All of a row's sites move at once, so steps are shortened where they swing."""
        sites = Sites(*(each.copy() for each in start))
        before = Sites(*(each.copy() for each in start))
        active = np.arange(len(rows.effect))
        height, length = np.full(len(active), -np.inf), np.ones(len(active))
        solved = now = _marginals(block, rows, sites, active, vague)
        last_move = np.zeros(solved.mean.shape)
        for step in range(_MOST_STEPS):
            own = replace(rows, effect=solved.effect).take(active)
            values = own.log_likelihoods(block, now.mean, now.sd, self.nodes)
            here = values[self.nodes // 2].sum(axis=1) + now.log_prior
            here += vague.log_density(now.effect) if vague else 0
            gained = here >= height[active] - 1 - _SETBACK * values.shape[2]
            height[active[gained]] = here[gained]

            # A setback is mostly undone.
            current, back = sites.take(active), active[~gained]
            retreated = _between(before.take(back), current.take(~gained), _RETREAT)
            before.put(active[gained], current.take(gained))
            sites.put(active, matched(values, current, now.mean, now.sd, length[active]))
            sites.put(back, retreated)

            new = _marginals(block, own, sites, active, vague)
            solved = solved.updated(active, new)
            move = (new.mean - now.mean) / new.sd
            moved = (np.abs(move) + np.abs(1 - now.sd / new.sd)).max(axis=1) / length[active]
            swings = np.vecdot(move, last_move) < -_SWING * np.vecdot(last_move, last_move)
            length[active[swings]] = np.maximum(length[active[swings]] / 2, _SHORTEST)
            going = ~(gained & (moved < self.tolerance * _RELAXATION**step))
            going &= height[active] > -np.inf
            if not going.any():
                break
            active, now, last_move = active[going], new.take(going), move[going]
        return sites, solved


def _marginals(
    block: Block, rows: Rows, sites: Sites, which: Array, vague: VaguePrior | None
) -> Solved:
    solved = solve(
        block.prior, rows.scales, rows.effect, sites, which, Asked(vague, marginals=True)
    )
    return solved._replace(sd=np.where(solved.sd == 0, _NARROWEST * block.site_sd, solved.sd))


def _between(earlier: Sites, later: Sites, share: float) -> Sites:
    pairs = zip(earlier.about(later.anchor), later, strict=True)
    return Sites(*(old + share * (new - old) for old, new in pairs))
