"""Whether an engine's posterior is the one that NUTS samples; and if not, which is at fault."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from patro_sim._checks.calibration import FALSE_ALARM_RATE
from patro_sim._engines.base import Posterior
from patro_sim._numerics.arrays import Array

type Finding = Literal["agrees", "differs", "separate modes", "NUTS unreliable"]

MIXED_R_HAT = 1.05
MOST_DIVERGENT = 0.01  # share of the draws, past which NUTS is biased enough to be no witness
_NO_MASS = 1e-3
_SETTLED_ESS = 50  # of one chain, for it to have sampled the mode that it is in
_AS_HIGH = 2.0  # in mean log density, for a chain's mode to rival the best one

NO_VERDICT: dict[str, str] = {
    "separate modes": "NUTS did not mix between the posterior's modes, so it cannot weigh them; "
    "within each mode that it sampled, the engine agrees with it",
    "NUTS unreliable": "NUTS diverged or did not converge, so it cannot judge the engine",
}


@dataclass(frozen=True)
class Agreement:
    finding: Finding
    distance: float  # between the distribution functions
    allowed: float  # by Monte Carlo error


def distribution_function(posterior: Posterior, draws: Array) -> xr.DataArray:
    """One dataset's, on a grid that resolves each chain of `draws`, however narrow its mode."""
    by_chain = np.quantile(draws, np.linspace(0, 1, 41), axis=1)
    grid = np.union1d(np.linspace(draws.min(), draws.max(), 81), by_chain)
    cdf = np.concatenate([posterior.cdf(place) for place in grid[:, None]])
    ess = float(posterior.effective_draws[0])
    return xr.DataArray(cdf, {"effect": grid}, attrs={"ess": ess} if ess < np.inf else {})


def _kolmogorov(draws: Array, grid: Array, cdf: Array, other_ess: float) -> tuple[float, float]:
    """The distance, and its Dvoretzky-Kiefer-Wolfowitz bound on the effective numbers of draws."""
    from arviz_stats.base import array_stats  # slow to import, and most runs fit nothing

    sampled = np.searchsorted(np.sort(draws, axis=None), grid, side="right") / draws.size
    ess = np.fmin(array_stats.ess(draws, chain_axis=0, draw_axis=1), draws.size / 2)
    bound = np.sqrt(np.log(2 / FALSE_ALARM_RATE) * (1 / ess + 1 / other_ess) / 2)
    return float(np.abs(sampled - cdf).max()), float(bound)


def agreement(draws: Array, log_density: Array, divergences: int, cdf: xr.DataArray) -> Agreement:
    """`draws` of the effect and their `log_density` are by chain and draw.

    A chain that never leaves its mode cannot weigh it. It still shows that mode's shape, and
    that the mode is there, so each chain is also set against the engine within its own range.
    """
    from arviz_stats.base import array_stats

    grid, values, ess = np.asarray(cdf["effect"]), np.asarray(cdf), cdf.attrs.get("ess", np.inf)
    distance, allowed = _kolmogorov(draws, grid, values, ess)
    mixed = not array_stats.rhat(draws, chain_axis=0, draw_axis=1) > MIXED_R_HAT
    if mixed and distance < allowed:
        return Agreement("agrees", distance, allowed)
    if divergences > MOST_DIVERGENT * draws.size:
        return Agreement("NUTS unreliable", distance, allowed)

    heights, masses, sound = log_density.mean(axis=1), [], True
    for chain, height in zip(draws, heights, strict=True):
        if not np.ptp(chain):
            return Agreement("NUTS unreliable", distance, allowed)
        low, high = np.interp([chain.min(), chain.max()], grid, values)
        masses.append(mass := high - low)
        if mass < _NO_MASS:
            sound &= height < heights.max() - _AS_HIGH
        else:
            within = np.clip((values - low) / mass, 0, 1)
            sound &= np.less(*_kolmogorov(chain[None], grid, within, ess * mass))
    settled = np.median(array_stats.ess(draws[:, None], chain_axis=1, draw_axis=2)) > _SETTLED_ESS
    if sound and settled and min(masses) < 0.95:
        return Agreement("separate modes", distance, allowed)
    return Agreement(
        "differs" if mixed or (settled and not sound) else "NUTS unreliable", distance, allowed
    )
