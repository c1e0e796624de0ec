"""One look for every figure, applied without touching the user's matplotlib settings."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
MARKERS = "os^Dv*"

# Each rule has its own marker and dashes too, for print.
_RULES = {
    "bayes": ("#000000", "o", "-"),
    "patro": (RED, "s", "--"),
    "rollout_only": (ORANGE, "<", ":"),
    "operations_only": (SKY, ">", ":"),
    "pto": (BLUE, "^", "-."),
    "naive": (GREEN, "v", ":"),
    "significance": (GREY, "x", "--"),
    "patro_normal": (PURPLE, "D", "-"),
    "bayes_true": (GREY, "*", "-"),
}


def rule_style(rule: str, markers: bool = True) -> dict[str, Any]:
    colour, marker, dashes = _RULES.get(rule, (GREY, "+", "-"))
    return {
        "color": colour,
        "linestyle": dashes,
        "label": rule,
        "marker": marker if markers else "",
    }


@contextmanager
def drawing() -> Iterator[None]:
    settings: Any = {
        "axes.formatter.limits": (-3, 5),
        "axes.prop_cycle": plt.cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 11,
        "figure.constrained_layout.use": True,
        "font.size": 10.5,
        "legend.frameon": False,
        "lines.markersize": 5,
    }
    with (
        plt.style.context("default"),
        plt.rc_context(settings),
        plt.ioff(),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # a glyph missing from the font is not worth a message
        yield


def canvas(height: float = 3.8, width: float = 5.6, **panels: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height))
    return figure, figure.subplots(**panels)


def legend(figure: Figure, columns: int = 3) -> None:
    """Below the panels, where it can cover nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def plain_text(text: str, width: int = 50, lines: int = 3) -> str:
    """A user's text, wrapped, and never read as mathematics."""
    return textwrap.fill(text, width, max_lines=lines, placeholder=" …").replace("$", r"\$")


def render(figure: Figure, kind: str = "png", dpi: int = 130) -> bytes:
    output = io.BytesIO()
    metadata = {"CreationDate": None} if kind == "pdf" else {}
    figure.savefig(output, format=kind, dpi=dpi, metadata=metadata)
    plt.close(figure)
    return output.getvalue()
