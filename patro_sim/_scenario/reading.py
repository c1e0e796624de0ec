"""A scenario file's text as a document."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from patro_sim import _limits as limits
from patro_sim._errors import InputError, brief
from patro_sim._files import decode, encoding_hint, read_bytes

# Text pasted from a page or a PDF brings spaces that TOML does not know, and no one can see.
_WIDE_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def read_toml(path: Path) -> dict[str, Any]:
    content = read_bytes(path, limits.SCENARIO_BYTES, "scenario")
    text = decode(content, str(path)).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = _INVISIBLE.sub("", _WIDE_SPACES.sub(" ", text))
    if text.startswith("{\\rtf"):
        raise InputError(f"{path} is rich text (RTF). Save it as plain text.")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = _likely_cause(text, str(error)) + encoding_hint(content)
        raise InputError(f"{path} is not valid TOML: {error}.{cause}") from None
    if not document:
        raise InputError(
            f"{path} is empty. `patro-sim scenarios NAME` prints a scenario to start from."
        )
    return document


def _likely_cause(text: str, error: str) -> str:
    """The line at fault, and what is odd about it."""
    place = re.search(r"at line (\d+), column (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    rest = line[int(place[2]) - 1 :] if place else line
    cause = ""
    if odd := re.search(r"[^\t -~]", rest.partition("#")[0]):
        name = unicodedata.name(odd[0], "a control character").lower()
        cause = f" It holds {odd[0]!r} ({name}); type the plain character."
    elif re.search(r"=\s*[+-]?\d+[, ]\d", line):
        cause = " Write a number with a decimal point, and with no separators of thousands."
    elif re.search(r"=\s*[+-]?[\d.]+\s*%", line):
        cause = " Write the number without a percent sign."
    elif re.search(r"=\s*[A-Za-z]", line) and error.startswith("Invalid value"):
        cause = " Put text in double quotes, and write true and false in lower case."
    return f" The line is {brief(line.strip())}.{cause}"
