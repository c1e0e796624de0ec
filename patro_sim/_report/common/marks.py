"""Marks that the figures of several pages share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from patro_sim._numerics.arrays import Array
from patro_sim._report.common import style

ROOM_FOR_NUMBERS = 1.25  # an axis's length over that of its longest bar
_CLEAR = {"color": "white", "pad": 0}  # a number's background, which hides any line behind it


def probability_axis(axes: Any) -> Any:
    """A second axis for point masses, which have no density."""
    masses = axes.twinx()
    masses.set(ylabel="Probability of a point mass", ylim=(0, 1.05))
    masses.spines["right"].set_visible(True)
    return masses


def point_masses(
    axes: Any, places: Array, weights: Array, colour: str, label: str | None = None, **stem: Any
) -> None:
    """A stem for each, as tall as it is likely."""
    axes.vlines(places, 0, weights, colour, **stem)
    axes.plot(places, weights, "o", color=colour, label=label)


def break_even(axes: Any, effect: float, shown: Array, colour: str = style.GREY) -> None:
    """Left out where it lies beyond the effects that are `shown`."""
    if np.nanmin(shown) <= effect <= np.nanmax(shown):
        axes.axvline(effect, color=colour, linestyle=":", label="break-even")


def cut_bars(
    axes: Any, rows: Array, values: Array, texts: Iterable[str], edge: float, **look: Any
) -> None:
    """Bars with their numbers. One longer than `edge` is cut there, and gets an arrow."""
    bars = axes.barh(rows, np.minimum(values, edge), **look)
    labels = [f"{text} →" if v > edge else text for text, v in zip(texts, values, strict=True)]
    axes.bar_label(bars, labels, padding=4, size=9.5, bbox=_CLEAR, zorder=3)
    axes.set_xlim(0, ROOM_FOR_NUMBERS * edge)
