"""The general solver: every answer about a payoff, found numerically from G alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline, RegularGridInterpolator, make_interp_spline
from scipy.optimize.elementwise import find_root

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array, Nodes, select
from patro_sim._numerics.maximise import Objective, maximise
from patro_sim._payoffs.base import Payoff

SCANNED = 48  # problems few enough to search from scratch
_BLOCK = 16_000  # values that a user's arithmetic can work on without leaving the cache
_LADDER = 2.0 ** np.arange(-40, 40.1, 0.5)  # sizes of an action, from 10⁻¹² to 10¹²
_ANCHORS = 2048  # best actions to interpolate between, where there are over twice as many effects
_SORTED_EFFECTS = 20_000  # enough to place the anchors at their quantiles
_SPLINE_WIDTH = 2  # in log σ
_MOST_TRIPLINGS = 40  # of the distance to break-even: 10¹⁹ standard errors
_PLAUSIBLE = np.array([-3.0, 0, 3])  # posterior sd; the Bayes action is sought among their best


@dataclass(frozen=True)
class Solver:
    """What `ClosedForms` offers, for any payoff with one peak. `scale` is a typical change in τ.

    It solves many problems side by side. They may differ in the effect, in sigma, and in any
    `keys` of the payoff, which then reach the user's code as arrays.
    """

    has_action: ClassVar[bool] = True

    payoff: Payoff
    scale: float
    _splines: dict[tuple[float, int], BSpline | None] = field(default_factory=dict)

    def expected_payoff(
        self, action: Array, effect: Array, sigma: Array, /, **keys: Array
    ) -> Array:
        """The user's G, on arrays of one shape so that it need not think about broadcasting."""
        arrays = np.broadcast_arrays(action, effect, sigma, *keys.values())
        rows = (
            max(_BLOCK * len(arrays[0]) // arrays[0].size, 1) if arrays[0].size > 2 * _BLOCK else 0
        )
        if not rows:
            return self._evaluate(arrays, keys)
        blocks = ([each[k : k + rows] for each in arrays] for k in range(0, len(arrays[0]), rows))
        return np.concatenate([self._evaluate(block, keys) for block in blocks])

    def _evaluate(self, arrays: Sequence[Array], names: Collection[str]) -> Array:
        """`arrays` are the action, the effect and sigma, and then the keys with these names."""
        update = dict(zip(names, arrays[3:], strict=True))
        payoff = self.payoff.model_copy(update=update) if update else self.payoff
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(payoff.expected_payoff(*arrays[:3]), dtype=float)
            return np.broadcast_to(values, arrays[0].shape)
        except Exception as error:
            raise InputError(
                f"{type(self.payoff).__name__}.expected_payoff(action, effect, sigma) must map "
                f"NumPy arrays to an array of their shape, but: {type(error).__name__}: {error}"
            ) from error

    @property
    def bounds(self) -> tuple[float, float]:
        try:
            lower, upper = map(float, self.payoff.action_bounds())
        except Exception as error:
            raise InputError(f"action_bounds() must return two numbers: {error}") from error
        if not lower < upper:
            raise InputError(f"action_bounds() gave ({lower}, {upper}); need lower < upper.")
        return lower, upper

    def best_action(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        """u#(τ). A few are sought among all actions, and many near those of a few."""
        effect, sigma = np.broadcast_arrays(effect, sigma)
        effects = effect.ravel()
        sigmas = sigma.ravel()
        keys = {name: np.broadcast_to(each, effect.shape).ravel() for name, each in keys.items()}
        if keys or len(effects) <= SCANNED:
            candidates = np.tile(self.everywhere(), (len(effects), 1))
        else:
            candidates = self.padded(self._guesses(effects, sigmas, SCANNED), 5)
        found = maximise(self.objective(effects, sigmas, **keys), candidates, *self.bounds)
        return found.reshape(effect.shape)

    def objective(self, effect: Array, sigma: Array, /, **keys: Array) -> Objective:
        """G as a function of the action, for each of a row of effects."""

        def payoff(action: Array, problems: Array) -> Array:
            i = problems if action.ndim == 1 else problems[:, None]
            return self.expected_payoff(action, effect[i], sigma[i], **select(keys, i))

        return payoff

    def best_payoff(self, effect: Array, sigma: Array) -> Array:
        """G(u#(τ) | τ): one unit's payoff from the best action for a known effect."""
        if effect.size <= 2 * _ANCHORS:
            return self.expected_payoff(self.best_action(effect, sigma), effect, sigma)
        # G is flat at its top, so an interpolated action and one parabolic step are enough.
        effect, sigma = np.broadcast_arrays(effect, sigma)
        a, b, c = self._guesses(effect.ravel(), sigma.ravel(), _ANCHORS).T.reshape(3, *effect.shape)
        fa, fb, fc = (self.expected_payoff(action, effect, sigma) for action in (a, b, c))
        with np.errstate(all="ignore"):
            p = (b - a) * (fb - fc)
            q = (b - c) * (fb - fa)
            vertex = b - np.nan_to_num(((b - a) * p - (b - c) * q) / (2 * (p - q)))
        top = self.expected_payoff(np.clip(vertex, *self.bounds), effect, sigma)
        return np.fmax(np.fmax(fa, fb), np.fmax(fc, top))

    def effect_that_pays(self, payoff: float, sigma: Array) -> Array:
        """The τ at which `best_payoff` equals `payoff`; for many σ, from splines in log σ."""
        if sigma.ndim == 0:
            return self._break_even(payoff, sigma[None])[0]
        logs = np.log(sigma / self.scale)
        blocks = logs // _SPLINE_WIDTH
        result = np.empty(sigma.shape)
        for block in np.unique(blocks):
            here = blocks == block
            spline = self._spline(payoff, int(block))
            if spline is None:
                distinct, back = np.unique(sigma[here], return_inverse=True)
                result[here] = self._break_even(payoff, distinct)[back]
            else:
                result[here] = spline(logs[here])
        return result

    def _spline(self, payoff: float, block: int) -> BSpline | None:
        """Of break-even in log σ. Blocks are fixed, so no answer depends on an earlier question."""
        if (payoff, block) not in self._splines:
            knots = _SPLINE_WIDTH * np.linspace(block, block + 1, SCANNED)
            try:
                effects = self._break_even(payoff, self.scale * np.exp(knots))
                spline = make_interp_spline(knots, effects, k=5)
            except ValueError:  # perhaps only at a σ that no one asks about
                spline = None
            self._splines[payoff, block] = spline
        return self._splines[payoff, block]

    def _break_even(self, payoff: float, sigma: Array) -> Array:
        """Walk away from zero until the surplus changes sign, and then find its root."""

        def surplus(effect: Array, sigma: Array) -> Array:
            return self.best_payoff(effect, sigma) - payoff

        near = np.zeros_like(sigma)
        pays = surplus(near, sigma) > 0
        far = np.where(pays, -self.scale, self.scale)
        for _ in range(_MOST_TRIPLINGS):
            short = np.flatnonzero((surplus(far, sigma) > 0) == pays)
            if not len(short):
                bracket = np.minimum(near, far), np.maximum(near, far)
                tolerances = {"xatol": 1e-11 * self.scale, "xrtol": 1e-10}
                return find_root(surplus, bracket, args=(sigma,), tolerances=tolerances).x
            near[short] = far[short]
            far[short] *= 3
        raise InputError(
            "The payoff has no break-even effect: the best payoff must rise with the effect, "
            "and pass the status quo's payoff plus rollout_cost somewhere."
        )

    def bayes_action(self, posterior: Nodes) -> Array:
        """Maximise the posterior expectation of G over the action itself."""
        plausible = posterior.mean[:, None] + posterior.sd[:, None] * _PLAUSIBLE
        keys = {name: mean[:, None] for name, mean in posterior.plug_in.items()}
        span = self.best_action(plausible, keys.pop("sigma"), **keys)
        return maximise(self.expectation(posterior), self.padded(span, 13), *self.bounds)

    def expectation(self, posterior: Nodes) -> Objective:
        """E[G] as a function of the action, for each dataset."""

        def objective(action: Array, datasets: Array) -> Array:
            part = posterior.take(datasets)
            keys = dict(part.quantities)
            sigma = keys.pop("sigma")
            values = [
                part.expect(self.expected_payoff(part.spread(column), part.effect, sigma, **keys))
                for column in action.reshape(len(datasets), -1).T
            ]
            return np.stack(values, axis=1).reshape(action.shape)

        return objective

    def shortfall(self, centre: float, sigma: Array) -> float:
        """How much of the best payoff the search is known to miss, for effects near `centre`."""
        return 0.0

    def everywhere(self) -> Array:
        """Candidate actions at every scale, since nothing tells the action's units."""
        lower, upper = self.bounds
        anchors = [bound for bound in (lower, upper) if np.isfinite(bound)]
        origin = float(np.clip(0, lower, upper))
        even = np.linspace(lower, upper, 65) if len(anchors) == 2 else anchors
        points = np.concatenate([origin - _LADDER, [origin], origin + _LADDER, even])
        return np.unique(np.clip(points, lower, upper))

    @staticmethod
    def anchors(effect: Array, sigma: Array, budget: int) -> tuple[Array, Array, Array]:
        """The effects and sds of about `budget` problems; and the anchor below each effect."""
        varies = np.ptp(sigma) > 1e-12 * sigma.max()  # by more than rounding
        count = int(budget**0.35) if varies else 1  # the action moves more with τ than σ
        sigmas = np.geomspace(sigma.min(), sigma.max(), count)
        sample = np.sort(effect[:: max(1, len(effect) // _SORTED_EFFECTS)])
        picks = np.linspace(0, len(sample) - 1, budget // len(sigmas) - 2).astype(int)
        anchors = np.unique([effect.min(), *sample[picks], np.nextafter(effect.max(), np.inf)])
        return anchors, sigmas, np.searchsorted(anchors, effect, side="right") - 1

    def _guesses(self, effect: Array, sigma: Array, budget: int) -> Array:
        """Best actions at the anchors either side of each effect, and interpolated between."""
        anchors, sigmas, k = self.anchors(effect, sigma, budget)
        solved = self.best_action(anchors[:, None], sigmas)
        if len(sigmas) == 1:
            below, above = solved[k, 0], solved[k + 1, 0]
        else:
            table = RegularGridInterpolator(
                (anchors, sigmas), solved, bounds_error=False, fill_value=None
            )
            below, above = table((anchors[k], sigma)), table((anchors[k + 1], sigma))
        # The middle guess stays off the others, since a parabola will go through all three.
        share = np.clip((effect - anchors[k]) / (anchors[k + 1] - anchors[k]), 0.01, 0.99)
        guesses = np.stack([below, below + share * (above - below), above], axis=1)
        return np.clip(guesses, *self.bounds)

    @staticmethod
    def padded(actions: Array, count: int) -> Array:
        """Evenly spaced candidates that cover each row of `actions`, with room to spare."""
        low = np.fmin.reduce(actions, axis=1)
        high = np.fmax.reduce(actions, axis=1)
        room = 0.1 * (high - low) + 1e-5 * np.abs(high) + 1e-14
        return np.linspace(low - room, high + room, count, axis=1)
