"""Priors fitted to an archive."""

import json
import math
from typing import Any

import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.common.tables import TextTable
from patro_sim._scenario.writing import key_lines

_MOST_ATOMS_SHOWN = 60
_UNITS = {
    "percent": ", with effects in percent",
    "log odds ratio": ", as log odds ratios",
    "log ratio": ", as log ratios",
}


def document(result: xr.Dataset) -> dict[str, Any]:
    keys = ["prior", "log_likelihood", "below_nonparametric", "parameters", "bic", "ruled_out"]
    fits = by(result, keys)
    return {
        **{name: result[name] for name in ("rows", "rows_left_out", "units", "best")},
        "warnings": warnings_of(result),
        "notes": result["notes"].item().splitlines(),
        "fits": {name: fit | {"prior": json.loads(fit["prior"])} for name, fit in fits.items()},
        "nonparametric": _nonparametric(result),
        "rivals": result["rivals"].values.tolist() if "rivals" in result else [],
    }


def _nonparametric(result: xr.Dataset) -> dict[str, Any] | None:
    if "nonparametric_prior" not in result:
        return None
    return {
        "prior": json.loads(result["nonparametric_prior"].item()),
        **{name: result[f"nonparametric_{name}"].item() for name in ("log_likelihood", "bound")},
    }


def screen(result: xr.Dataset) -> None:
    found = document(result)
    free = found["nonparametric"]
    rows = [
        [
            family,
            result["summary"].sel(family=family).item(),
            f"{fit['log_likelihood']:.3f}",
            f"{fit['below_nonparametric']:.2f}" if free else "",
            f"{fit['bic']:.2f}",
        ]
        for family, fit in found["fits"].items()
    ]
    units = _UNITS.get(result["units"].item(), "")
    say(f"{int(result['rows']):,} experiments{units}; a lower BIC is better.")
    table(TextTable(["Prior", "Fit", "Log likelihood", "Below nonparametric", "BIC"], rows, 2))
    if free:
        atoms = len(free["prior"]["w"])
        say(
            f"The nonparametric prior has {atoms:,} point mass{'es' * (atoms > 1)} and log "
            f"likelihood {free['log_likelihood']:.3f}. No prior beats that by more than "
            f"{max(math.ceil(1000 * free['bound']), 1) / 1000:g}."
        )
        if atoms <= _MOST_ATOMS_SHOWN:
            # Seven digits keep the sum of the weights within what a scenario accepts.
            say("To use it, make these the keys of the prior table:", *_keys(free["prior"], 7), "")
        else:
            say("--json prints it.", "")
    if found["rivals"]:
        say("Not ruled out, and written for hedge --rival:", *found["rivals"], "")
    say(*(f"Note: {text}" for text in found["notes"]))
    warn(found["warnings"])
    say("", "The best by BIC, to paste into a scenario:", "[prior]")
    say(*_keys(found["fits"][result["best"].item()]["prior"], 6))
    if result["summary"].values[0].endswith("= 0"):
        say("# The best spread is 0. A scenario needs more, so the least that was tried stands in.")


def _keys(prior: dict[str, Any], digits: int) -> list[str]:
    """As a scenario's `[prior]` takes them, to so many significant digits."""
    rounded = json.loads(
        json.dumps(prior), parse_float=lambda text: float(f"{float(text):.{digits}g}")
    )
    return key_lines(rounded, "prior", compact=True)
