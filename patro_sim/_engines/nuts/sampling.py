"""NUTS through nutpie: each model is compiled once, and datasets are swapped into it.

nutpie and ArviZ are imported late: they take as long as PyMC, and most commands fit nothing.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa

from patro_sim._compiling import compiler_settings, first_line
from patro_sim._errors import InputError
from patro_sim._models.base import Conditioned, stored_name
from patro_sim._numerics.arrays import Array
from patro_sim._progress.steps import step

CHAINS = 4
DRAWS = 1000
# The thresholds of Vehtari and others (2021), for four chains.
MOST_R_HAT = 1.01
LEAST_ESS = 400
_USUAL: dict[str, Any] = {"draws": DRAWS, "tune": 400, "target_accept": 0.85}
CAREFUL: dict[str, Any] = {"target_accept": 0.97, "tune": 1000}  # for a hard posterior

# Sizes of a point for which a low-rank mass matrix pays. With 200 it takes seconds to adapt.
LOW_RANK_SIZES = range(10, 100)
_JUDGED_ENTRIES = 6  # of each vector, in a brief account of convergence
_ROUNDING = 1e-13  # the relative range of the draws of a constant

_compiled: dict[tuple[Hashable, bool], tuple[Any, list[str]]] = {}


@dataclass(frozen=True)
class Convergence:
    """The worst convergence figures over the variables of a fit."""

    r_hat: float = 1.0
    ess: float = np.inf
    divergences: int = 0
    steps: int = 0  # leapfrog steps after warm-up, each an evaluation of the gradient

    @classmethod
    def of(cls, draws: dict[str, Array], divergences: int) -> "Convergence":
        """`draws` are by chain and draw. If nothing at all varies, the sampler is stuck."""
        from arviz_stats.base import array_stats

        moving = np.concatenate([values[:, :, varies(values)] for values in draws.values()], axis=2)
        if not moving.size:
            return cls(np.nan, np.nan, divergences)
        with np.errstate(all="ignore"):
            r_hat = array_stats.rhat(moving, chain_axis=0, draw_axis=1)
            ess = array_stats.ess(moving, chain_axis=0, draw_axis=1)
        return cls(float(np.max(r_hat)), float(np.min(ess)), divergences)

    def __or__(self, other: "Convergence") -> "Convergence":
        return Convergence(
            float(np.maximum(self.r_hat, other.r_hat)),
            float(np.minimum(self.ess, other.ess)),
            self.divergences + other.divergences,
            self.steps + other.steps,
        )

    @property
    def good(self) -> bool:
        return self.r_hat <= MOST_R_HAT and self.ess >= LEAST_ESS and not self.divergences

    def describe(self) -> str:
        return f"R-hat {self.r_hat:.3f}, bulk ESS {self.ess:.0f}, {self.divergences} divergences"


def varies(draws: Array) -> Array:
    """For each entry of a variable. Some are constant by design, as in a correlation matrix."""
    return ~(np.ptp(draws, axis=(0, 1)) <= _ROUNDING * np.abs(draws).max(axis=(0, 1)))


def compile_model(model: Any, many: bool = True) -> Any:
    """For `many` fits it pays to compile all the way, which takes seconds in every process."""
    import nutpie

    from patro_sim._engines.nuts.callbacks import CallbackModel

    try:
        with compiler_settings():
            return nutpie.compile_pymc_model(model) if many else CallbackModel(model)
    except Exception as error:
        raise InputError(f"NUTS cannot sample this model ({first_line(error)}).") from error


def _compiled_for(conditioned: Conditioned, many: bool) -> tuple[Any, list[str]]:
    """The compiled model, and the names of its parameters."""
    key = conditioned.structure, many
    if key not in _compiled:
        model = conditioned.model()
        _compiled[key] = compile_model(model, many), [value.name for value in model.free_RVs]
    return _compiled[key]


def _with_dataset(conditioned: Conditioned, many: bool, chain_length: int) -> Any:
    """The compiled model for this structure, holding this dataset."""
    model, _ = _compiled_for(conditioned, many)
    start = conditioned.starting_point
    if not many:
        return model.holding(conditioned.values, chain_length, start)
    used = {variable.name for variable in model.shared_var_keys}
    model = model.with_data(**{k: value for k, value in conditioned.values.items() if k in used})
    return replace(model, initial_point_func=start) if start else model


def _chains(
    conditioned: Conditioned, rng: np.random.Generator, many: bool, **settings: Any
) -> list[Any]:
    """Each chain's trace, from a call of its own.

    When one of several chains fails, nutpie raises and leaves the rest running in a thread that
    cannot be joined. That thread crashes Python if it calls back while Python is exiting.
    """
    import nutpie

    settings = _USUAL | settings
    with step("compiling the model for NUTS", usual_seconds=15):
        model = _with_dataset(conditioned, many, settings["tune"] + settings["draws"])
    if model.n_dim in LOW_RANK_SIZES:  # tied values take several times the steps without it
        settings = {"adaptation": "low_rank"} | settings
    first_seed = int(rng.integers(1, 2**62))
    traces = []
    with step("fitting a dataset by NUTS", usual_seconds=10) as fitting:
        for chain in range(CHAINS):
            # A blocking call would swallow Ctrl-C and hand back a short chain as if it were whole.
            running = nutpie.sample(
                model,
                chains=1,
                cores=1,
                seed=first_seed + chain,
                save_warmup=False,
                progress_bar=False,
                blocking=False,
                **settings,
            )
            try:
                traces.append(running.wait())
            except KeyboardInterrupt:
                running.cancel()
                raise
            fitting.advance(len(traces) / CHAINS)
    return traces


def sample(conditioned: Conditioned, rng: np.random.Generator, **settings: Any) -> Any:
    """A DataTree of `posterior` and `sample_stats`, with each variable under its `stored_name`."""
    import xarray as xr

    fits = _chains(conditioned, rng, many=False, **settings)
    groups = {
        group: xr.concat([fit[group].dataset for fit in fits], "chain")
        for group in ("posterior", "sample_stats")
    }
    chains = {"chain": np.arange(CHAINS)}
    return xr.DataTree.from_dict(
        {name: each.assign_coords(chains) for name, each in groups.items()}
    )


def sample_with_retry(conditioned: Conditioned, rng: np.random.Generator, **settings: Any) -> Any:
    """As `sample`; and once more, with smaller steps, if any draw diverged."""
    fit = sample(conditioned, rng, **settings)
    if fit["sample_stats"]["diverging"].any():
        fit = sample(conditioned, rng, **CAREFUL | settings)
    return fit


def sample_arrays(
    conditioned: Conditioned,
    rng: np.random.Generator,
    names: list[str],
    many: bool,
    brief: bool = False,
    **settings: Any,
) -> tuple[dict[str, Array], Convergence]:
    """Draws of `names`, and how all parameters converged, without the cost of a DataTree.

    A `brief` account has the R-hat of a few entries of each vector, and the ESS of `names` alone.
    """
    draws, statistics = [], []
    length = settings.get("draws", DRAWS)
    for trace in _chains(conditioned, rng, many, return_raw_trace=True, **settings):
        own_draws, own_statistics = trace.get_arrow_trace()
        draws += own_draws
        statistics += own_statistics

    def column(chains: list[Any], name: str) -> Array:
        kept = [pa.chunked_array(chain.column(name)).to_numpy()[-length:] for chain in chains]
        return np.array([np.stack(part) if part.dtype == object else part for part in kept])

    _, parameters = _compiled_for(conditioned, many)
    in_trace = {name: name if many else stored_name(name) for name in {*names, *parameters}}
    values = {name: column(draws, in_trace[name]).astype(float) for name in in_trace}
    judged = {name: _some_entries(values[name]) if brief else values[name] for name in parameters}
    divergences = int(column(statistics, "diverging").sum())
    convergence = Convergence.of(judged, divergences)
    if brief:
        own = Convergence.of({name: values[name] for name in names}, divergences)
        convergence = replace(convergence, ess=own.ess)
    return values, replace(convergence, steps=int(column(statistics, "n_steps").sum()))


def _some_entries(draws: Array) -> Array:
    flat = draws.reshape(*draws.shape[:2], -1)
    return flat[:, :, :: ceil(flat.shape[2] / _JUDGED_ENTRIES)]
