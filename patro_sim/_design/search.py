"""Each rule's best size: solve a ladder of sizes, interpolate, and solve again at the peaks."""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from patro_sim._design.planner import SMALL_TEST, Planner
from patro_sim._errors import InputError
from patro_sim._rules.calling import RuleError

_FEWEST_RUNGS = 5
_MOST_ROUNDS = 8
_REGRET_FLOOR = 0.03  # of the median, added before taking logs, since regret can die out
_CLEARLY = 3.0  # standard errors


@dataclass(frozen=True)
class _Steps:
    """Distances in log n. With regret falling as 1/n, a miss of x costs about x² of it."""

    ladder: float
    near_enough: float  # a size this near one that was solved is not solved too
    about_a_peak: tuple[float, ...] = (0.0,)
    interpolated: int = 5001  # sizes among which a peak is sought


_QUICK = _Steps(ladder=0.7, near_enough=0.03, about_a_peak=(0.0, -0.06, 0.06), interpolated=200_001)
_SLOW = _Steps(ladder=1.6, near_enough=0.02)
_DRAWN = _Steps(ladder=1.2, near_enough=0.15)  # Monte Carlo error hides smaller differences


@dataclass
class SizeSearch:
    planner: Planner
    sizes: list[float] = field(default_factory=list)  # those solved, ascending
    failures: dict[float, InputError] = field(default_factory=dict)

    @property
    def _steps(self) -> _Steps:
        return _DRAWN if self.planner.drawn else _QUICK if self.planner.quick else _SLOW

    def best_sizes(self) -> dict[str, int]:
        planner = self.planner
        ends = planner.sizing.least, planner.most
        rungs = int(np.log(ends[1] / ends[0]) / self._steps.ladder) + 1
        for n in np.geomspace(*ends, max(rungs, _FEWEST_RUNGS)).tolist():
            self._solve(n)
            if planner.drawn and self._past_every_peak():  # larger tests would only take longer
                break
        if len(self.sizes) < 2:
            raise next(iter(self.failures.values()))
        if planner.drawn:  # between close sizes, noise would decide the curve's slope
            return self._shared(self._peaks())
        for _ in range(_MOST_ROUNDS):
            peaks = self._peaks()
            solved = len(self.sizes)
            wanted = np.outer([*peaks.values()], np.exp(self._steps.about_a_peak))
            for n in np.clip(wanted, *ends).ravel().tolist():
                self._solve(n)
            if len(self.sizes) == solved:
                break
        return {rule: self._best_whole_size(rule, peak) for rule, peak in peaks.items()}

    def _solve(self, n: float) -> None:
        n = n if self.planner.quick else self.planner.most_even(n)
        distances = np.abs(np.log(np.divide([*self.sizes, *self.failures], n)))
        if distances.min(initial=np.inf) <= self._steps.near_enough:
            return
        try:
            self.planner.outcome(n)
            self.sizes = sorted([*self.sizes, n])
        except RuleError:
            raise
        except InputError as error:  # as where too few are left to pay for a rollout
            self.failures[n] = error

    def _rules(self) -> list[str]:
        """Those that were scored at every size."""
        first, *rest = map(self.planner.outcome, self.sizes)
        return [rule for rule in first.regret if all(rule in other.regret for other in rest)]

    def _past_every_peak(self) -> bool:
        """Whether each rule's gain has clearly fallen from its best."""
        if len(self.sizes) < 3:
            return False
        *earlier, last = map(self.planner.outcome, self.sizes)

        def fallen(rule: str) -> bool:
            best = max(earlier, key=lambda outcome: outcome.gain(rule))
            error = np.hypot(best.error[rule], last.error[rule])
            return last.gain(rule) < best.gain(rule) - _CLEARLY * error

        # The oracle's gain falls with n, and no rule's is above it.
        hopeless = last.oracle < max(outcome.gain("bayes") for outcome in earlier)
        return hopeless and all(map(fallen, self._rules()))

    def _peaks(self) -> dict[str, float]:
        """Each rule's best size, by interpolating the two parts of its gain.

        The oracle's is all but linear in n. Regret for each unit left is all but a power of n.
        """
        rolled_out, rules = self.planner.rolled_out, self._rules()
        sizes = np.array(self.sizes, dtype=float)
        outcomes = [self.planner.outcome(n) for n in self.sizes]
        dense = np.geomspace(sizes[0], sizes[-1], self._steps.interpolated)
        oracle = PchipInterpolator(sizes, [each.oracle for each in outcomes])(dense)

        regret = np.array([[each.regret[rule] for each in outcomes] for rule in rules])
        scaled = regret * sizes / rolled_out(sizes)  # constant, if it falls as 1/n
        floor = _REGRET_FLOOR * np.median(scaled, axis=1, keepdims=True)
        floor += 1e-6 * scaled.max(axis=1, keepdims=True) + 1e-300
        spline = CubicSpline(np.log(sizes), np.log(scaled + floor), axis=1)
        scaled = np.maximum(np.exp(spline(np.log(dense))) - floor, 0)
        gain = oracle - scaled * rolled_out(dense) / dense
        return dict(zip(rules, dense[gain.argmax(axis=1)].tolist(), strict=True))

    def _best_whole_size(self, rule: str, peak: float) -> int:
        planner = self.planner
        steps = range(-1, 3) if planner.quick else range(2 if peak < SMALL_TEST else 0)
        candidates = [*planner.whole_sizes(peak, steps), *self.sizes]
        whole = [n for n in candidates if isinstance(n, int) and n not in self.failures]
        scored = [n for n in whole if rule in planner.outcome(n).regret]
        return max((planner.outcome(n).gain(rule), n) for n in scored)[1]

    def _shared(self, peaks: dict[str, float]) -> dict[str, int]:
        """Rules whose peaks are near enough take one size, which is then solved only once."""
        chosen: dict[str, int] = {}
        for rule, peak in peaks.items():
            near = [n for n in chosen.values() if abs(np.log(n / peak)) <= self._steps.near_enough]
            chosen[rule] = near[0] if near else self.planner.most_even(peak)
        return chosen

    def cautions(self, best: float) -> list[str]:
        """Of a size that could not be solved, if none that was lies between it and the best."""
        for n, error in self.failures.items():
            if not any(min(n, best) * 1.1 < size < max(n, best) / 1.1 for size in self.sizes):
                return [
                    f"The best size may lie nearer {n:,.0f}, which could not be solved. {error}"
                ]
        return []
