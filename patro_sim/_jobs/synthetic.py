"""Unit-level datasets drawn from the PyMC model, as one long table."""

from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from pyarrow import csv

from patro_sim import _limits as limits
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._errors import InputError
from patro_sim._files import replacing
from patro_sim._numerics.arrays import Array
from patro_sim._results.dataset import Results
from patro_sim._scenario.schema import Cell, Scenario
from patro_sim._study.several import learning_in

_DEFAULT_DATASETS = 100


def draw_units(scenario: Scenario) -> Results:
    counts = [cell.simulation.datasets or _DEFAULT_DATASETS for cell in scenario.cells]
    rows = sum(
        count * (c.experiment.n or 0) for count, c in zip(counts, scenario.cells, strict=True)
    )
    if rows > limits.SIMULATED_ROWS:
        raise InputError(
            f"That makes {rows:,} rows, past the limit of {limits.SIMULATED_ROWS:,}. "
            "Lower simulation.datasets or experiment.n."
        )
    pieces = [_draw(index, cell, counts[index]) for index, cell in enumerate(scenario.cells)]
    names = [name for name in dict.fromkeys(chain(*pieces)) if name != "cell" or len(pieces) > 1]
    columns = {
        name: ("row", np.concatenate([p.get(name, np.nan * p["true_effect"]) for p in pieces]))
        for name in names
    }
    return Results(columns, attrs={"title": scenario.title, "headline": " ".join(names)})


def _draw(index: int, cell: Cell, count: int) -> dict[str, Array]:
    experiment = learning_in(cell).model
    rng = Seeds(cell.simulation.seed, index).rng(Stream.SAMPLE)
    truth = experiment.draw_truth(rng, count)
    drawn = experiment.draw_units(rng, truth)
    outcomes = drawn if isinstance(drawn, dict) else {"outcome": drawn}
    treated, effects = np.asarray(experiment.treated), experiment.effects
    shape = count * effects.segments, len(treated)  # a row for each segment of each dataset
    dataset, segment = np.divmod(np.arange(shape[0], dtype=np.int32)[:, None], effects.segments)
    effect = truth.effect.reshape(shape[0], -1)
    columns: dict[str, ArrayLike] = {
        "cell": np.int32(index),
        "dataset": dataset,
        **({"segment": segment} if cell.segments else {}),
        "unit": np.arange(shape[1], dtype=np.int32) + np.int32(shape[1]) * segment,
        **_treatment(treated),
        **outcomes,
        "true_effect": np.pad(effect, ((0, 0), (1, 0)))[:, treated]
        if effects.variants > 1
        else effect,
    }
    for name, values in truth.parameters.items():
        columns[f"true_{name}"] = np.reshape(values, (-1, 1))
    return {name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()}


def _treatment(treated: Array) -> dict[str, Array]:
    """A column, or one for each period, as outcomes have. A dose keeps its fraction."""
    if np.array_equal(treated, treated.astype(np.int8)):
        treated = treated.astype(np.int8)
    if treated.size == len(treated):
        return {"treatment": treated.ravel()}
    periods = np.ndindex(treated.shape[1:])
    return {"_".join(map(str, ["treatment", *at])): treated[:, *at] for at in periods}


def write_csv(path: Path, units: Results) -> None:
    table = pa.table({name: units[name].values for name in units.data_vars})
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(",".join(table.column_names).encode() + b"\n")
        csv.write_csv(table, file, csv.WriteOptions(include_header=False))
