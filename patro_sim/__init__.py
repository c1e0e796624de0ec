"""How far is PATRO from the Bayes rule? These names are the whole public interface."""

from patro_sim._api.deciding import decide
from patro_sim._api.fitting import fit_prior
from patro_sim._api.publications import findings, reproduce
from patro_sim._api.sizing import design
from patro_sim._api.studies import load, report, run, scenarios, simulate, solve
from patro_sim._errors import InputError
from patro_sim._payoffs.base import Payoff

__all__ = [
    "InputError",
    "Payoff",
    "decide",
    "design",
    "findings",
    "fit_prior",
    "load",
    "report",
    "reproduce",
    "run",
    "scenarios",
    "simulate",
    "solve",
]
