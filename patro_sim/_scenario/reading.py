"""A scenario file's text as a document."""

import tomllib
from pathlib import Path
from typing import Any

from patro_sim._errors import InputError
from patro_sim._files import decode, read_bytes
from patro_sim._scenario import limits


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, limits.SCENARIO_BYTES, "scenario"), str(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
