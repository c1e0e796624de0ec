"""How far is PATRO from the Bayes rule? These names are the whole public interface."""

from patro_sim._api.deciding import decide
from patro_sim._api.drawing import figures
from patro_sim._api.fitting import fit_prior
from patro_sim._api.publications import findings, reproduce
from patro_sim._api.sizing import design
from patro_sim._api.stressing import hedge, stress
from patro_sim._api.studies import load, report, run, scenarios, simulate, solve
from patro_sim._errors import Caution, InputError
from patro_sim._experiments.base import Experiment
from patro_sim._payoffs.base import Payoff
from patro_sim._rules.base import Rule

__all__ = [
    "Caution",
    "Experiment",
    "InputError",
    "Payoff",
    "Rule",
    "decide",
    "design",
    "figures",
    "findings",
    "fit_prior",
    "hedge",
    "load",
    "report",
    "reproduce",
    "run",
    "scenarios",
    "simulate",
    "solve",
    "stress",
]
