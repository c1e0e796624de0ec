"""A real experiment set into a scenario: what the data fill in, and where they contradict it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtr, ndtr

from patro_sim._errors import InputError, brief
from patro_sim._evaluation.study import Study
from patro_sim._experiments.normal import Summaries
from patro_sim._payoffs.problem import stand_in_sigma
from patro_sim._pilot.arms import Arms
from patro_sim._scenario.schema import Cell

_RARE = 1e-3


@dataclass(frozen=True)
class Observation:
    study: Study
    data: Summaries
    arms: Arms | None
    notes: list[str]

    @property
    def se(self) -> float:
        firm = self.study.firm
        return float(firm.se_at(firm.plug_in_variance(self.data))[0])

    def surprise(self) -> list[str]:
        """A warning if the prior all but rules the observed effect out."""
        difference, se = float(self.data.difference[0]), self.se
        cuts = [difference + k * se for k in (-8, -3, 0, 3, 8)]
        above = self.study.firm.prior.expect(
            lambda effect: ndtr((effect - difference) / se), cuts=cuts
        )
        if min(above, 1 - above) > _RARE / 2:
            return []
        return [
            f"The prior all but rules out an observed effect as extreme as {difference:.4g} "
            "(under 1 in 1,000), so it may pull the answer far from the data. Check the units, "
            "or use a prior with fatter tails."
        ]


def _with(cell: Cell, **keys: float) -> Cell:
    return replace(cell, experiment=cell.experiment.model_copy(update=keys))


def from_arms(cell: Cell, arms: Arms) -> Observation:
    notes, sizes = list(arms.notes), (len(arms.control), len(arms.treated))
    variances = [
        a.var(ddof=1) if len(a) > 1 and np.ptp(a) else 0.0 for a in (arms.control, arms.treated)
    ]
    if cell.heterogeneity:
        _need_spread("treated", sizes[1], variances[1], "heterogeneity needs its variance")
    if cell.experiment.sigma is None:
        # Under heterogeneity only the controls have sd sigma.
        used = 1 if cell.heterogeneity else 2
        for arm, size in zip(("control", "treated")[:used], sizes, strict=False):
            _need_spread(
                arm, size, sum(variances[:used]), "experiment.sigma must come from the data"
            )
        freedom = np.subtract(sizes[:used], 1)
        sigma = float(np.sqrt(freedom @ variances[:used] / freedom.sum()))
        cell = _with(cell, sigma=sigma)
        notes.append(
            f"The scenario has no sigma, so it is the {('control', 'pooled')[used - 1]} sd of the "
            f"data, {sigma:.6g}, treated as known."
            + (
                " With so few units that makes the posterior too narrow."
                if freedom.sum() < 30
                else ""
            )
        )
    if cell.experiment.n is None:
        notes.append(f"The scenario has no n, so it is the data's {sum(sizes):,} units.")
    elif abs(sum(sizes) / cell.experiment.n - 1) > 0.1:
        also = "" if cell.payoff.rollout_units else " The number of rollout units is still that n."
        notes.append(
            f"The data have {sum(sizes):,} units, not the scenario's "
            f"n = {cell.experiment.n:,}.{also}"
        )
    notes += _spread_warnings(cell, sizes, variances) + _ratio_warnings(cell, sizes)
    sample_variance = np.array([variances[1]]) if cell.heterogeneity else None
    data = Summaries(np.array([arms.difference]), sample_variance)
    return Observation(Study.of(cell, sizes), data, arms, notes)


def _need_spread(arm: str, size: int, variance: float, why: str) -> None:
    if size < 2:
        raise InputError(f"The {arm} arm has one unit, which shows no variance, but {why}.")
    if variance == 0:
        raise InputError(f"The outcome is constant within the {arm} arm, but {why}.")


def _spread_warnings(cell: Cell, sizes: tuple[int, int], variances: list[float]) -> list[str]:
    found, sigma = [], cell.experiment.sigma or 0.0
    for arm, size, variance in zip(("control", "treated"), sizes, variances, strict=True):
        ratio, below = np.sqrt(variance) / sigma, chdtr(size - 1, (size - 1) * variance / sigma**2)
        explained = arm == "treated" and cell.heterogeneity and ratio > 1
        if size > 1 and min(below, 1 - below) < _RARE and not 0.85 < ratio < 1.18 and not explained:
            remedy = ", or add [heterogeneity]" if arm == "treated" and ratio > 1 else ""
            found.append(
                f"The spread of the {arm} arm, sd {np.sqrt(variance):.4g}, is far from sigma = "
                f"{sigma:.4g}, so the posterior is too {'narrow' if ratio > 1 else 'wide'}. "
                f"Correct sigma{remedy}."
            )
    return found


def _ratio_warnings(cell: Cell, sizes: tuple[int, int]) -> list[str]:
    gamma, total = cell.experiment.gamma, sum(sizes)
    share, ratio = gamma / (1 + gamma), sizes[1] / sizes[0]
    score = abs(sizes[1] - total * share) / np.sqrt(total * share * (1 - share))
    if 2 * ndtr(-score) > _RARE and 0.4 < ratio / gamma < 2.5:
        return []
    return [
        f"The arm ratio is {ratio:.3g} treated per control, far from gamma = {gamma:g}. The data's "
        "arm sizes were used; if that ratio was not planned, check the randomization."
    ]


def from_estimate(cell: Cell, effect: float, se: float) -> Observation:
    if not abs(effect) < 1e30:
        raise InputError(f"effect: must be a finite number, not {brief(effect)}.")
    if not 1e-30 < se < 1e30:
        raise InputError(f"se: must be a finite number greater than 0, not {brief(se)}.")
    spec, notes = cell.experiment, []
    if cell.heterogeneity:
        cell.require("experiment.n", "experiment.sigma")
        sizes, sigma = spec.arms(spec.n or 0), spec.sigma or 0.0
        variance = sizes[1] * (se**2 - sigma**2 / sizes[0])
        if variance <= 0:
            raise InputError(
                f"se: {se:g} is below the {sigma / np.sqrt(sizes[0]):.4g} that the controls alone "
                "give, so it implies no treated variance. Give the unit-level data instead."
            )
        notes.append(
            f"The treated sample variance, {variance:.6g}, was inferred from se, n and sigma."
        )
        data = Summaries(np.array([float(effect)]), np.array([variance]))
        return Observation(Study.of(cell, sizes), data, None, notes)

    shares = np.array([1, spec.gamma]) / (1 + spec.gamma)
    per_unit = float((1 / shares).sum())  # se² = σ²·per_unit/n
    if spec.sigma is None and spec.n is not None:
        cell = _with(cell, sigma=float(se * np.sqrt(spec.n / per_unit)))
        notes.append(
            f"The scenario has no sigma, so it is {cell.experiment.sigma:.6g}, from se and n."
        )
    elif spec.sigma is None:
        if cell.payoff.rollout_units is None:
            raise InputError("payoff.rollout_units: missing; without data or n it has no default.")
        cell = _with(cell, sigma=stand_in_sigma(cell.payoff, se))
    implied = per_unit * ((cell.experiment.sigma or 0.0) / se) ** 2
    if spec.n is None and spec.sigma is not None:
        notes.append(f"The scenario has no n, so it is {implied:,.0f}, from se and sigma.")
    elif spec.n is not None and not 0.64 < implied / spec.n < 1.56:
        notes.append(
            f"se = {se:.4g} is far from the {se * np.sqrt(implied / spec.n):.4g} that the "
            "scenario's sigma and n give. The given se was used."
        )
    study = Study.of(cell, (implied * shares[0], implied * shares[1]))
    return Observation(study, Summaries(np.array([float(effect)])), None, notes)
