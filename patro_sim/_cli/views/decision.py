"""The decision on one real experiment."""

from typing import Any

import numpy as np
import xarray as xr

from patro_sim._cli.views.documents import by, warnings_of, without_absent_quantiles
from patro_sim._cli.views.terminal import say, table, warn
from patro_sim._report import decision_words


def document(result: xr.Dataset) -> dict[str, Any]:
    counts = "n_control", "n_treated", "missing_control", "missing_treated"
    scalars = "effect", "se", "sigma", "rollout_units", "break_even", "status_quo_action"
    rules = by(result, "rule", ["rollout", "action", "expected_gain", "q_r", "q_o"])
    return {
        **{name: int(result[name]) if np.isfinite(result[name]) else None for name in counts},
        **{name: result[name] for name in scalars},
        "warnings": warnings_of(result),
        "posterior": {
            **{name: result[f"posterior_{name}"] for name in ("mean", "sd", "lower", "upper")},
            "prob_positive": result["prob_positive"],
        },
        "expected_loss": {name: result[f"expected_loss_{name}"] for name in ("rollout", "hold")},
        "rules": {rule: without_absent_quantiles(entry) for rule, entry in rules.items()},
    }


def screen(result: xr.Dataset) -> None:
    verdict, *reasons = decision_words.explain(result)
    say(verdict, style="bold")
    say(*reasons, "")
    table(decision_words.decisions(result))
    warn(result["warnings"].item().splitlines())
