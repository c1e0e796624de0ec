"""Priors fitted to an archive."""

import json
from typing import Any

import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report.tables import TextTable


def document(result: xr.Dataset) -> dict[str, Any]:
    fits = by(result, "family", ["prior", "log_likelihood", "parameters", "bic"])
    return {
        **{name: result[name] for name in ("rows", "rows_left_out", "best")},
        "warnings": warnings_of(result),
        "fits": {name: fit | {"prior": json.loads(fit["prior"])} for name, fit in fits.items()},
    }


def screen(result: xr.Dataset) -> None:
    rows = [
        [str(f), f"{fit['log_likelihood']:.3f}", f"{fit['parameters']:d}", f"{fit['bic']:.2f}"]
        for f, fit in result[["log_likelihood", "parameters", "bic"]]
        .to_dataframe()
        .to_dict("index")
        .items()
    ]
    say(f"{int(result['rows']):,} experiments; a lower BIC is better.")
    table(TextTable(["Prior", "Log likelihood", "Parameters", "BIC"], rows))
    warn(result["warnings"].item().splitlines())
    best = json.loads(result["prior"].values[0])
    say("", "[prior]", *(f"{key} = {_toml(value)}" for key, value in best.items()))


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(float(f"{value:.6g}") if isinstance(value, float) else value)
