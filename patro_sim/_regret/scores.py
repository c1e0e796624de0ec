"""Regret, as a function of posteriors and decisions.

A decision is an action u and a real margin, and the rule rolls out where the margin is positive.
With Π the net payoff of a rollout and τ* the break-even effect, its regret on a dataset is

    holds back:   E[Π(τ|τ)⁺ | data]                      type 2: the oracle's gain, missed
    rolls out:    E[−Π(u|τ); τ ≤ τ* | data]              type 1: where the oracle would not
                + E[Π(τ|τ) − Π(u|τ); τ > τ* | data]      operational: where it would

All three are smooth in the data, and only the choice between them jumps. So they are kept apart
as `Scores`, and `split_regret` joins them, for every command.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from patro_sim._models.base import Model, Truth
from patro_sim._numerics.arrays import Array, Quantities, select
from patro_sim._payoffs.problem import Problem
from patro_sim._regret.variants import Oracle
from patro_sim._rules.base import Entry
from patro_sim._rules.calling import Choices
from patro_sim._study.inference import Inference
from patro_sim._study.study import Study

MEASURES = ("type_1", "type_2", "operational", "rollout_rate", "error_rate")
PARTS = slice(3)  # the measures that add up to regret
ERROR_RATE = MEASURES.index("error_rate")
LOG_DENSITY, ORACLE_GAIN, ORACLE_ROLLOUT, SHARED = range(4)

_SMALLEST_BATCH = 16
_PARTS_A_BATCH = 64  # of the prior, past which batches shrink in proportion


@register_jitable
def split_regret(acts: Any, holds: Any, type_1: Any, operational: Any, oracle_gain: Any) -> Any:
    """Type 1, type 2 and operational regret, given the weight on rolling out and on not."""
    return acts * type_1, holds * oracle_gain, acts * operational


def total_regret(acts: Array, holds: Array, cost: Array, oracle_gain: Array) -> Array:
    """Where `cost` is the type 1 and the operational cost of rolling out together."""
    of_rollout, of_holding, _ = split_regret(acts, holds, cost, 0, oracle_gain)
    return of_rollout + of_holding


@dataclass(frozen=True)
class Scores:
    """What each rule's decision costs on each dataset, with rolling out and holding back kept
    apart.

    The last axis of `values` has three columns that all rules share: the dataset's log density, the
    oracle's expected gain, and the chance that the oracle rolls out. Four blocks follow, each with
    a column for each rule: margins, type 1 costs, operational costs and actions. The other axes are
    those of the datasets. One array, so that a table can interpolate all of it alike.

    With several effects a row is a choice: one segment's, among any variants.
    """

    values: Array
    rules: int
    # Among variants, by choice and rule: the row of the one chosen, and the chance that it is best.
    chosen: Array | None = None
    is_best: Array | None = None

    def _block(self, index: int) -> Array:
        return self.values[..., SHARED + index * self.rules : SHARED + (index + 1) * self.rules]

    @property
    def log_density(self) -> Array:
        return self.values[..., LOG_DENSITY]

    @property
    def oracle_gain(self) -> Array:
        return self.values[..., ORACLE_GAIN, None]

    @property
    def oracle_rollout(self) -> Array:
        return self.values[..., ORACLE_ROLLOUT, None]

    @property
    def margin(self) -> Array:
        return self._block(0)

    @property
    def type_1(self) -> Array:
        return self._block(1)

    @property
    def operational(self) -> Array:
        return self._block(2)

    @property
    def action(self) -> Array:
        return self._block(3)

    @property
    def without_actions(self) -> Array:
        return self.values[..., : SHARED + 3 * self.rules]

    def first(self, count: int) -> "Scores":
        chosen = None if self.chosen is None else self.chosen[:count]
        return Scores(self.values[:count], self.rules, chosen)

    def without_costs(self, chosen: Array) -> "Scores":
        """A copy in which no rule has any regret at the chosen entries of the first axis."""
        copy = Scores(self.values.copy(), self.rules)
        for costs in copy.oracle_gain, copy.type_1, copy.operational:
            costs[chosen] = 0
        return copy

    @property
    def gain(self) -> Array:
        """The expected net payoff of rolling out, whether or not the rule does."""
        return self.oracle_gain - self.type_1 - self.operational

    @property
    def regret(self) -> Array:
        acts = self.margin > 0
        return total_regret(acts, ~acts, self.type_1 + self.operational, self.oracle_gain)

    def measures(self, weights: tuple[Array, Array] | None = None) -> Array:
        """The `MEASURES`, on a new last axis. `weights` stand in for rolling out and for not."""
        acts, holds = weights or (self.margin > 0, self.margin <= 0)
        parts = split_regret(acts, holds, self.type_1, self.operational, self.oracle_gain)
        wrong = acts * (1 - self.oracle_rollout) + holds * self.oracle_rollout
        return np.stack([*parts, acts, wrong], axis=-1)


def score(
    inference: Inference, entries: dict[str, Entry], log_density: Array | float = 0.0
) -> Scores:
    """Let each rule decide, and weigh its decision under the true posterior."""
    truth = inference.scoring
    with np.errstate(over="ignore", invalid="ignore"):
        decisions = [inference.decide(name, entry) for name, entry in entries.items()]
        if inference.effects.variants > 1:
            return _among_variants(inference, [*entries.values()], decisions)
        type_1, operational = zip(*(truth.costs(d.action) for d in decisions), strict=True)
        shared = np.broadcast_arrays(log_density, truth.oracle_gain, truth.oracle_rollout)
    columns = [*shared, *(d.margin for d in decisions), *type_1, *operational]
    return Scores(np.column_stack([*columns, *(d.action for d in decisions)]), len(entries))


def oracle_of(inference: Inference) -> Oracle:
    assert inference.holdout.joint is not None
    return Oracle(inference.scoring, inference.effects, inference.holdout.joint)


def _among_variants(inference: Inference, entries: list[Entry], decisions: list[Choices]) -> Scores:
    oracle = oracle_of(inference)
    chosen = list(map(inference.chosen, entries, decisions))
    by_rule = [
        [each.margin[rows], *oracle.costs(rows, each.action), each.action[rows]]
        for each, rows in zip(decisions, chosen, strict=True)
    ]
    shared = np.zeros(len(oracle.gain)), oracle.gain, oracle.rollout
    values = np.column_stack([*shared, *np.concatenate(np.swapaxes(by_rule, 0, 1))])
    is_best = np.column_stack([oracle.is_best(rows) for rows in chosen])
    return Scores(values, len(entries), np.column_stack(chosen), is_best)


def batch_size(study: Study) -> int:
    world = min(study.world, study.firm, key=lambda model: model.batch_size)
    parts = len(world.prior.parts) if world.prior else 1
    usual = world.batch_size // (study.resolution * (1 + parts // _PARTS_A_BATCH))
    return max(usual, _SMALLEST_BATCH // study.effects.count, 1)


def score_directly(
    study: Study, entries: dict[str, Entry], data: Array, rng: np.random.Generator | None = None
) -> tuple[Scores, Array]:
    """Scores with each dataset's log density, and the engine's estimate of its own error."""
    values, errors = [], []
    step = batch_size(study)
    for start in range(0, len(data), step):
        inference = study.infer(data[start : start + step], rng, "grid").held_out()
        values.append(score(inference, entries, inference.true.log_evidence).values)
        errors.append(inference.true.error)
    return Scores(np.concatenate(values), len(entries)), np.concatenate(errors)


def rows(
    model: Model, truth: Truth, data: Array, estimate: Array, scores: Scores
) -> dict[str, Array]:
    """Single datasets, to look into."""
    record = {
        "row_effect": truth.effect,
        "row_difference": estimate,
        "row_rollout": 1.0 * (scores.margin > 0),
        "row_action": scores.action,
        "row_expected_gain": scores.gain,
    }
    return record | {f"row_{name}": values for name, values in model.shown(truth, data).items()}


def regret_at(
    problem: Problem, action: Array, effect: Array, given: Quantities, best: Array
) -> tuple[Array, Array]:
    """The regret of rolling out with this action, and of holding back, where the effect is known.

    `best` is the oracle's net payoff there.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        loss = problem.loss(action, effect, given, best)
    return loss - np.minimum(best, 0), np.maximum(best, 0)


def realised_regret(study: Study, truth: Truth, scores: Scores) -> Array:
    """Regret by choice and rule at the true effects. It takes no posterior, so checks one."""
    problem, effects = study.problem, truth.effect.reshape(-1, study.effects.variants)
    parameters = {name: x.ravel() if x.ndim else x for name, x in truth.parameters.items()}
    given = select(study.world.quantities_in(parameters), np.s_[:, None])
    largest = effects.max(axis=1, keepdims=True)
    effect = largest if scores.chosen is None else effects.ravel()[scores.chosen]
    with np.errstate(over="ignore", invalid="ignore"):
        best, own = problem.best_net(largest, given), problem.best_net(effect, given)
        of_rollout, missed = regret_at(problem, scores.action, effect, given, own)
        oracle = np.maximum(best, 0)
        of_choice = np.where(effect < largest, oracle - missed, 0)  # both gains may be infinite
    return np.where(scores.margin > 0, of_rollout + of_choice, oracle)


def moments(terms: Array) -> Array:
    """The count, the sum and the sum of squares of each column."""
    return np.stack([terms**power for power in range(3)]).sum(axis=1)
