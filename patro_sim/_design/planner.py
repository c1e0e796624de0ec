"""What a test of a given size earns: test on n units of a population, and roll out to the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from patro_sim._datasets.sampling import Seeds
from patro_sim._design.gains import oracle_gain, tested_gain
from patro_sim._design.request import Sizing
from patro_sim._evaluation.solution import Solution
from patro_sim._experiments.base import Arms, has_own_assignment, resized
from patro_sim._jobs.one_study import solve_study
from patro_sim._payoffs.learned import ROLLOUT_COST
from patro_sim._regret.scores import ERROR_RATE
from patro_sim._scenario.schema import Cell
from patro_sim._study.existence import check_gain, check_regret
from patro_sim._study.study import Study

SMALL_TEST = 50  # units, under which the rounding of the arms changes the gain noticeably
_MODEST_TEST = 100  # units, for a study of which only the prior and the payoff are used
_WORTH_A_WARNING = 1e-3  # an integration error, as a share of the gain
# How many sizes a search usually solves, for the progress bar.
_USUAL_SIZES, _USUAL_SIZES_IF_QUICK = 6, 20


@dataclass(frozen=True)
class Outcome:
    """Of one size, by rule. A rule's expected gain is the oracle's less its regret."""

    oracle: float
    regret: dict[str, float]
    error: dict[str, float]  # of the regret: a standard error, if datasets were drawn
    error_rate: dict[str, float]
    cautions: list[str]

    def gain(self, rule: str) -> float:
        return self.oracle - self.regret[rule]


@dataclass(frozen=True)
class Planner:
    """Whole sizes are ints. A float stands for arms in the exact ratio, which is smooth in n."""

    cell: Cell
    sizing: Sizing
    report: Callable[[float], None]
    _known: dict[tuple[Arms, bool], Outcome] = field(default_factory=dict)

    @cached_property
    def quick(self) -> bool:
        """Whether a size takes a fraction of a second, and need not be whole."""
        return self.everyone.world.normal_likelihood and not self.drawn

    @property
    def drawn(self) -> bool:
        return not self.cell.summarised

    @property
    def most(self) -> int:
        """The largest test."""
        return self.sizing.population - (self.sizing.test_length is None)

    def rolled_out(self, n: Any) -> Any:
        """The units that get the decision after a test of n."""
        return self.sizing.population - n * (self.sizing.test_length is None)

    def arms(self, n: float) -> Arms:
        if isinstance(n, int) or self.cell.several:
            return self.cell.arms(round(n))
        gamma = self.cell.experiment.gamma
        return n / (1 + gamma), n * gamma / (1 + gamma)

    def assigned(self, n: float) -> Arms:
        """As `arms`, unless the experiment assigns its units in a way of its own."""
        arms, cell = self.arms(n), self.cell
        if not has_own_assignment(cell.experiment):
            return cell.totals(arms)
        sized = resized(cell.experiment, (arms[0], cell.variant_count * arms[1]))
        by_unit = np.asarray(sized.treated)
        treated = float((by_unit > 0).mean() * len(by_unit))
        return cell.segment_count * (len(by_unit) - treated), cell.segment_count * treated

    def whole_sizes(self, n: float, steps: range) -> list[int]:
        """The allowed sizes that lie these steps from ⌊n⌋."""
        return sorted({min(max(int(n) + step, self.sizing.least), self.most) for step in steps})

    def most_even(self, n: float) -> int:
        """The whole size near n whose arms are nearest their ratio."""
        if self.cell.several:  # every arm has whole units, so the sizes go in steps
            sizes = (round(sum(self.cell.totals(self.arms(x)))) for x in np.linspace(n, n / 2, 50))
            return next((size for size in sizes if size <= self.most), self.sizing.least)
        reach = 1 if n > SMALL_TEST or self.drawn else 0
        near = self.whole_sizes(n + 0.5, range(-reach, reach + 1))
        return min(near, key=lambda k: (abs(self.arms(k)[1] - self.arms(float(k))[1]), abs(k - n)))

    def _study(self, n: float, rollout_units: float) -> Study:
        payoff = self.cell.payoff.model_copy(update={"rollout_units": float(rollout_units)})
        return Study.of(replace(self.cell, payoff=payoff), self.arms(n))

    @cached_property
    def everyone(self) -> Study:
        """The same study, with the whole population to roll out to."""
        middle = float(np.sqrt(self.sizing.least * (self.sizing.population - 1)))
        n = (self.cell.experiment.n or _MODEST_TEST) if self.drawn else middle
        n = max(n, self.sizing.least) if self.cell.several else n
        study = self._study(n, self.sizing.population)
        check_regret(study)
        check_gain(study)
        return study

    @cached_property
    def perfect_information_gain(self) -> float:
        return oracle_gain(self.everyone)

    @cached_property
    def _gain_of_a_tested_unit(self) -> float:
        share = 1.0 if self.sizing.test_length is None else self.sizing.test_length
        return share * tested_gain(self.everyone)

    def outcome(self, n: float, afresh: bool = False) -> Outcome:
        """Drawn datasets have the same seeds at every size, and other seeds if drawn `afresh`."""
        key = self.arms(n), afresh and self.drawn
        if key not in self._known:
            self._known[key] = self._solve(n, afresh=key[1])
            usual = _USUAL_SIZES_IF_QUICK if self.quick else _USUAL_SIZES
            self.report(1 - np.exp(-len(self._known) / usual))
        return self._known[key]

    def _oracle(self, study: Study, n: float) -> float:
        """The gain of one who runs the test, and then learns the effect."""
        if study.problem.payoff.rollout_cost or ROLLOUT_COST in study.world.learned:
            rollout = oracle_gain(study)
        else:  # then the gain is in proportion to the units
            rollout = self.perfect_information_gain * self.rolled_out(n) / self.sizing.population
        test = self.assigned(n)[1] * self._gain_of_a_tested_unit - self.sizing.unit_cost * n
        return rollout + test

    def _solve(self, n: float, afresh: bool) -> Outcome:
        study = replace(self._study(n, self.rolled_out(n)), rough=not self.quick)
        seeds = Seeds(self.cell.simulation.seed, int(afresh))
        solution = solve_study(study, seeds, self.cell.simulation.datasets, final=afresh)
        figures = solution.regret, solution.error, solution.measures[:, ERROR_RATE]
        regret, error, error_rate = (
            dict(zip(solution.lineup.names, values, strict=True)) for values in figures
        )
        return Outcome(self._oracle(study, n), regret, error, error_rate, self._cautions(solution))

    def _cautions(self, solution: Solution) -> list[str]:
        found = [*solution.study.cautions(), *solution.lineup.cautions(), *solution.failed_checks]
        stake = np.maximum(self.perfect_information_gain, solution.regret)
        rough = solution.error > _WORTH_A_WARNING * stake
        if rough.any() and not solution.drawn:
            found.append(
                "The integrals are hard: the gain of "
                f"{', '.join(np.compress(rough, solution.lineup.names))} may be off by up to "
                f"{solution.error[rough].max():.2g}."
            )
        return found
