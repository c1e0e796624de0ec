"""The rules that compete in a study, with their quantiles tuned before any dataset is drawn."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from patro_sim._engines.conjugate import Conjugate
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.table import Tolerances, tabulate
from patro_sim._evaluation.tuning import Tuning, tune
from patro_sim._numerics.arrays import Array
from patro_sim._numerics.tiling import Measure, X
from patro_sim._priors.prior import normal_prior
from patro_sim._rules.base import Rule
from patro_sim._rules.bayes import Bayes
from patro_sim._rules.classical import NAIVE, SIGNIFICANCE
from patro_sim._rules.plug_in import AsIfNormal, PlugIn


def tolerances_for(study: Study, tuning: bool = False) -> Tolerances:
    """Regret is flat in the quantiles at their best, so tuning can do with less."""
    if study.world.variance is None:
        # A numerical maximiser leaves noise of about 1e-8, which is not worth resolving.
        floor = 1e-8 if study.problem.has_closed_forms else 1e-6
        return Tolerances((12, 1), max(floor, 3 * study.roughness), 1e-10, 400)
    if tuning:
        return Tolerances((8, 6), 1e-2, 1e-4, 70)
    return Tolerances((8, 6), 2e-5 if study.doubt_jumps else 2e-4, 1e-6, 220)


def standard_rules(tuning: Tuning | None, classical: bool = True) -> dict[str, Rule]:
    rules: dict[str, Rule] = {"bayes": Bayes()}
    if tuning:
        rules["patro"] = tuning.patro
        rules["rollout_only"] = tuning.rollout_only
        rules["operations_only"] = tuning.operations_only
    rules["pto"] = PlugIn()
    return rules | ({"naive": NAIVE, "significance": SIGNIFICANCE} if classical else {})


@dataclass(frozen=True)
class Lineup:
    rules: dict[str, Rule]
    tuning: Tuning | None
    posterior_sd: float | None = None  # where the firm's posterior is normal

    @classmethod
    def of(cls, study: Study, tuned: bool = True) -> "Lineup":
        """The firm tunes under its own belief. Without `tuned`, the quantile rules are left out."""
        believed, firm = study.as_believed(), study.firm
        tuning = _tune(believed) if tuned else None
        rules, sd = standard_rules(tuning), None
        if moments := firm.prior.moments:
            normal = Conjugate(*moments, firm.se, firm.sigma) if moments[1] > 0 else None
            if normal and firm.prior.normal and not firm.variance:
                sd = float(np.sqrt(normal.posterior_variance))
            elif normal and tuned and firm.se * 1e-7 < np.sqrt(moments[1]) < firm.se * 1e7:
                rules |= _as_if_normal(believed, normal)
        if not study.believes_truth:
            rules["bayes_true"] = Bayes(knows_true_prior=True)
        return cls(rules, tuning, sd)

    @property
    def reference(self) -> str:
        return "bayes_true" if "bayes_true" in self.rules else "bayes"

    def without(self, names: dict[str, str]) -> "Lineup":
        return replace(self, rules={k: rule for k, rule in self.rules.items() if k not in names})

    def quantiles(self) -> dict[str, Array]:
        """q_r, q_o, delta_r and delta_o by rule; NaN where a rule has none."""
        scores, sds = np.full((2, len(self.rules), 2), np.nan)
        for k, rule in enumerate(self.rules.values()):
            sd = self.posterior_sd
            if isinstance(rule, AsIfNormal):
                sd, rule = float(np.sqrt(rule.engine.posterior_variance)), rule.rule
            if isinstance(rule, PlugIn) and rule != PlugIn():
                # A normal posterior's mean is its median; any other's is no fixed quantile.
                pair = rule.rollout_score, rule.operations_score
                scores[k] = [(0.0 if sd else np.nan) if score is None else score for score in pair]
                sds[k] = sd or np.nan
        (q_r, q_o), (delta_r, delta_o) = ndtr(scores).T, (scores * sds).T
        return {"q_r": q_r, "q_o": q_o, "delta_r": delta_r, "delta_o": delta_o}

    def cautions(self) -> list[str]:
        if self.tuning is None or self.tuning.converged:
            return []
        return [
            "The alternating algorithm had not settled when it was stopped; PATRO may do better."
        ]


def _tune(study: Study) -> Tuning:
    tolerances = tolerances_for(study, tuning=True)
    tuning = _tune_near(PlugIn(0.0, 0.0), study, tolerances)
    if study.doubt_jumps:  # then the rollout boundary has corners, which move with the level
        return _tune_near(tuning.patro, study, replace(tolerances, tolerance=1e-4, most_tiles=120))
    return tuning


def _tune_near(guess: PlugIn, study: Study, tolerances: Tolerances) -> Tuning:
    table = tabulate(study, {"guess": guess, "pto": PlugIn()}, tolerances)
    tiling = table.tiling[~table.void]
    if len(study.world.prior.parts) > 1 and study.world.variance is None:
        # A mixture's quantiles have corners, which move with the level.
        heavy = (table.tile_regret > 1e-4 * table.regret_scale).any(axis=1)
        finer = table.tiling[heavy]
        for _ in range(3):
            finer = finer.halved(np.full(len(finer), X))
        tiling = table.tiling[~heavy & ~table.void] + finer
    points = tiling.points()
    evidence, posterior = study.fit(table.coordinates.summaries(*points))
    log_density = posterior.log_evidence + table.coordinates.log_jacobian(*points)
    datasets = Measure(tiling, log_density.reshape(tiling.shape))
    tolerance = 2e-3 if study.world.variance else min(50 * tolerances.tolerance, 2e-3)
    with np.errstate(over="ignore", invalid="ignore"):
        return tune(evidence.believed, datasets, tolerance)


def _as_if_normal(study: Study, engine: Conjugate) -> dict[str, Rule]:
    imagined = study.with_prior(normal_prior(engine.prior_mean, engine.prior_variance))
    return {"patro_normal": AsIfNormal(engine, _tune(imagined).patro)}
