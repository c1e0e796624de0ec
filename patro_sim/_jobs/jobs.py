"""One cell of a run: prepared once, scored in chunks, and summed up at the end."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from patro_sim._checks import calibration
from patro_sim._checks import comparison as checks
from patro_sim._errors import InputError
from patro_sim._evaluation.exact import Solution, solve_study
from patro_sim._evaluation.monte_carlo import Seeds, Simulator
from patro_sim._evaluation.nuts_scoring import NutsScorer
from patro_sim._evaluation.study import Study
from patro_sim._evaluation.tally import Tally, estimate
from patro_sim._evaluation.user_scoring import Fitter, prepare_user_model
from patro_sim._jobs import records
from patro_sim._jobs.records import Record
from patro_sim._scenario import limits
from patro_sim._scenario.schema import Cell

_LEAST_FOR_A_STANDARD_ERROR = 100


class Scorer(Protocol):
    @property
    def chunk_size(self) -> int: ...

    def chunk(self, index: int, size: int) -> Tally:
        """Sums over the datasets of one chunk, which depend on nothing but its seed."""


@dataclass(frozen=True)
class Job:
    index: int
    cell: Cell
    fitter: Fitter | None = None

    def __post_init__(self) -> None:
        if self.datasets < 2:
            raise InputError("simulation.datasets: a standard error needs at least 2.")
        if self.by_nuts and self.datasets > limits.NUTS_DATASETS:
            raise InputError(
                f"simulation.datasets: the limit for NUTS is {limits.NUTS_DATASETS:,}."
            )
        if self.by_nuts and not self.fitter and (self.cell.experiment.n or 0) > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit for NUTS on single units is {limits.NUTS_UNITS:,}. "
                'Use simulation.engine = "auto", which is exact at any size.'
            )

    @property
    def by_nuts(self) -> bool:
        return self.fitter is not None or self.cell.simulation.engine == "nuts"

    @property
    def datasets(self) -> int:
        return self.cell.simulation.datasets or (200 if self.by_nuts else 100_000)

    @property
    def seeds(self) -> Seeds:
        return Seeds(self.cell.simulation.seed, self.index)

    def prepare(self) -> tuple[Scorer, Record]:
        if self.fitter:
            return prepare_user_model(self.cell, self.fitter, self.seeds)
        solution = solve_study(Study.of(self.cell), for_lookup=not self.by_nuts)
        solution, simulator, errors = self._checked(solution)
        study = solution.study
        record = records.describe(solution) | records.priors(study) | errors
        record |= records.curves(solution, simulator)
        record |= {
            "exact_regret": solution.regret,
            "_remainder": solution.table.outside.amount[:, :3].T,
        }
        if not self.by_nuts:
            record |= records.sample(solution, simulator) | checks.cross_check(solution, simulator)
            return simulator, record
        del record["interpolation_error"], record["regret_interpolation_error"]
        record["engine"] = np.array("nuts")
        if max(len(study.world.prior.parts), len(study.firm.prior.parts)) > 1:
            note = (
                "NUTS cannot sample a point mass or cross between modes, so it sampled each "
                "continuous part of the prior alone; quadrature weighed the parts by evidence."
            )
            record["_warnings"] = np.append(record["_warnings"], note)
        return NutsScorer(study, solution.lineup.rules, simulator), record

    def _checked(self, solution: Solution) -> tuple[Solution, Simulator, Record]:
        """Check the table against direct solves, and refine it once if PATRO's gap needs that."""
        for last_try in (self.by_nuts, True):
            simulator = Simulator.of(solution, self.seeds)
            errors = checks.check_interpolation(solution, simulator)
            if last_try or not errors["_rough"][simulator.names.index("patro")]:
                break
            solution = solution.refined()
        return solution, simulator, errors

    def target_met(self, record: Record, tally: Tally) -> bool:
        target = self.cell.simulation.target_mcse_pct
        if target is None or tally.count < _LEAST_FOR_A_STANDARD_ERROR:
            return False
        errors = estimate(tally.count, tally.sums, record)["gap_to_bayes_pct_mcse"]
        return bool(errors[record["rule"].tolist().index("patro")] <= target)

    def finish(self, record: Record, tally: Tally, cells: int) -> Record:
        """Estimates and warnings. `cells` share one allowance for false alarms."""
        record = record | estimate(tally.count, tally.sums, record) | _trace(record, tally)
        for name, values in tally.details.items():
            record[name] = values[: records.SAMPLE_ROWS] if name.startswith("row_") else values
        if len(record.get("_realised", ())) > 1:
            record |= checks.summarise_realised(record["_realised"])
        record["datasets"] = np.array(tally.count)
        record["calibration_p_value"] = np.array(calibration.uniformity_p_value(record["pit"]))
        record["calibration_level"] = np.array(calibration.FALSE_ALARM_RATE / cells)
        found = [
            *self._about_size(record, tally),
            *self._about_checks(record),
            *_about_fits(record),
        ]
        return record | {"_warnings": records.lines([*record["_warnings"], *found])}

    def _about_size(self, record: Record, tally: Tally) -> list[str]:
        found, target = [], self.cell.simulation.target_mcse_pct
        if tally.count < _LEAST_FOR_A_STANDARD_ERROR:
            found.append(
                f"With only {tally.count} datasets the standard errors are themselves rough."
            )
        if target is not None and not self.target_met(record, tally):
            found.append(
                f"simulation.target_mcse_pct = {target:g} was not reached within the cap of "
                f"{self.datasets:,} datasets."
            )
        if "_regret" in record and tally.count >= _LEAST_FOR_A_STANDARD_ERROR:
            regret = record["_regret"]
            if (regret.max(axis=0) > 0.2 * regret.sum(axis=0)).any():
                found.append(
                    "One dataset carries over a fifth of a rule's regret: it is heavy-tailed or "
                    "infinite, and the standard errors are likely too small."
                )
            gaps = regret[:, record["rule"].tolist().index("patro")] - regret[:, 0]
            if (carrying := int((gaps > 1e-9 * regret[:, 0].mean()).sum())) < 10:
                found.append(
                    f"PATRO parted from the Bayes rule on only {carrying} datasets, so the "
                    "standard error of its gap is rough, and may be too small."
                )
        return found

    def _about_checks(self, record: Record) -> list[str]:
        found, names, regret = [], record["rule"], record["regret"]
        if record["calibration_p_value"] < record["calibration_level"]:
            wrong_belief = "bayes_true" in names
            found.append(
                f"Calibration failed (p = {record['calibration_p_value']:.1g}). "
                + (
                    "That is the expected result, since the firm's belief is not the true prior."
                    if wrong_belief
                    else "The posteriors do not match the model, so do not trust these results."
                )
            )
        if "interpolation_error" in record and (rough := record["_rough"]).any():
            found.append(
                f"Interpolation is rough for {', '.join(names[rough])}: on some datasets its "
                "error nears the gap being measured. The standard errors include its mean."
            )
        if "realised_regret" in record:
            spread = np.hypot(record["realised_regret_mcse"], record["regret_mcse"])
            apart = np.abs(record["realised_regret"] - regret) > 5 * spread + record["_floor"]
            if (apart := apart & (record["_realised_support"] > 100)).any():
                found.append(
                    f"The regret realised at the true effect disagrees with the estimate for "
                    f"{', '.join(names[apart])}, by over 5 standard errors."
                )
        return found


def _about_fits(record: Record) -> list[str]:
    if "fit_flagged" not in record or not record["fit_flagged"].any():
        return []
    total, failed = len(record["fit_failed"]), int(record["fit_failed"].sum())
    found = []
    if flagged := int(record["fit_flagged"].sum()) - failed:
        found.append(
            f"{flagged} of {total} NUTS fits were flagged and kept: R-hat up to "
            f"{np.nanmax(record['fit_r_hat']):.3f}, bulk ESS down to "
            f"{np.nanmin(record['fit_ess']):.0f}, "
            f"{record['fit_divergences'].sum():.0f} divergences "
            "in all, or a mean far from the exact one."
        )
    if failed:
        remedy = "the exact engine scored" if "exact_regret" in record else "new draws replaced"
        found.append(f"{failed} of {total} NUTS fits failed to run; {remedy} those datasets.")
    return found


def _trace(record: Record, tally: Tally) -> Record:
    marks = [*tally.trace, (tally.count, tally.sums)]
    estimates = [estimate(count, sums, record) for count, sums in marks]
    names = "regret", "regret_mcse", "gap_to_bayes", "gap_to_bayes_mcse"
    trace = {f"trace_{name}": np.array([each[name] for each in estimates]) for name in names}
    return trace | {"trace_datasets": np.array([count for count, _ in marks], dtype=float)}
