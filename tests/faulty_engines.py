"""Batched engines for the audit to judge: sound ones, and ones with a known fault."""

from dataclasses import replace

from patro_sim._engines.batched.escalation import Batched
from patro_sim._engines.batched.importance import Importance
from patro_sim._engines.batched.targets import Target
from patro_sim._models.user.own_prior import UserModel
from patro_sim._posteriors.base import Needs
from patro_sim._scenario.loading import load
from tests import own_models
from tests.cases import NORMAL, REFERENCE, scenario


def built_in(source):
    return load(source).cells[0].model()


def users(make):
    return UserModel.checked(make()[0], "effect", "outcome")


def engine(model):
    return Batched.of(model, Needs())


def _inferring_from(wrong):
    return replace(engine(built_in(wrong)), model=built_in(scenario()))


def _blind_to_a_mode():
    """One search for a mode, one Laplace fit, and no dataset refused."""
    model = users(own_models.two_modes)
    return Batched(
        model, (Importance(Target.of(model), "blind", starts=1, rounds=0, draws=512, least_ess=1),)
    )


SOUND = {
    "counts": lambda: engine(built_in(REFERENCE / "experiments/count.toml")),
    "Student-t noise": lambda: engine(built_in(REFERENCE / "experiments/heavy_noise.toml")),
    "a user's count model": lambda: engine(users(own_models.count)),
    "two modes": lambda: engine(users(own_models.two_modes)),
    "a centred funnel": lambda: engine(users(own_models.funnel)),
}
# The posterior's sd is 0.53, and 0.29 of the prior's mean reaches its own.
FAULTY = {
    "mean 0.1 sd off": lambda: _inferring_from(scenario(NORMAL | {"mu": 0.187})),
    "sd 15% too small": lambda: _inferring_from(scenario(NORMAL | {"sigma": 0.85}, sigma=0.85)),
    "one of two modes is lost": _blind_to_a_mode,
}
