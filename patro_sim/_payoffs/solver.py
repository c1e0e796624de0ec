"""The general solver: every answer about a payoff, found numerically from G alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize.elementwise import find_root

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import NOISE, Array, Nodes, Quantities, select
from patro_sim._numerics.maximise import Objective, maximise
from patro_sim._payoffs.anchors import Anchors
from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.learned import with_keys

SCANNED = 48  # problems few enough to search from scratch
_BLOCK = 16_000  # values that a user's arithmetic can work on without leaving the cache
_LADDER = 2.0 ** np.arange(-40, 40.1, 0.5)  # sizes of an action, from 10⁻¹² to 10¹²
_ANCHORS = 2048  # best actions to interpolate between, where there are over twice as many effects
_OFF_THE_ANCHORS = 0.01  # of the way between two, since a parabola will go through a guess and both
_NARROW = 1 / 16  # of the actions across a cell, where the cells of several coordinates are wide
# How far G may then lie from the parabola, relative to its sag; and that sag, to the spread of G.
_SMOOTH = 1e-3
_QUARTILES = 0.25, 0.75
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
        payoff = with_keys(self.payoff, dict(zip(names, arrays[3:], strict=True)))
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(payoff.expected_payoff(*arrays[:3]), dtype=float)
            return np.broadcast_to(values, arrays[0].shape)
        except Exception as error:
            keys = "".join(f", with self.{name} an array too" for name in names)
            raise InputError(
                f"{type(self.payoff).__name__}.expected_payoff(action, effect, sigma) must map "
                f"NumPy arrays to an array of their shape{keys}, but: "
                f"{type(error).__name__}: {error}"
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
        shape, problems = flattened(effect, sigma, keys)
        if len(problems[0]) <= SCANNED:
            return self._scanned(problems, keys).reshape(shape)
        anchors = Anchors.of(problems, SCANNED)
        corners = anchors.corners(self._scanned(anchors.problems, keys))
        return self._climbed(problems, keys, self.padded(corners.T, 5)).reshape(shape)

    def _scanned(self, problems: list[Array], names: Collection[str]) -> Array:
        return self._climbed(problems, names, np.tile(self.everywhere(), (len(problems[0]), 1)))

    def _climbed(self, problems: list[Array], names: Collection[str], candidates: Array) -> Array:
        return maximise(self.objective(problems, names), candidates, *self.bounds)

    def objective(self, problems: list[Array], names: Collection[str]) -> Objective:
        """G as a function of the action, for each of some `flattened` problems."""
        effect, sigma, keys = named(problems, names)

        def payoff(action: Array, chosen: Array) -> Array:
            i = chosen if action.ndim == 1 else chosen[:, None]
            return self.expected_payoff(action, effect[i], sigma[i], **select(keys, i))

        return payoff

    def best_payoff(self, effect: Array, sigma: Array, /, **keys: Array) -> Array:
        """G(u#(τ) | τ): one unit's payoff from the best action for a known effect."""
        shape, problems = flattened(effect, sigma, keys)
        if len(problems[0]) <= 2 * _ANCHORS:
            return self.at_best_action(problems, keys).reshape(shape)
        # G is flat at its top, so an interpolated action and one parabolic step are enough.
        anchors = Anchors.of(problems, _ANCHORS)
        effect, sigma, given = named(anchors.problems, keys)
        corners = anchors.corners(self.best_action(effect, sigma, **given))
        if len(anchors.strides) == 1:
            guess = anchors.between(corners, _OFF_THE_ANCHORS)
            return self._stepped(problems, keys, corners[0], guess, corners[1])[0].reshape(shape)
        guess = anchors.between(corners)
        step = _NARROW * np.ptp(corners, axis=0)
        best, smooth = self._stepped(problems, keys, guess - step, guess, guess + step)
        if (unsure := ~smooth & (step > 0)).any():
            best[unsure] = self.at_best_action([each[unsure] for each in problems], keys)
        return best.reshape(shape)

    def at_best_action(self, problems: list[Array], names: Collection[str]) -> Array:
        """`best_payoff`, with each problem solved in full."""
        effect, sigma, keys = named(problems, names)
        return self.expected_payoff(self.best_action(effect, sigma, **keys), effect, sigma, **keys)

    def _stepped(
        self, problems: list[Array], names: Collection[str], *actions: Array
    ) -> tuple[Array, Array]:
        """The highest G at three actions and their parabola's top; and whether it is that top."""
        effect, sigma, keys = named(problems, names)
        a, b, c = (np.clip(action, *self.bounds) for action in actions)
        fa, fb, fc = (self.expected_payoff(action, effect, sigma, **keys) for action in (a, b, c))
        with np.errstate(all="ignore"):
            left, right = (fb - fa) / (b - a), (fc - fb) / (c - b)
            bend = (left - right) / (c - a)
            move = np.nan_to_num((left - bend * (b - a)) / (2 * bend), posinf=0, neginf=0)
            top = self.expected_payoff(np.clip(b + move, *self.bounds), effect, sigma, **keys)
            sag = bend * (c - a) ** 2
            smooth = np.abs(top - fb - bend * move**2) < _SMOOTH * sag
            smooth &= sag < _SMOOTH * np.ptp(np.nanquantile(fb[:: len(fb) // _ANCHORS], _QUARTILES))
        return np.fmax(np.fmax(fa, fb), np.fmax(fc, top)), smooth

    def effect_that_pays(self, payoff: Array | float, sigma: Array, /, **keys: Array) -> Array:
        """The τ at which `best_payoff` equals `payoff`; infinite if it is always above or below.

        The search walks away from zero until the surplus changes sign, and then finds its root.
        """

        def surplus(effect: Array, *problems: Array) -> Array:
            hurdle, sigma, given = named(problems, keys)
            return self.best_payoff(effect, sigma, **given) - hurdle

        shape, problems = flattened(np.asarray(payoff, dtype=float), sigma, keys)
        near = np.zeros(len(problems[0]))
        pays = surplus(near, *problems) > 0
        far = np.where(pays, -self.scale, self.scale)
        short = np.arange(len(near))
        for _ in range(_MOST_TRIPLINGS):
            beyond = surplus(far[short], *(each[short] for each in problems))
            if not len(short := short[(beyond > 0) == pays[short]]):
                break
            near[short] = far[short]
            far[short] *= 3
        bracket = np.minimum(near, far), np.maximum(near, far)
        tolerances = {"xatol": 1e-11 * self.scale, "xrtol": 1e-10}
        roots = find_root(surplus, bracket, args=tuple(problems), tolerances=tolerances).x
        roots[short] = np.inf * far[short]
        return roots.reshape(shape)

    def bayes_action(self, posterior: Nodes) -> Array:
        """Maximise the posterior expectation of G over the action itself."""
        plausible = posterior.mean[:, None] + posterior.sd[:, None] * _PLAUSIBLE
        keys = {name: mean[:, None] for name, mean in posterior.plug_in.items()}
        span = self.best_action(plausible, keys.pop(NOISE), **keys)
        return maximise(self.expectation(posterior), self.padded(span, 13), *self.bounds)

    def expectation(self, posterior: Nodes) -> Objective:
        """E[G] as a function of the action, for each dataset."""

        def objective(action: Array, datasets: Array) -> Array:
            part = posterior.take(datasets)
            keys = dict(part.quantities)
            sigma = keys.pop(NOISE)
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
    def padded(actions: Array, count: int) -> Array:
        """Evenly spaced candidates that cover each row of `actions`, with room to spare."""
        low = np.fmin.reduce(actions, axis=1)
        high = np.fmax.reduce(actions, axis=1)
        room = 0.1 * (high - low) + 1e-5 * np.abs(high) + 1e-14
        return np.linspace(low - room, high + room, count, axis=1)


def flattened(effect: Array, sigma: Array, keys: Quantities) -> tuple[tuple[int, ...], list[Array]]:
    """The shape of some problems, and then their effects, their sigmas and each key, as rows."""
    arrays = np.broadcast_arrays(effect, sigma, *keys.values())
    return arrays[0].shape, [each.reshape(-1) for each in arrays]


def named(problems: Sequence[Array], names: Collection[str]) -> tuple[Array, Array, Quantities]:
    """`flattened` problems, with the keys under their names again."""
    return problems[0], problems[1], dict(zip(names, problems[2:], strict=True))
