"""One cell of a run: prepared once, scored in chunks, and summed up at the end."""

from dataclasses import dataclass

from patro_sim import _limits as limits
from patro_sim._checks import run
from patro_sim._datasets.sampling import Seeds
from patro_sim._errors import InputError
from patro_sim._jobs import records
from patro_sim._jobs.one_study import sum_up, with_right_model
from patro_sim._jobs.preparing import prepare
from patro_sim._jobs.records import Record
from patro_sim._models.user.own_prior import UserModel
from patro_sim._regret.tally import Scorer, Tally
from patro_sim._scenario.schema import Cell
from patro_sim._study.study import Study

_DEFAULT_DATASETS = {"nuts": 200, "batched": 20_000}  # by engine
_DEFAULT_DATASETS_IF_EXACT = 100_000
_MOST_NUTS_FITS = 1000  # or their cost, in a run that was given no number of datasets


@dataclass(frozen=True)
class Job:
    """`model` is the user's `model=`, which takes the place of the cell's experiment and prior."""

    index: int
    cell: Cell
    model: UserModel | None = None

    def __post_init__(self) -> None:
        by_nuts = self.engine == "nuts"
        units = self.cell.experiment.n or 0
        if self.datasets < 2:
            raise InputError("simulation.datasets: a standard error needs at least 2.")
        if by_nuts and self.datasets > limits.NUTS_DATASETS:
            raise InputError(
                f"simulation.datasets: the limit for NUTS is {limits.NUTS_DATASETS:,}."
            )
        if by_nuts and self._is_exact and units > limits.NUTS_UNITS:
            raise InputError(
                f"experiment.n: the limit for NUTS on single units is {limits.NUTS_UNITS:,}. "
                'Use simulation.engine = "auto", which is exact at any size.'
            )

    @property
    def _is_exact(self) -> bool:
        return self.model is None and self.cell.traits.normal_estimate and self.cell.summarised

    @property
    def engine(self) -> str:
        requested = self.cell.simulation.engine
        return "batched" if requested == "auto" and not self._is_exact else requested

    @property
    def datasets(self) -> int:
        return self.cell.simulation.datasets or _DEFAULT_DATASETS.get(
            self.engine, _DEFAULT_DATASETS_IF_EXACT
        )

    def prepare(self) -> tuple[Scorer, Record]:
        simulation = self.cell.simulation
        study = Study.of(self.cell, model=self.model)
        seeds = Seeds(simulation.seed, self.index)
        scorer, record = prepare(study, seeds, simulation.interpolate is not False)
        return scorer, with_right_model(self.cell, self.index, record)

    def stops_early(self, record: Record, tally: Tally) -> bool:
        return self._target_met(record, tally) or self._too_slow(record, tally)

    def _target_met(self, record: Record, tally: Tally) -> bool:
        target = self.cell.simulation.target_mcse_pct
        if target is None or tally.count < run.LEAST_FOR_A_STANDARD_ERROR:
            return False
        errors = records.estimates(record, tally.count, tally.sums)["gap_to_bayes_pct_mcse"]
        return bool(errors[record["rule"].tolist().index("patro")] <= target)

    def _too_slow(self, record: Record, tally: Tally) -> bool:
        if self.cell.simulation.datasets:
            return False
        cost = tally.count * (record["engine"] == "nuts")
        if "methods" in tally.totals and "_costs" in record:
            cost = tally.totals["methods"][: len(record["_costs"])] @ record["_costs"]
        return bool(cost >= _MOST_NUTS_FITS)

    def finish(self, record: Record, tally: Tally, cells: int) -> Record:
        """Complete a cell's record with its estimates and warnings."""
        record, checked = sum_up(record, tally, cells)
        found = [*record["_warnings"], *records.about_settled(record)]
        found += run.cautions(record, checked)
        target = self.cell.simulation.target_mcse_pct
        if self._too_slow(record, tally) and tally.count < self.datasets:
            found.append(
                f"Posteriors are so slow here that the run stopped at {tally.count:,} datasets. "
                "Set simulation.datasets for more."
            )
        elif target is not None and not self._target_met(record, tally):
            found.append(
                f"simulation.target_mcse_pct = {target:g} was not reached within the cap of "
                f"{self.datasets:,} datasets."
            )
        return record | {"_warnings": records.lines(list(dict.fromkeys(found)))}
