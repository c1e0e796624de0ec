"""The last step of a run that has a report: full NUTS fits of a few datasets, and their checks."""

import json
from dataclasses import asdict

import xarray as xr

from patro_sim._checks.diagnostics import diagnose
from patro_sim._checks.fits import fit_examples
from patro_sim._errors import InputError
from patro_sim._experiments.user import UserModel


def add_examples(
    results: xr.Dataset, index: int, model: UserModel | None
) -> dict[str, xr.DataTree]:
    """Fit the examples of one cell, and enter their statuses in `results`. Returns the fits."""
    try:
        fits, failures = fit_examples(results.isel(cell=index), model), []
    except (InputError, RuntimeError) as error:
        fits, failures = {}, [f"The NUTS diagnostics could not be run: {error}"]
    checked = {name: diagnose(fit) for name, fit in fits.items()}
    failures += [
        f"{status.check} check failed on the {name} dataset: {status.detail}."
        for name, found in checked.items()
        for status in found
        if status.state == "fail"
    ]
    texts = results["warnings"].values.astype(object)
    texts[index] = "\n".join([*texts[index].splitlines(), *failures])
    results["warnings"] = "cell", texts
    as_data = {name: [asdict(status) for status in found] for name, found in checked.items()}
    results.attrs["diagnostics"] = json.dumps({"cell": index, "fits": as_data})
    return fits
