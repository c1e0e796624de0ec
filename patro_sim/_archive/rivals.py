"""The priors that an archive does not rule out, as files for `hedge --rival`."""

import json
from pathlib import Path

import xarray as xr

from patro_sim._archive.maximising import STRONG_EVIDENCE
from patro_sim._files import write
from patro_sim._scenario.writing import to_toml

_HEADING = "# Written by patro-sim fit-prior --rivals."


def write_rivals(result: xr.Dataset, folder: Path) -> list[str]:
    """Write a file for each family that is not ruled out, and return their paths, best first."""
    units = f" Units: {result['units'].item()}." if result["units"].item() else ""
    written = []
    for family in result["family"].values:
        fit = result.sel(family=family)
        path = folder / f"{family.lower()}.toml"
        if fit["ruled_out"]:
            # An earlier fit's file would pass for a rival of this one.
            if path.is_file() and path.read_bytes().startswith(_HEADING.encode()):
                path.unlink()
            continue
        behind = float(fit["bic"] - result["bic"].min())
        comment = (
            f"{_HEADING}\n# Fitted to {int(result['rows']):,} experiments.{units}\n"
            f"# Its BIC is {behind:.2f} above the best; {STRONG_EVIDENCE:g} would rule it out.\n"
        )
        write(path, comment + to_toml({"prior": json.loads(fit["prior"].item())}))
        written.append(str(path))
    return written
