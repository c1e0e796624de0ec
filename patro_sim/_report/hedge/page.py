"""The page of a hedge."""

import json
from functools import partial

import xarray as xr

from patro_sim._report.common.words import descriptions
from patro_sim._report.hedge import figures, words
from patro_sim._report.pages import Picture, Plot, fill
from patro_sim._results.dataset import label


def plots(result: xr.Dataset) -> dict[str, Plot]:
    return {
        "beliefs": Plot(
            "The hedged belief beside your prior",
            "Shading is density. A stem is a point mass, as tall as it is likely.",
            partial(figures.beliefs, result),
        ),
        "by_world": Plot(
            "The gap in each world, before and after",
            "Each is the gap of a Bayes rule: that of your prior, and that of the belief.",
            partial(figures.by_world, result),
        ),
    }


def hedge_page(result: xr.Dataset, pictures: dict[str, Picture]) -> str:
    scenario = json.loads(result.attrs["scenario"])
    shown = "experiment", "heterogeneity", "prior", "payoff"
    return fill(
        "hedge.html",
        title=result.attrs["title"],
        verdict=words.verdict(result),
        warnings=result["warnings"].item().splitlines(),
        reasons=words.reasons(result),
        pictures=list(pictures.values()),
        belief=words.belief(result),
        comparison=words.by_rule(result),
        rules=descriptions(result, result["rule"].values),
        scenario={name: label(scenario[name]) for name in shown if name in scenario},
    )
