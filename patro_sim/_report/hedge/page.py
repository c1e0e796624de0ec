"""The page of a hedge."""

import json

import xarray as xr

from patro_sim._report.common.style import drawing, render
from patro_sim._report.common.words import descriptions
from patro_sim._report.hedge import figures, words
from patro_sim._report.pages import Picture, fill
from patro_sim._results.dataset import label


def hedge_page(result: xr.Dataset) -> str:
    with drawing():
        pictures = [
            Picture(
                "The hedged belief beside your prior",
                "Shading is density. A stem is a point mass, as tall as it is likely.",
                render(figures.beliefs(result)),
            ),
            Picture(
                "The gap in each world, before and after",
                "Each is the gap of a Bayes rule: that of your prior, and that of the belief.",
                render(figures.by_world(result)),
            ),
        ]
    scenario = json.loads(result.attrs["scenario"])
    shown = "experiment", "heterogeneity", "prior", "payoff"
    return fill(
        "hedge.html",
        title=result.attrs["title"],
        verdict=words.verdict(result),
        warnings=result["warnings"].item().splitlines(),
        reasons=words.reasons(result),
        pictures=pictures,
        belief=words.belief(result),
        comparison=words.by_rule(result),
        rules=descriptions(result, result["rule"].values),
        scenario={name: label(scenario[name]) for name in shown if name in scenario},
    )
