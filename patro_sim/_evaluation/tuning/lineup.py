"""The rules that compete in a study, with their keys tuned before any dataset is scored."""

import json
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from patro_sim._datasets.sampling import Seeds
from patro_sim._engines.choice import is_conjugate
from patro_sim._errors import InputError
from patro_sim._evaluation.tuning.search import Positions, TuningSet, retune, tune
from patro_sim._evaluation.tuning.sets import around_jumps, tuning_set
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Entry, Rule, SmoothRule, parameters, tuned_keys
from patro_sim._rules.quantile import Quantile
from patro_sim._rules.registry import STANDARD, entry_for
from patro_sim._study.existence import check_regret, infinite_regrets, own_model_cautions
from patro_sim._study.study import Study

_ENOUGH_TO_TUNE = 2000  # drawn datasets; with fewer, a tuned rule's gap is noticeably too large


def line_up(study: Study, seeds: Seeds | None = None) -> tuple[Study, "Lineup"]:
    """The first step of every comparison: refuse an infinite regret, and tune the rules.

    Returns the study with as many nodes as its payoff needs, and the rules that can be scored.
    """
    check_regret(study)
    about_tails = own_model_cautions(study)
    study = study.sharpened()
    lineup = replace(Lineup.of(study, seeds=seeds), about_tails=about_tails)
    return study, lineup.without(infinite_regrets(study, lineup.entries))


@dataclass(frozen=True)
class Lineup:
    """The rules of a comparison by name, and how they were tuned."""

    entries: dict[str, Entry]
    # For each prior that gives every dataset the same normal posterior, that posterior's sd.
    normal_sd: dict[str, float] = field(default_factory=dict)
    path: list[Positions] = field(default_factory=list)  # of PATRO's levels, as normal scores
    tuning_datasets: int = 0
    tuned_on_sample: bool = False
    # Rules that were left out, each with what is wrong with its regret.
    unscored: dict[str, str] = field(default_factory=dict)
    about_tails: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        study: Study,
        tuned: bool = True,
        seeds: Seeds | None = None,
        stand_in: Study | None = None,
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
            if _tunes_action(entry.rule) and (local := around_jumps(imagined, on, found)):
                found = tune(name, entry.rule, local)
            if name == "patro":
                path = found.path
            entries[name] = replace(entry, rule=found.rule)
        count = len(sets["belief"].population.measure.mass)
        return cls(entries, _normal_sds(study), path, count, believed.drawn)

    @property
    def tuned_on_few(self) -> bool:
        """Tuning stops short only where each posterior is slow to find."""
        return self.tuned_on_sample and self.tuning_datasets < _ENOUGH_TO_TUNE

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
        """What is stored about each rule. Levels and shifts are NaN where it has none."""
        levels, sds = np.full((2, len(self.entries), 2), np.nan)
        texts = []
        for k, entry in enumerate(self.entries.values()):
            rule, sd = entry.rule, self.normal_sd.get(entry.prior)
            if isinstance(rule, Quantile) and parameters(rule):
                # A normal posterior's mean is its median; any other's is no fixed quantile.
                levels[k] = [level or (0.5 if sd else np.nan) for level in (rule.q_r, rule.q_o)]
                sds[k] = sd or np.nan
            recipe = rule.recipe(action_name) if isinstance(rule, SmoothRule) else ""
            texts.append((entry.description, json.dumps(parameters(rule), default=str), recipe))
        columns = [*levels.T, *(ndtri(levels) * sds).T, *np.array(texts).T]
        names = "q_r", "q_o", "delta_r", "delta_o", "description", "parameters", "recipe"
        return dict(zip(names, columns, strict=True))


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
    for name, rule in study.rules.items():
        entries[name] = entry_for(rule)
        if entries[name].acts_on_estimate and not has_estimate:
            raise InputError(f"rules.{name}: it needs a classical estimate, so give `estimate`.")
    return {name: e for name, e in entries.items() if has_estimate or not e.acts_on_estimate}
