"""Tables for a manuscript. They need no package, and a user's text stays text."""

import re
import textwrap
import unicodedata
from dataclasses import replace
from itertools import batched
from string import ascii_uppercase

from patro_sim._report.common.symbols import RULES, SYMBOLS, in_words
from patro_sim._report.common.tables import TextTable

_MOST_LINES = 30  # of rows in one float, which must fit a page with its caption
_LINE = 72  # characters of small type, across the text of an article
_PADDING = 1.5  # between columns, in characters
_NARROW = 7  # characters: a title is broken to fit its numbers, but no narrower than this
_LONGEST_SETTING, _LONGEST_TEXT = 14, 28  # characters; past these, it is lettered or wrapped
_SIZES = {r"\small": 1.0, r"\footnotesize": 0.92, r"\scriptsize": 0.86, r"\tiny": 0.74}  # widths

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
_ABRIDGED = {"significance": "Signif.", "operations_only": "Oper. only"}  # as columns' titles
_MINUS = re.compile(r"(?<![\w.-])-(?=\d)")


def escaped(text: str) -> str:
    return text.translate(_ESCAPES)


def name(key: str) -> str:
    """A scenario's key, as a symbol or in words."""
    return f"${SYMBOLS[key]}$" if key in SYMBOLS else escaped(in_words(key))


def setting(key: str, value: str) -> str:
    """A swept value. Where it is a whole table, the keys within it get their symbols too."""
    if "=" not in value:
        return _number(value)
    pieces = re.split(r"(\w+)=", value.replace("(", " ("))
    texts = [_number(piece.replace("_", " ")) for piece in pieces]
    for k in range(1, len(pieces), 2):  # the keys
        whole = f"{key}.{pieces[k]}"
        texts[k] = (name(whole) if whole in SYMBOLS else texts[k]) + " = "
    return "".join(texts)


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
    table, key = _lettered(table)
    widths = _widths(table)
    whole = sum(widths) + _PADDING * len(widths)
    size = next((size for size, scale in _SIZES.items() if whole * scale <= _LINE), r"\tiny")
    roomy = whole + _PADDING * len(widths) <= _LINE
    columns = "".join(_column(table, k) for k in range(len(widths)))
    head = [_title(table, k, width) for k, width in enumerate(widths)]
    rows = [[_entry(table, k, text) for k, text in enumerate(row)] for row in table.rows]
    tallest = 1 + max((len(text) for row in table.rows for text in row), default=0) // _LONGEST_TEXT
    floats: list[str] = []
    for part in batched(rows, max(_MOST_LINES // tallest, 1)):
        own = rf"\caption{{{caption}{key}}}\label{{{label}}}"
        continued = r"\addtocounter{table}{-1}\caption{Continued.}"
        lines = [
            r"\begin{table}",
            continued if floats else own,
            rf"\smallskip\centering{size}\setlength{{\tabcolsep}}{{{6 if roomy else 3}pt}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\hline", _row(head), r"\hline", *map(_row, part), r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        floats.append("\n".join(lines) + "\n")
    return "\n".join(floats)


def _lettered(table: TextTable) -> tuple[TextTable, str]:
    """With a letter for each value of a long setting, such as a prior; and what they stand for."""
    rows, key = [list(row) for row in table.rows], ""
    for k, title in enumerate(table.header):
        values = list(dict.fromkeys(row[k] for row in rows))
        if _is_setting(table, k) and max(map(len, values), default=0) > _LONGEST_SETTING:
            letters = {value: _letter(place) for place, value in enumerate(values)}
            meanings = (f"{letter} is {setting(title, value)}" for value, letter in letters.items())
            key += f" {name(title)}: {'; '.join(meanings)}."
            for row in rows:
                row[k] = letters[row[k]]
    return replace(table, rows=rows), key


def _letter(place: int) -> str:
    rounds, index = divmod(place, len(ascii_uppercase))
    return ascii_uppercase[index] + str(rounds or "")


def _row(entries: list[str]) -> str:
    return " & ".join(entries) + r" \tabularnewline"


def _widths(table: TextTable) -> list[int]:
    """In characters. A title is broken between its words, to fit its column."""
    widths = []
    for k in range(len(table.header)):
        texts = [
            *textwrap.wrap(_plain_title(table, k), _NARROW, break_long_words=False),
            *(row[k] for row in table.rows),
        ]
        widths.append(min(max(map(len, texts), default=1), _LONGEST_TEXT))
    return widths


def _column(table: TextTable, k: int) -> str:
    if not table.is_text(k):
        return "r"
    wrapped = any(len(row[k]) > _LONGEST_TEXT for row in table.rows)
    return f"p{{{_LONGEST_TEXT / 2:g}em}}" if wrapped else "l"


def _is_setting(table: TextTable, k: int) -> bool:
    return k < table.labels and table.header[k] != "Rule"


def _plain_title(table: TextTable, k: int) -> str:
    title = table.header[k]
    if title in SYMBOLS or title in _TITLES:
        return "xx"  # about as wide as a symbol
    return (
        in_words(title)
        if _is_setting(table, k)
        else _ABRIDGED.get(title) or RULES.get(title, title)
    )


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
    return rf"\raggedright {typeset}" if len(text) > _LONGEST_TEXT else typeset
