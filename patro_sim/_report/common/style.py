"""One look for every figure, applied without touching the user's matplotlib settings."""

import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from PIL import Image

from patro_sim._report.common import digits
from patro_sim._rules.registry import STANDARD

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
FIGURE_WIDTH = 5.6  # inches: half a page
_PRINT_DPI, _NOTEBOOK_DPI = 160, 110
_TRUE_TYPE = 42  # matplotlib's number for it
_TICKS_A_DECADE = {2: (1,), 1.2: (1, 3), 0.7: (1, 2, 5)}  # by the least decades that an axis spans
# Sizes of text, in inches.
_LEGEND_CHARACTER = 0.075
_LEGEND_HANDLE = 0.55
_LEGEND_ROW = 0.2
_TITLE_FIRST_LINE = 0.25
_TITLE_NEXT_LINE = 0.17

# Each rule has its own marker and dashes too, for print.
_HEADLINE = {"bayes": ("#000000", "o", "-"), "patro": (RED, "s", "--"), "pto": (BLUE, "^", "-.")}
_ON_TOP = {"patro": 2.2, "bayes": 2.1, "pto": 2.1}  # of other lines, whose z-order is 2
_OTHER_COLOURS = ORANGE, SKY, GREEN, GREY, PURPLE, "#5D3A9B", "#8C510A"
_OTHER_MARKERS = "<>vxD*P+hXd"
_OTHER_DASHES: tuple[Any, ...] = ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1))


def rule_style(
    rule: str, markers: bool = True, among: Iterable[str] = (), alike: Sequence[str] = ()
) -> dict[str, Any]:
    """A built-in rule looks the same everywhere; any other goes by its place `among` the rules.

    The label also names the rules that are `alike`, and so share its line.
    """
    others = [name for name in dict.fromkeys([*STANDARD, *among, rule]) if name not in _HEADLINE]
    k = others.index(rule) if rule in others else 0
    cycles = _OTHER_COLOURS, _OTHER_MARKERS, _OTHER_DASHES
    colour, marker, dashes = _HEADLINE.get(rule) or (cycle[k % len(cycle)] for cycle in cycles)
    return {
        "color": colour,
        "linestyle": dashes,
        "label": group_text(rule, alike),
        "zorder": _ON_TOP.get(rule, 2),
        "marker": marker if markers else "",
    }


def line_style(k: int, markers: bool = True) -> dict[str, Any]:
    """For the k-th of many lines that are no rules. The cycles' lengths share no factor."""
    dashes = "-", *_OTHER_DASHES, "-."
    return {
        "color": COLOURS[k % len(COLOURS)],
        "linestyle": dashes[k % len(dashes)],
        "marker": _OTHER_MARKERS[k % len(_OTHER_MARKERS)] if markers else "",
    }


def setting_text(text: str) -> str:
    return _legible(plain_text(text, 60, 2))


def name_text(name: str) -> str:
    """A rule's name on at most two lines. Long names often differ only at their ends."""
    short = name if len(name) <= 40 else f"{name[:22]}…{name[-16:]}"
    return _legible(plain_text(short, 22))


def _legible(text: str) -> str:
    return f"\u200b{text}" if text.startswith("_") else text  # or a legend would leave it out


def group_text(first: str, rest: Sequence[str]) -> str:
    """The label of one line that stands for several rules."""
    if not rest:
        return name_text(first)
    names = ", ".join([first, *rest])
    if len(textwrap.wrap(names, 24)) > 5:
        return f"{name_text(first)}\nand {len(rest)} more"
    return _legible(plain_text(names, 24, 5))


@contextmanager
def drawing() -> Iterator[None]:
    settings: Any = {
        "axes.formatter.limits": (-5, 7),
        "axes.formatter.useoffset": False,
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 11,
        "font.size": 10.5,
        "legend.frameon": False,
        "lines.markersize": 5,
        "pdf.compression": 1,
    }
    with (
        mpl.style.context("default"),
        mpl.rc_context(settings),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # a glyph missing from the font is not worth a message
        yield


class Printable(Figure):
    """A figure that embeds TrueType fonts, whoever saves it: publishers refuse Type 3 ones."""

    def savefig(self, *arguments: Any, **options: Any) -> None:  # type: ignore[override]
        with mpl.rc_context({"pdf.fonttype": _TRUE_TYPE, "ps.fonttype": _TRUE_TYPE}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, although pyplot does not know it."""
        output = io.BytesIO()
        self.savefig(output, format="png", dpi=_NOTEBOOK_DPI)
        return output.getvalue()


def canvas(height: float = 3.8, width: float = FIGURE_WIDTH, **panels: Any) -> tuple[Figure, Any]:
    figure = Printable(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(**panels)


def legend(figure: Figure, columns: int = 3, title: str = "") -> None:
    """Below the panels, where it can cover nothing. The figure grows to hold a long one."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    lines = [line for name in entries for line in name.splitlines()]
    widest = max(map(len, lines), default=1)
    fitting = int(figure.get_figwidth() / (_LEGEND_CHARACTER * widest + _LEGEND_HANDLE))
    columns = max(1, min(columns, fitting))
    extra_rows = max(len(lines) / columns + bool(title) - 2, 0)  # a figure has room for two
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * extra_rows)
    look: dict[str, Any] = {"ncols": columns, "fontsize": 9.5, "columnspacing": 1.2}
    look |= {"title": title or None, "title_fontsize": 9.5}
    figure.legend(entries.values(), entries, loc="outside lower center", **look)


def log_axis(axes: Any, which: str) -> None:
    """A log scale labelled in plain numbers, which also spares loading the mathematics fonts."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = next((steps for least, steps in _TICKS_A_DECADE.items() if decades > least), ())
    axis.set_major_locator(LogLocator(subs=steps, numticks=6) if steps else MaxNLocator(5))
    axis.set_major_formatter(lambda value, _: digits.number(value) if value < 1e8 else f"{value:g}")
    axis.set_minor_locator(NullLocator())


def plain_text(text: str, width: int = 50, lines: int = 3) -> str:
    """A user's text, wrapped, and never read as mathematics."""
    return textwrap.fill(text, width, max_lines=lines, placeholder=" …").replace("$", r"\$")


def render(figure: Figure, kind: str = "png", dpi: int = 130) -> bytes:
    if kind == "png":
        return _png(_pixels(figure, dpi))
    output = io.BytesIO()
    figure.savefig(output, format=kind, metadata={"CreationDate": None} if kind == "pdf" else {})
    return output.getvalue()


def _pixels(figure: Figure, dpi: int) -> Image.Image:
    """In one pass, where `savefig` would make a second to find the layout."""
    figure.set_dpi(dpi)
    (surface := FigureCanvasAgg(figure)).draw()
    return Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB")


def _png(image: Image.Image) -> bytes:
    output = io.BytesIO()
    image.save(output, "png", compress_level=3)
    return output.getvalue()


def render_for_page_and_print(figure: Figure, title: str) -> tuple[bytes, dict[str, bytes]]:
    """A PNG for a page, and a titled PNG and PDF. The first is cut from the second."""
    text = plain_text(title, 60, 2)
    room = _TITLE_FIRST_LINE + _TITLE_NEXT_LINE * text.count("\n")
    height = figure.get_figheight() + room
    figure.set_figheight(height)
    figure.text(0.5, 1 - 0.05 / height, text, ha="center", va="top", size=10)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - room / height))
    image = _pixels(figure, _PRINT_DPI)
    figure.set_layout_engine(None)
    page = image.crop((0, round(room * _PRINT_DPI), *image.size))
    return _png(page), {"png": _png(image), "pdf": render(figure, "pdf")}
