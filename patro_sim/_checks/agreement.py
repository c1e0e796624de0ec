"""Whether an engine's posterior is the one that NUTS samples; and if not, which is at fault."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from patro_sim._checks.calibration import FALSE_ALARM_RATE
from patro_sim._numerics.arrays import Array
from patro_sim._posteriors.base import Posterior

type Finding = Literal["agrees", "differs", "separate modes", "NUTS unreliable"]

MIXED_R_HAT = 1.05  # past this, the chains together are no sample of the posterior
MOST_DIVERGENT = 0.01  # share of the draws, past which NUTS is too biased to check anything
_NO_MASS = 1e-3  # the engine's probability of a chain's range, under which it lacks that mode
ALL_MASS = 0.95  # and over which the chain has covered the whole posterior
_SETTLED_ESS = 50  # of one chain, for it to have sampled the mode that it is in
_AS_HIGH = 2.0  # in mean log density, for a chain's mode to rival the best one
_EVEN_POINTS = 81  # of the grid for an engine's distribution function
_POINTS_A_CHAIN = 41  # and at each chain's quantiles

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
    by_chain = np.quantile(draws, np.linspace(0, 1, _POINTS_A_CHAIN), axis=1)
    grid = np.union1d(np.linspace(draws.min(), draws.max(), _EVEN_POINTS), by_chain)
    cdf = np.concatenate([posterior.cdf(place) for place in grid[:, None]])
    ess = float(posterior.effective_draws[0])
    return xr.DataArray(cdf, {"effect": grid}, attrs={"ess": ess} if ess < np.inf else {})


def distribution_functions(posterior: Posterior, draws: Array, dim: str) -> xr.Dataset:
    """Likewise for each of several effects, which lie along `dim` and the last axis of `draws`."""
    even = np.linspace(draws.min(axis=(0, 1)), draws.max(axis=(0, 1)), _EVEN_POINTS)
    by_chain = np.quantile(draws, np.linspace(0, 1, _POINTS_A_CHAIN), axis=1)
    grid = np.sort(np.vstack([even, *by_chain]), axis=0)
    cdf = np.array([posterior.cdf(places) for places in grid])
    variables = {"place": (("point", dim), grid), "cdf": (("point", dim), cdf)}
    return xr.Dataset(variables | {"ess": (dim, posterior.effective_draws)})


def _kolmogorov(draws: Array, grid: Array, cdf: Array, other_ess: float) -> tuple[float, float]:
    """The largest distance between the draws' ECDF and `cdf`, and how large chance allows it.

    That is the Dvoretzky-Kiefer-Wolfowitz bound at level a, √(log(2/a) · (1/m + 1/n) / 2), for
    effective numbers of draws m and n. The chains' is capped, since it is itself an estimate.
    """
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

    ess = cdf.attrs.get("ess", np.inf)
    distance, allowed = _kolmogorov(draws, cdf["effect"].values, cdf.values, ess)
    mixed = not array_stats.rhat(draws, chain_axis=0, draw_axis=1) > MIXED_R_HAT
    if mixed and distance < allowed:
        return Agreement("agrees", distance, allowed)
    a_chain_never_moved = not np.ptp(draws, axis=1).all()
    if divergences > MOST_DIVERGENT * draws.size or a_chain_never_moved:
        return Agreement("NUTS unreliable", distance, allowed)

    each_matches, least_mass = _chain_by_chain(draws, log_density, cdf)
    ess_of_each = array_stats.ess(draws[:, None], chain_axis=1, draw_axis=2)
    settled = np.median(ess_of_each) > _SETTLED_ESS
    if settled and each_matches and least_mass < ALL_MASS:
        return Agreement("separate modes", distance, allowed)
    if mixed or (settled and not each_matches):
        return Agreement("differs", distance, allowed)
    return Agreement("NUTS unreliable", distance, allowed)


def _chain_by_chain(draws: Array, log_density: Array, cdf: xr.DataArray) -> tuple[bool, float]:
    """Whether each chain matches the engine in its own range, and the least mass of those ranges.

    A chain in a mode that the engine lacks matches only if that mode is too low to matter.
    """
    grid = cdf["effect"].values
    ess = cdf.attrs.get("ess", np.inf)
    heights = log_density.mean(axis=1)
    matches, masses = [], []
    for chain, height in zip(draws, heights, strict=True):
        low, high = np.interp([chain.min(), chain.max()], grid, cdf.values)
        mass = high - low
        masses.append(mass)
        if mass < _NO_MASS:
            matches.append(height < heights.max() - _AS_HIGH)
        else:
            within = np.clip((cdf.values - low) / mass, 0, 1)
            distance, allowed = _kolmogorov(chain[None], grid, within, ess * mass)
            matches.append(distance < allowed)
    return all(matches), min(masses)
