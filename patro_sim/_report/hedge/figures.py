"""Figures of a hedge."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from patro_sim._report.common import digits, marks, style
from patro_sim._report.common.style import canvas, legend
from patro_sim._report.stress.figures import frame_gaps, gap_axis, side_by_side

_LOOKS = {"unhedged_gap": ("unhedged", style.BLUE), "hedged_gap": ("hedged", style.GREEN)}
_BOUND: dict[str, Any] = {"color": "black", "ls": ":", "label": "least possible worst gap"}
_LONGEST_BAR = 8.0  # times the hedged rule's worst gap; a longer one is cut, and keeps its number


def beliefs(result: xr.Dataset) -> Figure:
    looks = {"prior": ("Your prior", style.BLUE), "belief": ("The hedged belief", style.GREEN)}
    return side_by_side(result, looks)


def by_world(result: xr.Dataset) -> Figure:
    return _by_place(result) if "share" in result else _by_rival(result)


def _by_place(result: xr.Dataset) -> Figure:
    figure, axes = canvas()
    for (name, (label, colour)), dashes in zip(_LOOKS.items(), ("--", "-"), strict=True):
        axes.plot(result["world_place"], result[name], dashes, color=colour, label=label)
    axes.axhline(float(result["lower_bound"]), **_BOUND)
    frame_gaps(axes, result, "Where the stray effects are", float(result["bayes_regret"]))
    return figure


def _by_rival(result: xr.Dataset) -> Figure:
    rows = np.arange(result.sizes["world"])
    figure, axes = canvas(max(3.4, 1.2 + 0.55 * len(rows)))
    gaps = np.array([result[name].values for name in _LOOKS])
    edge = min(gaps.max(), _LONGEST_BAR * gaps[1].max() or np.inf)
    edge = edge if 0 < edge < np.inf else 1.0
    for (label, colour), values, shift in zip(_LOOKS.values(), gaps, (-0.2, 0.2), strict=True):
        texts = [digits.number(value, 3) for value in values]
        marks.cut_bars(
            axes, rows + shift, values, texts, edge, height=0.38, color=colour, label=label
        )
    axes.axvline(float(result["lower_bound"]), **_BOUND)
    axes.set_yticks(rows, [style.name_text(str(name)) for name in result["world_name"].values])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel=gap_axis(result))
    axes.set_ylabel("The true prior")
    legend(figure)
    return figure
