"""Tables for a manuscript. They need no package, and a user's text stays text."""

import re
import textwrap
import unicodedata
from itertools import batched

from patro_sim._report.common.symbols import RULES, SYMBOLS, in_words
from patro_sim._report.common.tables import TextTable

_MOST_ROWS = 36  # in one float, which must fit a page
_LINE = 78  # characters of small type, across the text of an article
_PADDING = 1.4  # between columns, in characters
_NARROWEST = 12  # characters, for a column of text that is wrapped
_SIZES = {r"\small": 1.0, r"\footnotesize": 0.92, r"\scriptsize": 0.85, r"\tiny": 0.73}  # widths

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_MORE_GREEK = "pi rho varsigma sigma tau upsilon phi chi psi omega"
_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{chr(ord("α") + k): f"$\\{name}$" for k, name in enumerate(_GREEK.split())},
        **{chr(ord("π") + k): f"$\\{name}$" for k, name in enumerate(_MORE_GREEK.split())},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",  # after a row's end it would be read as part of that command
        "±": r"$\pm$",
        "−": "$-$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        "≈": r"$\approx$",
        "Δ": r"$\Delta$",
        "\n": " ",
    }
)
_TITLES = {
    "Rollout shift": r"$\delta_r$",
    "Rollout shift, alone": r"$\delta_r$ alone",
    "Action shift": r"$\delta_o$",
}
_MINUS = re.compile(r"(?<![\w.-])-(?=\d)")


def escaped(text: str) -> str:
    return text.translate(_ESCAPES)


def name(key: str) -> str:
    """A scenario's key, as a symbol or in words."""
    return f"${SYMBOLS[key]}$" if key in SYMBOLS else escaped(in_words(key))


def setting(key: str, value: str) -> str:
    """A swept value. Where it is a whole table, the keys within it get their symbols too."""
    pieces = re.split(r"(\w+)=", value)
    for k, piece in enumerate(pieces):
        whole = f"{key}.{piece}"
        if k % 2:
            pieces[k] = (
                name(whole) if whole in SYMBOLS else escaped(piece.replace("_", " "))
            ) + "="
        else:
            pieces[k] = _number(piece if key.startswith("rules") else piece.replace("_", " "))
    return "".join(pieces)


def _number(text: str) -> str:
    return escaped(_MINUS.sub("−", text))


def _parameters(text: str) -> str:
    items = [item.partition(" ") for item in text.split(", ") if item]
    return ", ".join(
        f"${SYMBOLS[key]} = {value}$"
        if key in SYMBOLS and _is_number(value)
        else _number(f"{key} {value}")
        for key, _, value in items
    )


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.]+", text))


def label_of(title: str, table: str) -> str:
    """Led by the scenario's title, so that the tables of several can share a manuscript."""
    plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
    words = re.findall(r"[a-z0-9]+", plain)
    return "tab:" + "-".join([*words, table.replace("_", "-")])


def typeset(table: TextTable, caption: str, label: str) -> str:
    """`caption` is LaTeX already. A long table is continued in further floats."""
    size, widths = _layout(table)
    columns = "".join(_column(table, k, widths) for k in range(len(widths)))
    head = [_title(table, k, width) for k, width in enumerate(widths)]
    rows = [[_entry(table, k, text) for k, text in enumerate(row)] for row in table.rows]
    floats: list[str] = []
    for part in batched(rows, _MOST_ROWS) if rows else [()]:
        own = rf"\caption{{{caption}}}\label{{{label}}}"
        continued = rf"\caption{{Table~\ref{{{label}}}, continued.}}"
        lines = [
            r"\begin{table}",
            continued if floats else own,
            rf"\smallskip\centering{size}\setlength{{\tabcolsep}}{{3pt}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\hline", _row(head), r"\hline", *map(_row, part), r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        floats.append("\n".join(lines) + "\n")
    return "\n".join(floats)


def _row(entries: list[str]) -> str:
    return " & ".join(entries) + r" \tabularnewline"


def _layout(table: TextTable) -> tuple[str, list[int]]:
    """The largest type in which the table fits, and each column's width in characters."""
    natural = []
    for k in range(len(table.header)):
        words = _plain_title(table, k).split()
        natural.append(max(map(len, [*words, *(row[k] for row in table.rows)]), default=1))
    least = [min(w, _NARROWEST) if table.is_text(k) else w for k, w in enumerate(natural)]
    spare = _PADDING * len(natural)
    size = next(
        (s for s, scale in _SIZES.items() if (sum(least) + spare) * scale <= _LINE), r"\tiny"
    )
    widths = list(natural)
    while (sum(widths) + spare) * _SIZES[size] > _LINE and widths != least:
        widths[max(range(len(widths)), key=lambda k: widths[k] - least[k])] -= 1
    return size, widths


def _column(table: TextTable, k: int, widths: list[int]) -> str:
    if not table.is_text(k):
        return "r"
    return f"p{{{widths[k] / 2:g}em}}" if _is_wrapped(table, k, widths[k]) else "l"


def _is_wrapped(table: TextTable, k: int, width: int) -> bool:
    return any(len(row[k]) > width for row in table.rows)


def _is_setting(table: TextTable, k: int) -> bool:
    return k < table.labels and table.header[k] != "Rule"


def _plain_title(table: TextTable, k: int) -> str:
    title = table.header[k]
    if title in SYMBOLS or title in _TITLES:
        return "xx"  # about as wide as a symbol
    return in_words(title) if _is_setting(table, k) else RULES.get(title, title)


def _title(table: TextTable, k: int, width: int) -> str:
    title = table.header[k]
    if title in SYMBOLS or title in _TITLES:
        return _TITLES.get(title) or name(title)
    lines = textwrap.wrap(_plain_title(table, k), width, break_long_words=False)
    if len(lines) < 2:
        return escaped("".join(lines))
    side = "l" if table.is_text(k) else "r"
    stacked = r"\\".join(map(escaped, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _entry(table: TextTable, k: int, text: str) -> str:
    title = table.header[k]
    if not table.is_text(k):
        return _number(text)
    if _is_setting(table, k):
        typeset = setting(title, text)
    else:
        typeset = _parameters(text) if title == "Parameters" else escaped(RULES.get(text, text))
    return rf"\raggedright {typeset}" if len(text) > _NARROWEST else typeset
