"""Noticing an option that takes one value, and was given several."""

from collections import Counter
from contextvars import ContextVar
from typing import Any

from typer.core import TyperCommand

REPEATS: ContextVar[tuple[str, ...]] = ContextVar("repeats", default=())
"""A warning for each such option of the running command."""


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(args=list(args))
        REPEATS.set(
            tuple(
                f"{each.opts[0]} takes one value, but was given {times} times. Only the last, "
                f"{values[each.name]!r}, was used."
                for each, times in Counter(given).items()
                if times > 1 and not (each.multiple or getattr(each, "is_flag", False))
            )
        )
        return super().parse_args(ctx, args)
