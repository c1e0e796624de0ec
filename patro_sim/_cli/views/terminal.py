"""Text for the terminal. Users' text is never read as markup."""

import re
from collections.abc import Iterable
from typing import Literal

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from patro_sim._report.common.tables import TextTable


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def _printable(text: str) -> str:
    """The text without the control codes that a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def say(*lines: str, style: str | None = None) -> None:
    console = _console()
    for line in lines:
        console.print(_printable(line), style=style, soft_wrap=True)


def table(data: TextTable, below: Iterable[str] = ()) -> None:
    """Text wraps to fit the terminal, but a number is never cut."""
    console, columns = _console(), list(zip(data.header, *data.rows, strict=True))
    widths = [max(map(cell_len, column)) for column in columns]
    least = [min(width, 16) if data.is_text(k) else width for k, width in enumerate(widths)]
    widths = [min(width, 44) if data.is_text(k) else width for k, width in enumerate(widths)]
    room = (console.width if console.is_terminal else 120) - 2 * len(widths)
    while sum(widths) > room and widths != least:
        widths[max(range(len(widths)), key=lambda k: widths[k] - least[k])] -= 1

    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for k, (title, width) in enumerate(zip(data.header, widths, strict=True)):
        side: Literal["left", "right"] = "left" if data.is_text(k) else "right"
        grid.add_column(_printable(title), justify=side, max_width=width, overflow="fold")
    for row in data.rows:
        grid.add_row(*map(_printable, row), style="bold" if row[0] == "patro" else None)
    console.width = sum(widths) + 3 * len(widths)
    console.print(grid)
    say(*below, "")


def warn(texts: Iterable[str]) -> None:
    say(*(f"Warning: {text}" for text in texts), style="yellow")
