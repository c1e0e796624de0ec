"""Every rule's decision on one dataset: the general path, with a batch of one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patro_sim._datasets.sampling import Seeds, Stream
from patro_sim._errors import InputError
from patro_sim._evaluation.tuning.drawn import tuning_is_slow
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._numerics.arrays import Array
from patro_sim._progress.steps import step
from patro_sim._rules.base import Entry, tuned_keys
from patro_sim._rules.bayes import Bayes
from patro_sim._rules.calling import RuleError
from patro_sim._study.existence import (
    check_posterior_expectations,
    check_regret,
    own_model_cautions,
)
from patro_sim._study.inference import Inference
from patro_sim._study.study import Study

# One dataset can afford far more nodes than a table can; but fewer, if each node is slow.
_RESOLUTION, _RESOLUTION_IF_SLOW = 64, 16
_MANY_OBSERVATIONS = 100
# The error of a posterior that gets a warning: under an exact engine, and under any other.
_MOST_EXACT_ERROR, _MOST_ERROR = 1e-6, 1e-3
_LEFT_OUT = (
    "PATRO and the other tuned rules are left out, since tuning them on this model may take "
    "minutes. The Bayes decision does not depend on them. To wait for them, add --tune, or "
    "tune=True in Python."
)


@dataclass(frozen=True)
class Decisions:
    """Arrays are by rule; and from `decide_effects`, then by effect.

    Actions and gains are those of rolling out, whatever `rollout` says.
    """

    lineup: Lineup
    inference: Inference
    rollout: Array
    action: Array
    gain: Array
    expected_loss: tuple[Any, Any]  # of the Bayes rollout and of none; NaN if infinite
    cautions: list[str]


def at_full_resolution(study: Study) -> Study:
    """The study with as many nodes as one dataset can afford."""
    each = study.firm.observations / study.effects.count
    slow = (each > _MANY_OBSERVATIONS and study.effects.variants == 1) or study.mixes_curves
    return replace(study, resolution=_RESOLUTION_IF_SLOW if slow else _RESOLUTION)


def _large_sample_twin(study: Study) -> Study | None:
    """A cheaper study to tune on. Its estimate differs, so it does not serve for a user's rules."""
    twin = study.firm.large_sample_twin
    if twin is None or any(tuned_keys(rule) for rule in study.rules.values()):
        return None
    return study.of_model(twin)


def _tuned_lineup(study: Study, seeds: Seeds, however_slow: bool) -> Lineup | None:
    """None if tuning would be slow."""
    check_regret(study.as_believed())
    own_model_cautions(study)
    if not however_slow and tuning_is_slow(study.as_believed()):
        return None
    if twin := _large_sample_twin(study):
        return Lineup.of(study, seeds=seeds, stand_in=twin.sharpened())
    return Lineup.of(study.sharpened(), seeds=seeds)


def decide_dataset(study: Study, data: Array, seed: int = 1, tune: bool = False) -> Decisions:
    """For an experiment of one effect."""
    found = decide_effects(study, data, seed, tune)
    rollout, action, gain = found.rollout[:, 0], found.action[:, 0], found.gain[:, 0]
    losses = found.expected_loss[0][0], found.expected_loss[1][0]
    return replace(found, rollout=rollout, action=action, gain=gain, expected_loss=losses)


def decide_effects(study: Study, data: Array, seed: int = 1, tune: bool = False) -> Decisions:
    """Only posterior expectations must exist.

    Rules that cannot be tuned are left out. So are those that would be slow to, unless `tune`.
    """
    check_posterior_expectations(study)
    seeds = Seeds(seed, 0)
    cautions = []
    losses_exist = True
    try:
        with step("tuning the rules", usual_seconds=5):
            tuned = _tuned_lineup(study, seeds, tune)
        lineup = tuned or Lineup.of(study, tuned=False)
        cautions += [] if tuned else [_LEFT_OUT]
    except RuleError:
        raise
    except InputError as error:
        cautions.append(
            f"PATRO's quantiles cannot be tuned, so the tuned rules are left out. {error}"
        )
        lineup = Lineup.of(study, tuned=False)
        if study.firm.can_hide_any_effect:
            # Aim the nodes at the payoff of a fixed action, whose mean exists.
            fixed = study.growth.fixed_action
            study = replace(study, growth=replace(study.growth, stakes=fixed, near_miss=fixed))
            losses_exist = False
    if study.on_a_line and study.firm.prior.normal and not study.firm.normal_likelihood:
        # The paper's model would differ from the firm's only by ignoring the degrees of freedom.
        kept = {name: entry for name, entry in lineup.entries.items() if entry.prior != "normal"}
        lineup = replace(lineup, entries=kept)

    with step("finding the posterior", usual_seconds=5):
        inference = at_full_resolution(study).infer(data, seeds.rng(Stream.SCORING))
    _, believed = inference.belief
    with np.errstate(all="ignore"):
        rows = [_decide(inference, name, entry) for name, entry in lineup.entries.items()]
        losses = np.add(*believed.costs(believed.bayes_action)), believed.oracle_gain
    if not np.isfinite(rows).all() and study.firm.learned:
        raise InputError(
            "The payoff has no finite best value for some of the learned keys that these data "
            "allow. Give their variables priors within the range that makes sense, or bound the "
            "action."
        )
    if not np.isfinite(rows).all():
        raise InputError(
            f"The payoff overflows at an effect of {inference.believed.nodes.mean[0]:.4g}. If it "
            "works on the log scale, so must the outcome: see --transform."
        )
    margins, actions, gains = np.swapaxes(rows, 0, 1)
    losses = losses if losses_exist else (np.nan * gains[0], np.nan * gains[0])
    cautions += _about_the_posterior(inference, study.firm.exact)
    return Decisions(lineup, inference, margins > 0, actions, gains, losses, cautions)


def _decide(inference: Inference, name: str, entry: Entry) -> tuple[Array, Array, Array]:
    """A rule's margin and action, and the expected gain of rolling out with that action."""
    choices = inference.decide(name, entry)
    _, problem = inference.truth if entry.prior == "truth" else inference.belief
    gain = problem.gain(choices.action)
    # The Bayes rule's own margin is a ratio of losses, which need not exist here.
    margin = gain if isinstance(entry.rule, Bayes) and not entry.uniform else choices.margin
    return margin, choices.action, gain


def _about_the_posterior(inference: Inference, exact: bool) -> list[str]:
    posterior = inference.believed
    if posterior.diagnostics.get("unresolved", np.zeros(1)).any():
        return ["The posterior is hard: it was escalated to NUTS, whose fit was flagged too."]
    if posterior.diagnostics.get("fit_flagged", np.zeros(1)).any():
        return ["NUTS had divergences or did not converge, so the posterior may be wrong."]
    if (error := posterior.error.max()) > (_MOST_EXACT_ERROR if exact else _MOST_ERROR):
        return [f"The posterior is hard to integrate: its error is about {error:.0e}."]
    return []
