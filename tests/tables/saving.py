from pathlib import Path

from patro_sim._spreadsheets.options import conditions
from patro_sim._spreadsheets.reader import read_table


def table(content, *names, **options):
    """Text and bytes are saved as a file first."""
    if isinstance(content, str | bytes):
        Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
        content = "data"
    return read_table(content, names, conditions(options.pop("where", None)), **options)
