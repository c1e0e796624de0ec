"""Every rule's decision on one dataset: the general path, with a batch of one."""

from dataclasses import dataclass, replace

import numpy as np

from patro_sim._errors import InputError
from patro_sim._evaluation.existence import (
    check_posterior_expectations,
    check_regret,
    own_model_cautions,
)
from patro_sim._evaluation.inference import Inference
from patro_sim._evaluation.monte_carlo.sampling import Seeds, Stream
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.lineup import Lineup
from patro_sim._experiments.joint import Datasets
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import tuned_keys
from patro_sim._rules.bayes import Bayes
from patro_sim._rules.calling import RuleError

_RESOLUTION = 64  # one dataset can afford far more nodes than a table can
_MANY_OBSERVATIONS = 100


@dataclass(frozen=True)
class Decisions:
    """Arrays are by rule. Actions and gains are those of rolling out, whatever `rollout` says."""

    lineup: Lineup
    inference: Inference
    rollout: Array
    action: Array
    gain: Array
    expected_loss: tuple[float, float]  # of the Bayes rollout and of none; NaN if infinite
    cautions: list[str]


def at_full_resolution(study: Study) -> Study:
    """With as many nodes as one dataset can afford."""
    if study.firm.observations > _MANY_OBSERVATIONS:
        return replace(study, resolution=_RESOLUTION // 4)  # cheap methods first; they escalate
    return replace(
        study, resolution=_RESOLUTION // (4 if study.firm.variance else 1), gauss_order=0
    )


def _large_sample_twin(study: Study) -> Study | None:
    """A cheaper study to tune on. Its estimate differs, so it does not serve for a user's rules."""
    twin = study.firm.large_sample_twin
    if twin is None or any(tuned_keys(rule) for rule in study.rules.values()):
        return None
    return replace(study, world=twin, firm=twin)


def decide_dataset(study: Study, data: Datasets, seed: int = 1) -> Decisions:
    """Only posterior expectations must exist. Rules that cannot be tuned are left out."""
    check_posterior_expectations(study)
    cautions, losses_exist, seeds = [], True, Seeds(seed, 0)
    try:
        check_regret(study.as_believed())
        own_model_cautions(study)
        twin = _large_sample_twin(study)
        tuned_on = (twin or study).sharpened()
        lineup = Lineup.of(study if twin else tuned_on, seeds=seeds, stand_in=twin and tuned_on)
    except RuleError:
        raise
    except InputError as error:
        cautions.append(
            f"PATRO's quantiles cannot be tuned, so the tuned rules are left out. {error}"
        )
        lineup = Lineup.of(study, tuned=False)
        if study.firm.can_hide_any_effect:
            # Aim the nodes at the payoff of a fixed action, whose mean exists.
            fixed, losses_exist = study.growth.fixed_action, False
            study = replace(study, growth=replace(study.growth, stakes=fixed, near_miss=fixed))
    formula = study.firm.closed_form
    if formula and formula.prior.normal and not formula.normal_errors:
        # The paper's model would differ from the firm's only by ignoring the degrees of freedom.
        kept = {name: entry for name, entry in lineup.entries.items() if entry.prior != "normal"}
        lineup = replace(lineup, entries=kept)

    inference, rows = at_full_resolution(study).infer(data, seeds.rng(Stream.SCORING)), []
    believed = inference.belief[1]
    with np.errstate(all="ignore"):
        for name, entry in lineup.entries.items():
            decision = inference.decide(name, entry)
            gain = (inference.truth[1] if entry.prior == "truth" else believed).gain(
                decision.action
            )
            margin = gain if isinstance(entry.rule, Bayes) else decision.margin
            rows.append((margin[0], decision.action[0], gain[0]))
        losses = np.add(*believed.costs(believed.bayes_action))[0], believed.oracle_gain[0]
    if not np.isfinite(rows).all():
        raise InputError(
            f"The payoff overflows at an effect of {inference.believed.nodes.mean[0]:.4g}. If it "
            "works on the log scale, so must the outcome: see --transform."
        )
    margins, actions, gains = np.array(rows).T
    losses = losses if losses_exist else (np.nan, np.nan)
    cautions += _about_the_posterior(inference, bool(study.firm.closed_form))
    return Decisions(lineup, inference, margins > 0, actions, gains, losses, cautions)


def _about_the_posterior(inference: Inference, exact: bool) -> list[str]:
    posterior = inference.believed
    if posterior.diagnostics.get("unresolved", [0])[0]:
        return ["The posterior is hard: it was escalated to NUTS, whose fit was flagged too."]
    if posterior.diagnostics.get("fit_flagged", [0])[0]:
        return ["NUTS had divergences or did not converge, so the posterior may be wrong."]
    if (error := posterior.error[0]) > (1e-6 if exact else 1e-3):
        return [f"The posterior is hard to integrate: its error is about {error:.0e}."]
    return []
