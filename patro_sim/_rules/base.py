"""What a rule sees, and what it answers."""

from dataclasses import dataclass
from typing import Protocol

from patro_sim._experiments.normal import Summaries
from patro_sim._numerics.arrays import Array
from patro_sim._rules.outlook import Outlook


@dataclass(frozen=True)
class Evidence:
    """A batch of datasets, with the classical estimates and the posteriors drawn from them."""

    data: Summaries
    se: Array
    sample_sigma: Array  # the treated sd that a rule without a prior plugs in
    believed: Outlook  # under the firm's prior
    true: Outlook  # under the world's; the same object unless the firm's belief is wrong


@dataclass(frozen=True)
class Decision:
    """The rule rolls out where `margin` is positive, and then takes `action`.

    The margin must vary smoothly with the data, so that its sign can be interpolated.
    """

    margin: Array
    action: Array


class Rule(Protocol):
    def decide(self, evidence: Evidence) -> Decision: ...
