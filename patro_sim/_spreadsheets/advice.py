"""How every warning about a file works: a sign, the change that it suggests, and the answer then.

A function that looks for a sign returns `Advice`. The words for the change are made from the very
options that are then tried, so a user who follows them gets the answer that the warning gives.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from patro_sim._errors import InputError
from patro_sim._scenario.writing import as_assignment
from patro_sim._spreadsheets.columns import Column, selected
from patro_sim._spreadsheets.options import option


@dataclass(frozen=True)
class Advice:
    sign: str  # what the file shows, in whole sentences
    condition: str = "If so"  # on which to make the change
    layout: Any = None  # a dataclass of the command's options, as they would then be
    keys: dict[str, Any] = field(default_factory=dict)  # of the scenario, as --set takes them
    edit: str = ""  # a change to the file, in words
    table: list[Column] | None = None  # the file after that edit

    def text(self, given: Any) -> str:
        """The sign and the change, for one who gave these options."""
        old, new = _as_typed(given), _as_typed(self.layout or given)
        new += [option("--set", as_assignment(*pair)) for pair in self.keys.items()]
        gone = " ".join(each for each in old if each not in new)
        added = " ".join(each for each in new if each not in old)
        steps = filter(None, [self.edit, gone and f"leave out {gone}", added and f"add {added}"])
        change = ", and ".join(steps)
        return f"{self.sign} {self.condition}, {change}." if change else self.sign

    def tried(self, given: Any, outcome: Callable[["Advice"], str | None]) -> str:
        """The whole warning. It ends with the answer after the change, or with why that is refused.

        `outcome` follows the advice and words the answer, or returns None if it cannot follow it.
        """
        text = self.text(given)
        if not (self.layout or self.keys or self.table):
            return text
        try:
            answer = outcome(self)
        except InputError as error:
            return f"{text} That takes another change first: {error}"
        return f"{text} Then {answer}." if answer else text


def on_hidden_rows(used: Column, table: list[Column], sign: Callable[[int], str]) -> Advice | None:
    """If a spreadsheet's filter hides rows that were `used`. `sign` words their number."""
    if not (count := int(used.hidden.sum())):
        return None
    shown = selected(table, ~table[0].hidden)
    return Advice(sign(count), "To go by the rest alone", edit="delete them", table=shown)


def _as_typed(layout: Any) -> list[str]:
    """The options that do not have their defaults."""
    typed = []
    for name, value in vars(layout).items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            typed.append(flag)
        elif value != getattr(type(layout), name):
            typed += [option(flag, each) for each in (value if type(value) is tuple else [value])]
    return typed
