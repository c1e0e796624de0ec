"""Text for the terminal. Users' text is never read as markup."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table

from patro_sim._report.tables import TextTable


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def say(*lines: str, style: str | None = None) -> None:
    console = _console()
    for line in lines:
        console.print(line, style=style, soft_wrap=True)


def table(data: TextTable) -> None:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for k, title in enumerate(data.header):
        text = k < data.labels
        grid.add_column(title, justify="left" if text else "right", max_width=44, overflow="fold")
    for row in data.rows:
        grid.add_row(*row, style="bold" if row[0] == "patro" else None)
    console = _console()
    console.width = max(console.width, 200)  # a number is never cut to fit
    console.print(grid)
    console.print()


def warn(texts: Iterable[str]) -> None:
    say(*(f"Warning: {text}" for text in texts), style="yellow")
