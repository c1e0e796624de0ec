"""The last step of a run that has a report: full NUTS fits of a few datasets, and their checks."""

import json
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import xarray as xr

from patro_sim._checks.agreement import NO_VERDICT
from patro_sim._checks.diagnostics import SAMPLER_CHECKS, diagnose
from patro_sim._checks.fits import MOST_UNITS, fit_dataset
from patro_sim._checks.status import Status
from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._engines.batched.escalation import Batched
from patro_sim._errors import Failure
from patro_sim._jobs.executors import guarded
from patro_sim._jobs.jobs import Job
from patro_sim._models.several.base import Several
from patro_sim._numerics.arrays import Array
from patro_sim._study.study import Study

_CANDIDATES = 200

type _Example = tuple[str, Array, Array | None]
"""A name, a batch of one dataset, and its units."""


def add_examples(results: xr.Dataset, job: Job) -> dict[str, xr.DataTree]:
    """Fit the examples of one cell, and enter their statuses in `results`. Returns the fits."""
    found = guarded(_fit_and_check, results.isel(cell=job.index), job)
    if isinstance(found, Failure):
        fits, checked, said = {}, {}, [f"The NUTS diagnostics could not be run: {found.cause}"]
    else:
        fits, checked = found
        said = [text for name, each in checked.items() for text in _cautions(name, each)]
    texts = results["warnings"].values.astype(object)
    texts[job.index] = "\n".join([*texts[job.index].splitlines(), *said])
    results["warnings"] = "cell", texts
    as_data = {name: [asdict(status) for status in each] for name, each in checked.items()}
    results.attrs["diagnostics"] = json.dumps({"cell": job.index, "fits": as_data})
    return fits


def _cautions(name: str, found: list[Status]) -> list[str]:
    """One for the sampler, however many of its checks it missed, if that mattered."""
    weak = any(status.detail == NO_VERDICT["NUTS unreliable"] for status in found)
    missed = [s for s in found if s.check in SAMPLER_CHECKS and s.state != "pass"]
    told = [s for s in missed[:1] if s.state == "fail" or weak]
    told += [s for s in found if s.state == "fail" and s not in missed]
    return [f"{s.check} check failed on the {name} dataset: {s.detail}." for s in told]


def _fit_and_check(
    cell: xr.Dataset, job: Job
) -> tuple[dict[str, xr.DataTree], dict[str, list[Status]]]:
    study, engine = Study.of(job.cell, model=job.model), cell["engine"].item()
    rng = Seeds(job.cell.simulation.seed, job.index).rng(Stream.DIAGNOSTICS)
    fits, checked = {}, {}
    for name, data, outcomes in _examples(study, float(cell["break_even"]), rng):
        if (fit := fit_dataset(study.firm, data, outcomes, rng, engine)) is not None:
            # Under a wrong belief or analysis the data are meant not to fit the model.
            unusual = name == "extreme" or not study.believes_truth
            fits[name], checked[name] = fit, diagnose(fit, unusual, relied_on=engine == "nuts")
    return fits, checked


def choose(values: Array, threshold: float) -> dict[str, int]:
    """Three datasets that differ. The typical one is at the quartile away from the threshold."""
    order, median = np.argsort(values), np.median(values)
    chosen = {"typical": int(order[len(values) * (1 if threshold > median else 3) // 4])}
    chosen["borderline"] = int(np.abs(values - threshold).argmin())
    distance = np.abs(values - values[chosen["borderline"]])
    # A threshold past all the data makes one end borderline, which leaves the other.
    ends = sorted(order[[0, -1]], key=lambda k: min(abs(values[k] - median), 2 * distance[k]))
    return chosen | {"extreme": int(ends[-1])}


def _examples(study: Study, break_even: float, rng: np.random.Generator) -> Iterator[_Example]:
    """Chosen by their posterior means, since a user's model may have no classical estimate."""
    world, engine = study.world, study.firm_engine
    if isinstance(world, Several):  # one will do, since its effects differ and each fit compiles
        yield "typical", world.draw_data(rng, world.draw_truth(rng, 1)), None
        return
    truth = world.draw_truth(rng, _CANDIDATES)
    if study.analysis:
        data, units = study.for_firm(study.draw(rng, truth)[0]), None
    elif world.units <= MOST_UNITS:
        data, units = world.draw_with_units(rng, truth)
    else:
        data, units = world.draw_data(rng, truth), None
    if isinstance(engine, Batched):
        effects = engine.methods[0].attempt(data, rng)[0].nodes.mean
    elif engine.name == "nuts":  # too slow for so many
        effects = truth.effect
    else:
        effects = engine.fit(data, rng).nodes.mean
    for name, k in choose(effects, break_even).items():
        yield name, data[k : k + 1], None if units is None else units[k]
