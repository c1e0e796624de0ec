"""The rules that compete in a study, with their keys tuned before any dataset is scored."""

import json
from collections.abc import Container
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from patro_sim._engines.choice import is_conjugate
from patro_sim._errors import InputError
from patro_sim._evaluation.monte_carlo.sampling import Seeds
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tuning.populations import around_jumps, population_of
from patro_sim._evaluation.tuning.search import Population, Scores, retune, tune
from patro_sim._numerics.arrays import Array
from patro_sim._rules.base import Entry, SmoothRule, parameters, tuned_keys
from patro_sim._rules.quantile import Quantile
from patro_sim._rules.registry import STANDARD, entry_for


@dataclass(frozen=True)
class Lineup:
    entries: dict[str, Entry]
    # For each prior that gives every dataset the same normal posterior, that posterior's sd.
    normal_sd: dict[str, float] = field(default_factory=dict)
    path: list[Scores] = field(default_factory=list)  # of PATRO's levels, as normal scores
    tuning_datasets: int = 0
    tuned_on_sample: bool = False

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
        firm, entries, normal_sd = study.firm, _applicable(study), {}
        if firm.closed_form and (moments := study.normal_moments):
            sd = float((1 / moments[1] + 1 / firm.se**2) ** -0.5)
            normal_sd = {"normal": sd} | ({"belief": sd} if is_conjugate(study.firm) else {})
        if not tuned:
            return cls({n: e for n, e in entries.items() if not tuned_keys(e.rule)}, normal_sd)

        seeds = seeds or Seeds(0, 0)
        path: list[Scores] = []
        pending = {name: entry for name, entry in entries.items() if tuned_keys(entry.rule)}
        fine = not all(isinstance(entry.rule, SmoothRule) for entry in pending.values())
        populations: dict[str, Population] = {}
        believed = stand_in or study.as_believed()
        for name, entry in pending.items():
            imagined = study.as_normal() if entry.prior == "normal" else believed
            if entry.prior not in populations:
                populations[entry.prior] = population_of(imagined, seeds, fine)
            found = tune(name, entry.rule, populations[entry.prior])
            if name == "patro" and study.crosses_spike:
                # The rollout boundary then has corners, which move with the level.
                finer = population_of(imagined, seeds, fine, found.rule)
                found = retune(name, entry.rule, finer, found.path)
            action_keys = entry.rule.action_keys if isinstance(entry.rule, SmoothRule) else ()
            if set(action_keys) & set(tuned_keys(entry.rule)) and (
                local := around_jumps(imagined, populations[entry.prior], found)
            ):
                found = tune(name, entry.rule, local)
            path = found.path if name == "patro" else path
            entries[name] = replace(entry, rule=found.rule)
        population = populations["belief"]
        return cls(entries, normal_sd, path, len(population.measure.mass), population.sampled)

    @property
    def names(self) -> list[str]:
        return list(self.entries)

    @property
    def smooth(self) -> bool:
        """Whether a table can interpolate every rule."""
        return all(isinstance(entry.rule, SmoothRule) for entry in self.entries.values())

    def without(self, names: Container[str]) -> "Lineup":
        return replace(self, entries={n: e for n, e in self.entries.items() if n not in names})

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


def _applicable(study: Study) -> dict[str, Entry]:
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
