"""The priors that an archive does not rule out, as files for `hedge --rival`."""

import json

import xarray as xr

from patro_sim._archive.maximising import STRONG_EVIDENCE
from patro_sim._output.folders import Folder
from patro_sim._scenario.writing import to_toml

_HEADING = "# Written by patro-sim fit-prior --rivals."


def write_rivals(result: xr.Dataset, folder: Folder) -> list[str]:
    """Write a file for each family that is not ruled out, and return their paths, best first."""
    units = f" Units: {result['units'].item()}." if result["units"].item() else ""
    files: dict[str, str | bytes] = {}
    ruled_out = []
    for family in result["family"].values:
        fit = result.sel(family=family)
        name = f"{family.lower()}.toml"
        if fit["ruled_out"]:
            ruled_out.append(name)
            continue
        behind = float(fit["bic"] - result["bic"].min())
        comment = (
            f"{_HEADING}\n# Fitted to {int(result['rows']):,} experiments.{units}\n"
            f"# Its BIC is {behind:.2f} above the best; {STRONG_EVIDENCE:g} would rule it out.\n"
        )
        files[name] = comment + to_toml({"prior": json.loads(fit["prior"].item())})
    folder.write(files)
    folder.remove(*ruled_out)
    return [str(folder.path / name) for name in files]
