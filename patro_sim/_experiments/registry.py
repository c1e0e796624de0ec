"""The built-in experiments, and the keys that select one."""

from typing import Any

from patro_sim._experiments.base import Experiment
from patro_sim._experiments.built_in import (
    BinaryExperiment,
    CountExperiment,
    HeterogeneousExperiment,
    NormalExperiment,
    StudentTExperiment,
    UnknownSigmaExperiment,
)
from patro_sim._experiments.stepped_wedge import SteppedWedgeExperiment
from patro_sim._experiments.varying_stores import VaryingStoresExperiment

EXPERIMENTS: dict[str, type[Experiment]] = {
    experiment.kind: experiment
    for experiment in (
        NormalExperiment,
        HeterogeneousExperiment,
        UnknownSigmaExperiment,
        StudentTExperiment,
        BinaryExperiment,
        CountExperiment,
        VaryingStoresExperiment,
        SteppedWedgeExperiment,
    )
}

RESERVED_EXPERIMENTS = EXPERIMENTS.keys() - {SteppedWedgeExperiment.kind}
"""The kinds that a plugin may not take. Users' own stepped wedges are older than ours."""

OUTCOMES = ("normal", "student_t", "binary", "count")
"""The kinds that `experiment.outcome` can name."""


def kind_implied(kind: str, keys: dict[str, Any]) -> str:
    """A normal outcome is one of three experiments, according to what is known of its noise."""
    if kind != NormalExperiment.kind:
        return kind
    if isinstance(keys.get("sigma"), dict):
        return UnknownSigmaExperiment.kind
    return HeterogeneousExperiment.kind if "heterogeneity" in keys else kind
