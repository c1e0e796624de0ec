"""Which class each built-in `kind` names."""

from patro_sim._payoffs.base import Payoff
from patro_sim._payoffs.conversion import Conversion
from patro_sim._payoffs.linear_pricing import LinearPricing
from patro_sim._payoffs.loglinear_pricing import LoglinearPricing
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._payoffs.plain import Plain
from patro_sim._payoffs.service import Service

BUILT_IN: dict[str, type[Payoff]] = {
    payoff.kind: payoff
    for payoff in (Newsvendor, Service, LinearPricing, LoglinearPricing, Plain, Conversion)
}
# A plugin may not take these kinds. It may take any other, which a user's file may have had first.
RESERVED = ("newsvendor", "service", "linear_pricing", "loglinear_pricing", "plain")
