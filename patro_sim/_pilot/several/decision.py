"""Every rule's choice among a real experiment's variants, in each of its segments."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from patro_sim._errors import InputError
from patro_sim._evaluation.single import Decisions, decide_effects
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.learned import learned_keys
from patro_sim._payoffs.newsvendor import Newsvendor
from patro_sim._pilot.cautions import cells, conflicts, signs
from patro_sim._pilot.cautions.refits import answer
from patro_sim._pilot.data.reading import Data, refuse_impossible
from patro_sim._pilot.decision import about_one_row, learned_in, scales_apart
from patro_sim._pilot.observation import Observation
from patro_sim._pilot.remarks import Remarks
from patro_sim._pilot.several.observing import Observed, observe
from patro_sim._pilot.several.split import Split
from patro_sim._rules.bayes import Bayes
from patro_sim._rules.calling import Choices
from patro_sim._scenario.schema import Cell

_ROUNDING = 1e-13  # of the stakes
_FLAGGED = 2e-3  # the most that a sound pair of arms is warned of one thing
_UNLIKELY = 0.05
_FEW_DRAWS = 1e6  # effective ones; with more, a posterior's mean is right to a thousandth of its sd


@dataclass(frozen=True)
class SeveralDecision:
    cell: Cell
    observation: Observation
    split: Split
    found: Decisions
    remarks: Remarks
    misfits: list[str] = field(default_factory=list)

    @property
    def data(self) -> Data:
        return self.split.data

    @cached_property
    def rollout(self) -> Array:
        """By rule and effect: whether the rule would roll it out, were it alone."""
        stake, entries = self.observation.study.problem.stake, self.found.lineup.entries.values()
        by_gain = np.array(
            [isinstance(entry.rule, Bayes) and not entry.uniform for entry in entries]
        )
        tied = np.abs(self.found.gain) < _ROUNDING * abs(stake)
        return self.found.rollout & ~(tied & by_gain[:, None])

    @cached_property
    def chosen(self) -> Array:
        """By rule and segment: the effect that it rolls out, or else its leading one."""
        found, inference = self.found, self.found.inference
        chosen = []
        for k, entry in enumerate(found.lineup.entries.values()):
            margin = 2.0 * self.rollout[k] - 1
            if entry.uniform:
                chosen.append(inference.chosen(entry, inference.decide("", entry)))
            elif isinstance(entry.rule, Bayes):  # by the gain, which exists where losses do not
                chosen.append(inference.effects.chosen(margin, found.gain[k]))
            else:
                chosen.append(inference.chosen(entry, Choices(margin, found.action[k])))
        return np.array(chosen)

    @cached_property
    def learned(self) -> dict[str, tuple[float, float]]:
        """Each learned key's posterior mean and sd, averaged over the segments."""
        study, nodes = self.observation.study, self.found.inference.believed.nodes
        shares = study.effects.by_row(np.ones(1)) / study.effects.variants
        found = {}
        for key in learned_keys(self.cell.payoff):
            mean, sd = np.dot(learned_in(nodes, study.problem.payoff, key), shares)
            found[key] = float(mean), float(sd)
        return found


def on_several(cell: Cell, data: Data, remarks: Remarks, tune: bool) -> SeveralDecision:
    traits, layout = cell.traits, data.layout
    of_rows, of_cells = signs.about_rows(cell, data), signs.about_cells(data)
    scale = signs.about_scale(cell, data)
    likely = [advice.text(layout) for advice in (of_rows, scale, of_cells) if advice]
    try:
        refuse_impossible(data, traits)
        split = Split.of(data)
        seen = observe(cell, split)
        found = decide_effects(seen.whole.study, seen.whole.data, cell.simulation.seed, tune)
    except InputError as error:  # a likely mistake is then the likely cause
        raise InputError(" ".join([*likely, str(error)])) from error

    others = [of_rows, scale, *([] if of_rows else signs.about_balance(data))]
    others += [cells.lower_is_better(data)] * traits.has_shortcut
    remarks.warn(*(advice.text(layout) for advice in others if advice))
    if of_cells:
        remarks.add(of_cells.text(layout), not traits.robust or not cells.wild_rows(data))
    remarks.notes += [advice.text(layout) for advice in [cells.hidden_rows(data)] if advice]
    misfits = [] if likely else _about_pairs(seen, split, remarks)
    remarks.notes += [*seen.notes, *filter(None, [about_one_row(cell, data)])]
    if not of_rows:
        _about_arm_sizes(cell, split, remarks)
    remarks.warn(*seen.whole.study.cautions(), *found.cautions)
    if isinstance(cell.payoff, Newsvendor) and (found.action[0] < 0).any():
        remarks.warn("A best order is negative: normal demand is a poor model this close to zero.")
    if (draws := found.inference.believed.effective_draws.min()) < _FEW_DRAWS:
        remarks.notes.append(
            f"The posteriors are sampled in part, so a mean has a Monte Carlo standard error of up "
            f"to {draws**-0.5:.1%} of its sd."
        )
    return SeveralDecision(seen.cell, seen.whole, split, found, remarks, misfits)


def _tell(
    texts: Iterable[str | None], split: Split, remarks: Remarks, by_chance: bool = True
) -> str | None:
    """One remark for all the effects that have one, of which it quotes the first.

    Of many effects a few are flagged `by_chance`, and then it is a note. Returns any warning.
    """
    found = [(effect, text) for effect, text in enumerate(texts) if text]
    if not found:
        return None
    more = f" The like holds for {len(found) - 1:,} more." * (len(found) > 1)
    text = f"In {split.place(found[0][0])}, taken alone: {found[0][1]}{more}"
    if by_chance and bdtrc(len(found) - 1, len(split.pairs), _FLAGGED) > _UNLIKELY:
        remarks.notes.append(f"{text} Among {len(split.pairs):,} effects that may be chance.")
        return None
    remarks.warn(text)
    return text


def _about_pairs(seen: Observed, split: Split, remarks: Remarks) -> list[str]:
    """What each test of two arms would be warned of. Returns the misfits."""
    cell, pairs = seen.cell, seen.pairs
    if not cell.traits.has_shortcut:
        return []
    texts = (" ".join(conflicts.misfits(each, cell.traits.link, answer(each))) for each in pairs)
    misfit = _tell(texts, split, remarks)
    _tell(map(conflicts.few_events, pairs), split, remarks, by_chance=False)
    if all(getattr(cell, table).variance is None for table in cell.several):
        _tell(map(conflicts.surprise, pairs), split, remarks)
    _tell([scales_apart(cell, pairs[0])], split, remarks, by_chance=False)
    return [misfit] if misfit else []


def _about_arm_sizes(cell: Cell, split: Split, remarks: Remarks) -> None:
    each = [Remarks() for _ in split.pairs]
    for own, records in zip(each, split.pairs, strict=True):
        control, treated = records.arms
        conflicts.arm_ratio(cell.experiment, (control.units, treated.units), own)
    _tell((" ".join(own.warnings) for own in each), split, remarks)
