"""The rules that compete in a study, with their keys tuned before any dataset is scored."""

import json
from dataclasses import dataclass, field, replace

import numpy as np

from patro_sim._datasets.sampling import Seeds
from patro_sim._engines.choice import is_conjugate
from patro_sim._errors import InputError
from patro_sim._evaluation.tuning.drawn import ENOUGH_TO_TUNE
from patro_sim._evaluation.tuning.polishing import find_shifts
from patro_sim._evaluation.tuning.search import Positions, TuningSet, retune, tune
from patro_sim._evaluation.tuning.sets import around_jumps, tuning_set
from patro_sim._evaluation.tuning.shifts import Shifts, relation
from patro_sim._numerics.arrays import Array
from patro_sim._progress.steps import step
from patro_sim._rules.base import Entry, Rule, SmoothRule, parameters, tuned_keys
from patro_sim._rules.bayes import UNIFORM
from patro_sim._rules.quantile import Quantile
from patro_sim._rules.registry import STANDARD, entry_for
from patro_sim._study.existence import check_regret, infinite_regrets, own_model_cautions
from patro_sim._study.study import Study


def line_up(study: Study, seeds: Seeds | None = None, final: bool = True) -> tuple[Study, "Lineup"]:
    """The first step of every comparison: refuse an infinite regret, and tune the rules.

    Returns the study with as many nodes as its payoff needs, and the rules that can be scored.
    Only a `final` lineup has shifts, for which its quantiles are tuned more finely.
    """
    check_regret(study)
    about_tails = own_model_cautions(study)
    study = study.sharpened()
    with step("tuning the rules", usual_seconds=5):
        lineup = replace(Lineup.of(study, seeds=seeds, final=final), about_tails=about_tails)
    return study, lineup.without(infinite_regrets(study, lineup.entries))


@dataclass(frozen=True)
class Lineup:
    """The rules of a comparison by name, and how they were tuned."""

    entries: dict[str, Entry]
    # For each prior that gives every dataset the same normal posterior, that posterior's sd.
    normal_sd: dict[str, float] = field(default_factory=dict)
    path: list[Positions] = field(default_factory=list)  # of PATRO's levels, as normal scores
    tuning_datasets: int = 0  # each segment counts as one
    tuned_on_sample: bool = False
    # Rules that were left out, each with what is wrong with its regret.
    unscored: dict[str, str] = field(default_factory=dict)
    about_tails: list[str] = field(default_factory=list)
    shifts: dict[str, Shifts] = field(default_factory=dict)  # of each quantile rule

    @classmethod
    def of(
        cls,
        study: Study,
        tuned: bool = True,
        seeds: Seeds | None = None,
        stand_in: Study | None = None,
        final: bool = False,
    ) -> "Lineup":
        """The firm tunes under its own belief. Without `tuned`, rules that need it are left out.

        `stand_in` is a cheaper study with nearly the same posteriors, to tune on.
        """
        entries = _applicable(study)
        pending = {name: entry for name, entry in entries.items() if tuned_keys(entry.rule)}
        if not tuned:
            fixed = {name: entry for name, entry in entries.items() if name not in pending}
            return cls(fixed, _normal_sds(study))
        seeds = seeds or Seeds(seed=0, cell=0)
        may_jump = not all(isinstance(entry.rule, SmoothRule) for entry in pending.values())
        believed = stand_in or study.as_believed()
        sets: dict[str, TuningSet] = {}
        finer: TuningSet | None = None  # made for PATRO, which comes first
        path: list[Positions] = []
        of_patro: TuningSet | None = None
        for name, entry in pending.items():
            imagined = study.as_normal() if entry.prior == "normal" else believed
            if entry.prior not in sets:
                sets[entry.prior] = tuning_set(imagined, seeds, may_jump)
            on = sets[entry.prior]
            found = tune(name, entry.rule, on)
            of_quantiles = isinstance(entry.rule, Quantile) and entry.prior == "belief"
            if of_quantiles and study.crosses_spike and not (study.rough or study.quantiles_jump):
                # The rollout boundary then has corners, which move with the level.
                finer = finer or tuning_set(imagined, seeds, may_jump, found.rule)
                found = retune(name, entry.rule, finer, found.path)
                on = finer
            if _tunes_action(entry.rule) and (local := around_jumps(imagined, on, found)):
                found = tune(name, entry.rule, local)
                on = local
            if name == "patro":
                path, of_patro = found.path, on
            entries[name] = replace(entry, rule=found.rule)
        count = len(sets["belief"].population.measure.mass) // study.effects.variants
        lineup = cls(entries, _normal_sds(study), path, count, believed.drawn)
        if not (final and of_patro):
            return lineup
        keys = {name: tuned_keys(entry.rule) for name, entry in pending.items()}
        entries, shifts = find_shifts(study, entries, keys, of_patro, lineup.normal_sd, seeds)
        return replace(lineup, entries=entries, shifts=shifts)

    @property
    def tuned_on_few(self) -> bool:
        """Tuning stops short only where each posterior is slow to find."""
        return self.tuned_on_sample and self.tuning_datasets < ENOUGH_TO_TUNE

    def cautions(self) -> list[str]:
        found = [f"The regret of {name} {why}." for name, why in self.unscored.items()]
        if self.tuned_on_few:
            found.append(
                f"Posteriors are slow here, so rules were tuned on only {self.tuning_datasets:,} "
                "separate datasets. A tuned rule's gap may be a little above its least."
            )
        return found + self.about_tails

    @property
    def names(self) -> list[str]:
        return list(self.entries)

    @property
    def smooth(self) -> bool:
        """Whether a table can interpolate every rule."""
        return all(isinstance(entry.rule, SmoothRule) for entry in self.entries.values())

    def without(self, unscored: dict[str, str]) -> "Lineup":
        kept = {name: entry for name, entry in self.entries.items() if name not in unscored}
        return replace(self, entries=kept, unscored=self.unscored | unscored)

    def describe(self, action_name: str | None) -> dict[str, Array]:
        """What is stored about each rule. Levels are NaN where it has none."""
        levels = np.full((len(self.entries), 2), np.nan)
        texts = []
        for k, entry in enumerate(self.entries.values()):
            rule = entry.rule
            if isinstance(rule, Quantile) and parameters(rule):
                # A normal posterior's mean is its median; any other's is no fixed quantile.
                of_mean = 0.5 if entry.prior in self.normal_sd else np.nan
                levels[k] = [level or of_mean for level in (rule.q_r, rule.q_o)]
            recipe = rule.recipe(action_name) if isinstance(rule, SmoothRule) else ""
            texts.append((entry.description, json.dumps(parameters(rule), default=str), recipe))
        names = "q_r", "q_o", "description", "parameters", "recipe"
        return dict(zip(names, [*levels.T, *np.array(texts).T], strict=True))

    def describe_shifts(self) -> dict[str, Array]:
        """What is stored of the shifts. They are NaN for a rule that takes no quantiles."""
        if not self.shifts:
            return {}
        found = np.full((len(self.entries), 2, 2), np.nan)
        flat = [""] * len(self.entries)
        for k, name in enumerate(self.entries):
            if shifts := self.shifts.get(name):
                found[k], flat[k] = (shifts.value, shifts.error), " ".join(shifts.flat)
        names = "delta_r", "delta_o", "delta_r_error", "delta_o_error"
        return dict(zip(names, found.reshape(-1, 4).T, strict=True)) | {
            "flat_keys": np.array(flat, dtype=str),
            "relation": np.array(relation(self.shifts["patro"], self.shifts["rollout_only"])),
        }


def _tunes_action(rule: Rule) -> bool:
    return isinstance(rule, SmoothRule) and bool(set(rule.action_keys) & set(tuned_keys(rule)))


def _normal_sds(study: Study) -> dict[str, float]:
    """By the prior that a rule sees: √v, with 1/v = 1/v0 + 1/se²."""
    if not (study.firm.exact and study.normal_moments):
        return {}
    sd = float((1 / study.normal_moments[1] + 1 / study.firm.se**2) ** -0.5)
    return {"normal": sd} | ({"belief": sd} if is_conjugate(study.firm) else {})


def _applicable(study: Study) -> dict[str, Entry]:
    """The standard rules that mean something of their own here, and then the scenario's."""
    has_estimate = study.firm.has_estimate
    differs = {
        "belief": True,
        "normal": bool(study.normal_moments) and has_estimate and not is_conjugate(study.firm),
        "truth": not study.believes_truth,
    }
    entries = {name: entry for name, entry in STANDARD.items() if differs[entry.prior]}
    if study.effects.segments > 1:
        entries["bayes_uniform"] = UNIFORM
    for name, rule in study.rules.items():
        entries[name] = entry_for(rule)
        if entries[name].acts_on_estimate and not has_estimate:
            raise InputError(f"rules.{name}: it needs a classical estimate, so give `estimate`.")
    return {name: e for name, e in entries.items() if has_estimate or not e.acts_on_estimate}
