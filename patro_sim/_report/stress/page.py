"""The page of a stress test."""

import json
from functools import partial

import xarray as xr

from patro_sim._report.common import rules, tables
from patro_sim._report.common.words import descriptions
from patro_sim._report.pages import Picture, Plot, fill
from patro_sim._report.stress import figures as stress_figures
from patro_sim._report.stress import words as stress_words
from patro_sim._results.dataset import label

_FIGURES = {
    "priors": (
        "The worst prior beside yours",
        "Shading is density. A stem is a point mass, as tall as it is likely.",
    ),
    "gaps": ("Every rule's gap", "Under the worst prior. It was chosen against the rule in red."),
    "parting": (
        "Where the rule and Bayes part ways",
        "Above, a line is drawn wherever each rolls out. Below, the shaded area is the gap.",
    ),
    "by_place": ("The gap by place", "With all the stray effects at one place."),
    "by_share": ("The gap by share", "With the stray effects at the worst place for your share."),
}
_AVERAGED = "Datasets with about the same estimate are averaged; a line means that most roll out."


def plots(result: xr.Dataset) -> dict[str, Plot]:
    found = {
        name: Plot(*texts, partial(getattr(stress_figures, name), result))
        for name, texts in _FIGURES.items()
        if "share" in result or not name.startswith("by_")
    }
    if result["data_averaged"]:
        parting = found["parting"]
        found["parting"] = parting._replace(caption=f"{parting.caption} {_AVERAGED}")
    return found


def stress_page(result: xr.Dataset, pictures: dict[str, Picture]) -> str:
    groups, scenario = rules.distinct(result), json.loads(result["scenario"].item())
    return fill(
        "stress.html",
        title=result.attrs["title"],
        verdict=stress_words.verdict(result),
        warnings=result["warnings"].item().splitlines(),
        reasons=stress_words.reasons(result),
        pictures=pictures,
        components=stress_words.components(result),
        comparison=tables.by_rule(result, groups),
        sameness=rules.sameness(groups),
        rules=descriptions(result, rules.listed(result), rules.parameter_texts(result)),
        scenario={name: label(scenario[name]) for name in ("experiment", "payoff", "simulation")},
    )
