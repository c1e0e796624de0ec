"""The exception that means "the input is at fault", the warning, and help in wording them."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


class InputError(ValueError):
    """Bad input. The message names the cause; the command line exits with status 2."""

    __module__ = "patro_sim"


class Caution(UserWarning):
    """A result stands, with a reservation. The same text is in its `warnings` variable."""

    __module__ = "patro_sim"


def choices(wrong: object, allowed: Iterable[str], label: str = "Allowed") -> str:
    """List what is allowed, led by the nearest match when `wrong` looks like a typo."""
    names = list(allowed)
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(str(wrong).casefold()[:100], folded, n=1)
    hint = f"Did you mean {folded[near[0]]!r}? " if near else ""
    more = f" and {len(names) - 40} more" if len(names) > 40 else ""
    return f"{hint}{label}: {', '.join(names[:40])}{more}."


def brief(value: object) -> str:
    """A user's value, quoted and cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


@dataclass(frozen=True)
class Failure:
    """Why one cell of a sweep has no result."""

    cause: str
    bad_input: bool
