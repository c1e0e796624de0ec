"""The built-in rules.

Each file defines a `SmoothRule`, whose `kind` a scenario's `[rules]` may name, and may list
`ENTRIES` that compete in every comparison.
"""

from patro_sim._plugins import classes_in
from patro_sim._rules import (
    bayes,
    expected_loss,
    mean_variance,
    probability,
    quantile,
    significance,
)
from patro_sim._rules.base import Entry, Rule

_MODULES = bayes, quantile, significance, mean_variance, probability, expected_loss
_ENTRIES = [item for module in _MODULES for item in getattr(module, "ENTRIES", {}).items()]

KINDS: dict[str, type[Rule]] = {
    rule.kind: rule for module in _MODULES for rule in classes_in(module, Rule) if rule.kind
}
# Those that see the firm's own posterior come first.
STANDARD: dict[str, Entry] = dict(
    sorted(_ENTRIES, key=lambda item: ("belief", "normal", "truth").index(item[1].prior))
)


def entry_for(rule: Rule) -> Entry:
    """A scenario's own rule, described by the first line of its docstring."""
    summary = (type(rule).__doc__ or "").strip().partition("\n")[0].rstrip(".")
    lowered = summary[0].lower() + summary[1:] if summary[1:2].islower() else summary
    return Entry(rule, lowered or "your own rule")
