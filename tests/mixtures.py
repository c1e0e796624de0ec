"""Regret under a prior of normals and point masses, from closed forms and one dense grid in d.

It shares no code with the package. Arms are equal, σ = 1, and rolling out costs nothing.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import norm


def excess(k):
    return np.exp(-k * k / 2) / np.sqrt(2 * np.pi) + k * ndtr(k)


class Mixture:
    """`parts` are rows of weight, mean and sd. The payoff is a newsvendor or a service."""

    def __init__(self, parts, payoff, n, points=1500):
        self.parts, self.payoff, self.n, self.se = np.array(parts, float), payoff, n, 2 / n**0.5
        _, mean, sd = self.parts.T
        spread = np.hypot(sd, self.se)
        self.span = (mean - 7 * spread).min(), (mean + 7 * spread + 2 * spread**2).max()
        self.d, self.step = np.linspace(*self.span, points, retstep=True)
        self.v = (sd * self.se / spread) ** 2
        self.shares, self.means, self.density = self.given(self.d)
        self.mean = (self.shares * self.means).sum(axis=1)
        self.variance = (self.shares * (self.v + (self.means - self.mean[:, None]) ** 2)).sum(1)

    @classmethod
    def of(cls, document, points=1500):
        prior = document["prior"]
        parts = [
            (w, c.get("mu", c.get("c")), c.get("sigma", c.get("variance", 0) ** 0.5))
            for w, c in zip(prior["w"], prior["components"], strict=True)
        ]
        return cls(parts, document["payoff"], document["experiment"]["n"], points)

    def given(self, d):
        """The posterior's weights and means by part, and the density of d."""
        (weight, mean, sd), d = self.parts.T, np.asarray(d)[..., None]
        joint = np.log(weight) + norm.logpdf(d, mean, np.hypot(sd, self.se))
        means = mean + self.v / self.se**2 * (d - mean)
        return softmax(joint, axis=-1), means, np.exp(joint).sum(axis=-1)

    def net(self, acted_on, mean, variance):
        """E[Π(e | τ)] for a normal τ."""
        p = self.payoff
        if p["kind"] == "service":
            unit = p["price"] ** 2 * np.exp(-2 * p["log_service_time"] - 1) / 4 / p["capacity_cost"]
            paid = 2 * np.exp(acted_on + mean + variance / 2)
            return self.n * unit * (paid - np.exp(2 * acted_on) - 1)
        under, total = p["underage_cost"], p["underage_cost"] + p["overage_cost"]
        z, sd = ndtri(under / total), np.sqrt(1 + variance)
        k = (acted_on + z - mean) / sd
        mismatch = sd * (total * excess(k) - under * k)
        return self.n * (p["price"] * mean - mismatch + total * norm.pdf(z))

    @cached_property
    def oracle(self):
        (weight, mean, sd), p = self.parts.T, self.payoff
        k = mean / (sd := np.maximum(sd, 1e-150))
        if p["kind"] == "newsvendor":
            return self.n * p["price"] * weight @ (sd * excess(k))
        unit = self.net(1, 1, 0) / np.expm1(2)
        return unit * weight @ (np.exp(2 * mean + 2 * sd**2) * ndtr(k + 2 * sd) - ndtr(k))

    def gain(self, acted_on, posterior=None):
        """The density of d times the expected net payoff of acting on these effects."""
        shares, means, density = posterior or (self.shares, self.means, self.density)
        return density * (shares * self.net(np.asarray(acted_on)[..., None], means, self.v)).sum(-1)

    def cdf(self, effect, posterior=None):
        shares, means, _ = posterior or (self.shares, self.means, self.density)
        scores = (effect - means + 1e-140) / np.maximum(np.sqrt(self.v), 1e-150)
        return (shares * ndtr(scores)).sum(axis=-1)

    def regret(self, margin, gain):
        """Of rolling out where `margin` is positive. Both are linear between the grid's points."""
        left, right = margin[:-1], margin[1:]
        root = np.clip(left / np.where(left == right, 1, left - right), 0, 1)
        low, high = np.where(left > 0, 0, root), np.where(right > 0, 1, root)
        area = (high - low) * (gain[:-1] + np.diff(gain) * (low + high) / 2)
        return self.oracle - self.step * area[(left > 0) | (right > 0)].sum()

    def _from(self, gain):
        """∫ gain from each d upward."""
        pieces = self.step * (gain[..., 1:] + gain[..., :-1]) / 2
        total = np.cumsum(pieces[..., ::-1], axis=-1)[..., ::-1]
        return np.concatenate([total, np.zeros_like(total[..., :1])], axis=-1)

    @cached_property
    def _ladder(self):
        """Effects to act on, the gain of each from every d up, and probits of the cdf between.

        A posterior quantile rises with d. So a quantile rule, rounded to these effects, takes
        each on one interval of d, whose ends are smooth in the level even where it jumps.
        """
        _, mean, sd = self.parts.T
        near = mean + np.multiply.outer(np.linspace(-6, 6, 61), sd)
        effects = np.unique([*near.ravel(), *np.arange(*self.span, self.se / 25)])
        middles = (effects[1:] + effects[:-1]) / 2
        probits = -ndtri(np.clip([self.cdf(e) for e in middles], 1e-15, 1 - 1e-15))
        return self._from(np.array([self.gain(e) for e in effects])), probits

    def _quantile_from(self, score, starts):
        """The gain from each start upward of acting on the quantile at the level Φ(score)."""
        totals, probits = self._ladder
        rows, last = np.arange(len(probits)), len(self.d) - 1
        k = np.clip((probits < -score).sum(axis=1) - 1, 0, last - 1)
        low, high = probits[rows, k], probits[rows, k + 1]
        passes = k + np.clip((-score - low) / np.maximum(high - low, 1e-300), 0, 1)
        places = np.maximum(np.r_[0, passes, last], ((starts - self.d[0]) / self.step)[:, None])

        def at(place):  # by parabolas
            k, rows = np.clip(np.rint(place).astype(int), 1, last - 1), np.arange(len(totals))
            (a, b, c), t = (totals[rows, k + j] for j in (-1, 0, 1)), place - k
            return b + t * (c - a) / 2 + t * t * (a - 2 * b + c) / 2

        return (at(places[:, :-1]) - at(places[:, 1:])).sum(axis=1)

    def _start(self, rising):
        return np.interp(0, np.maximum.accumulate(rising), self.d)

    def _probit_above(self):
        return -ndtri(np.clip(self.cdf(0.0), 1e-15, 1 - 1e-15))

    def quantile_rule(self, q_r=None, q_o=None):
        margin = self.mean if q_r is None else self._probit_above() + ndtri(q_r)
        if q_o is None:
            return self.regret(margin, self.gain(self.mean))
        return self.oracle - self._quantile_from(ndtri(q_o), np.array([self._start(margin)]))[0]

    def mean_variance(self, k_r, k_o):
        gain = self.gain(self.mean + k_o * self.variance)
        return self.regret(self.mean + k_r * self.variance, gain)

    def best(self):
        """Each tuned rule's least regret: a dense scan, and then a simplex from its best point."""
        scores = np.sinh(np.linspace(-1, 1, 81) * np.arcsinh(5.5))
        starts = np.array([self._start(self._probit_above() + z) for z in scores])
        patro = self.oracle - np.array([self._quantile_from(z, starts) for z in scores]).T
        slopes = np.sinh(scores[::2]) / self.se
        gains = [self.gain(self.mean + np.clip(k * self.variance, -50, 50)) for k in slopes]
        shifts = [[self.regret(self.mean + k * self.variance, g) for g in gains] for k in slopes]

        def polished(function, grid, values=None):
            values = np.array([function(z) for z in grid] if values is None else values)
            start = grid[np.array(np.unravel_index(values.argmin(), values.shape))]
            simplex = np.vstack([start, start + 0.03 * np.eye(len(start))])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf}
            return minimize(
                lambda z: function(*z), start, method="Nelder-Mead", options=options
            ).fun

        return {
            "patro": polished(lambda r, o: self.quantile_rule(ndtr(r), ndtr(o)), scores, patro),
            "rollout_only": polished(lambda z: self.quantile_rule(q_r=ndtr(z)), scores),
            "operations_only": polished(lambda z: self.quantile_rule(q_o=ndtr(z)), scores),
            "mean_variance": polished(self.mean_variance, slopes, shifts),
        }


def random_scenario(seed):
    """Two to five parts, each a point mass, a narrow mode or a wide one."""
    rng = np.random.default_rng(seed)
    count, service = rng.integers(2, 6), rng.random() < 0.25
    means = rng.normal(0, 0.6 if service else 1.2, count).round(3)
    means[:2] = -abs(means[0]) * (rng.random() < 0.7), abs(means[1]) + 0.05
    sds = rng.choice([0, 0.03, 0.15, 0.6], count, p=[0.4, 0.2, 0.2, 0.2])
    parts = [
        {"dist": "Normal", "mu": m, "sigma": s} if s else {"dist": "DiracDelta", "c": m}
        for m, s in zip(means.tolist(), sds.tolist(), strict=True)
    ]
    under = float(rng.choice([2, 5, 15, 25, 28]))
    payoff = {"kind": "newsvendor", "price": float(rng.choice([3, 10])), "mean_demand": 10.0}
    payoff |= {"underage_cost": under, "overage_cost": 30 - under}
    if service:
        payoff = {"kind": "service", "price": 2.0, "capacity_cost": 0.5, "log_service_time": 1.0}
    return {
        "experiment": {"n": int(rng.choice([4, 10, 30])), "sigma": 1.0},
        "prior": {
            "dist": "Mixture",
            "w": rng.dirichlet([1.5] * count).tolist(),
            "components": parts,
        },
        "payoff": payoff,
    }
