"""NUTS through nutpie: each model is compiled once, and datasets are swapped into it.

nutpie and ArviZ are imported late: they take as long as PyMC, and most commands fit nothing.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from patro_sim._compiling import compiler_settings, first_line
from patro_sim._errors import InputError
from patro_sim._experiments.joint import Conditioned
from patro_sim._numerics.arrays import Array

CHAINS = 4
DRAWS = 1000
# The thresholds of Vehtari and others (2021), for four chains.
MOST_R_HAT = 1.01
LEAST_ESS = 400
_USUAL: dict[str, Any] = {"draws": DRAWS, "tune": 400, "target_accept": 0.85}
CAREFUL: dict[str, Any] = {"target_accept": 0.97, "tune": 1000}  # for a hard posterior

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
        """`draws` are by chain and draw. A variable that never moves must not be among them."""
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            axes = {"chain_axis": 0, "draw_axis": 1}
            r_hat = [np.max(array_stats.rhat(values, **axes)) for values in draws.values()]
            ess = [np.min(array_stats.ess(values, **axes)) for values in draws.values()]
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


def sample(
    conditioned: Conditioned, rng: np.random.Generator, many: bool = False, **settings: Any
) -> Any:
    """Run the chains on one core. The result is a DataTree unless `settings` ask otherwise."""
    import nutpie

    settings = _USUAL | settings
    model = _with_dataset(conditioned, many, settings["tune"] + settings["draws"])
    # A blocking call would swallow Ctrl-C and hand back short chains as if they were whole.
    running = nutpie.sample(
        model,
        chains=CHAINS,
        cores=1,
        seed=int(rng.integers(1, 2**62)),
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **settings,
    )
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def sample_arrays(
    conditioned: Conditioned,
    rng: np.random.Generator,
    names: list[str],
    many: bool,
    **settings: Any,
) -> tuple[dict[str, Array], Convergence]:
    """Draws of `names`, and how all parameters converged, without the cost of a DataTree."""
    trace = sample(conditioned, rng, many, return_raw_trace=True, **settings)
    draws, statistics = trace.get_arrow_trace()

    def column(chains: list[Any], name: str) -> Array:
        kept = [pa.chunked_array(chain.column(name)).to_numpy()[-DRAWS:] for chain in chains]
        return np.array([np.stack(part) if part.dtype == object else part for part in kept])

    _, parameters = _compiled_for(conditioned, many)
    values = {name: column(draws, name).astype(float) for name in {*names, *parameters}}
    convergence = Convergence.of(
        {name: values[name] for name in parameters},
        divergences=int(column(statistics, "diverging").sum()),
    )
    return values, replace(convergence, steps=int(column(statistics, "n_steps").sum()))
