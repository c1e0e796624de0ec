"""Driving a run's cells and chunks through a pool of workers.

Chunks are added up in their own order, whatever order they finish in, so results do not
depend on the workers, nor on where a run was stopped and resumed.
"""

import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from patro_sim._errors import Failure
from patro_sim._evaluation.monte_carlo.tally import Scorer, Tally
from patro_sim._jobs.executors import Parcel, Pool, guarded
from patro_sim._jobs.folder import Checkpoints, Progress
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.records import Record

type Reporter = Callable[[float], None]
"""Told the share of the work that is done."""

_SECONDS_BETWEEN_SAVES = 1.0
_PREPARING = -1


def _parcel[T](job: Job, value: T) -> Parcel[T]:
    return Parcel(value, (*job.cell.own_types, job.model and job.model.estimate))


def _prepare(parcel: Parcel[Job]) -> tuple[Parcel[Scorer], int, Record]:
    job = parcel.open()
    scorer, record = job.prepare()
    return _parcel(job, scorer), scorer.chunk_size, record


def _score(parcel: Parcel[Scorer], index: int, size: int) -> Tally:
    return parcel.open().chunk(index, size)


@dataclass
class _Cell:
    job: Job
    progress: Progress
    scorer: Parcel[Scorer] | None = None
    chunk_size: int = 0
    next_chunk: int | None = None  # None until the cell has been sent to be prepared
    early: dict[int, Tally] = field(default_factory=dict)
    outcome: Tally | Failure | None = None
    saved_at: float = 0.0

    def settle(self) -> None:
        record, whole, final = self.progress.record, self.progress.whole, self.progress.final
        if record is None:
            return
        if whole.count == self.job.datasets or self.job.stops_early(record, whole):
            self.outcome = whole
        elif final.count == self.job.datasets:
            self.outcome = final

    def next_task(self, slots: int) -> tuple[int, tuple[Any, ...]] | None:
        if self.next_chunk is None:
            self.next_chunk = _PREPARING
            return _PREPARING, (_prepare, _parcel(self.job, self.job))
        start = self.next_chunk * self.chunk_size
        if self.scorer is None or start >= self.job.datasets or len(self.early) > 8 * slots:
            return None
        index, self.next_chunk = self.next_chunk, self.next_chunk + 1
        return index, (_score, self.scorer, index, min(self.chunk_size, self.job.datasets - start))

    def add(self, index: int, tally: Tally) -> None:
        self.early[index], progress = tally, self.progress
        while self.outcome is None and (k := progress.whole.count // self.chunk_size) in self.early:
            tally = self.early.pop(k)
            if tally.count == self.chunk_size:
                progress.whole += tally
            else:
                progress.final = progress.whole + tally
            self.settle()

    @property
    def share_done(self) -> float:
        prepared = self.scorer is not None
        return (
            1.0
            if self.outcome
            else prepared * (0.1 + 0.9 * self.progress.whole.count / self.job.datasets)
        )


def run_jobs(
    jobs: list[Job], pool: Pool, checkpoints: Checkpoints | None, report: Reporter
) -> list[Record | Failure]:
    cells = [_Cell(job, checkpoints.load(job.index) if checkpoints else Progress()) for job in jobs]
    for cell in cells:
        cell.settle()
    running: dict[Future[Any], tuple[_Cell, int]] = {}
    try:
        while unfinished := [cell for cell in cells if cell.outcome is None]:
            slots = pool.slots()
            for cell in unfinished:
                while len(running) < slots and (task := cell.next_task(slots)):
                    running[pool.executor.submit(guarded, *task[1])] = cell, task[0]
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                _take(*running.pop(future), future.result(), checkpoints)
            report(sum(cell.share_done for cell in cells) / len(cells))
    finally:
        for future in running:
            future.cancel()
    return [_finish(cell, len(cells)) for cell in cells]


def _take(cell: _Cell, index: int, result: Any, checkpoints: Checkpoints | None) -> None:
    if cell.outcome is not None:
        return
    if isinstance(result, Failure):
        cell.outcome = result
    elif index == _PREPARING:
        cell.scorer, cell.chunk_size, cell.progress.record = result
        cell.next_chunk = cell.progress.whole.count // cell.chunk_size
        if checkpoints:
            checkpoints.save_record(cell.job.index, result[-1])
    else:
        cell.add(index, result)
        if checkpoints and (
            cell.outcome or time.monotonic() > cell.saved_at + _SECONDS_BETWEEN_SAVES
        ):
            checkpoints.save_sums(cell.job.index, cell.progress)
            cell.saved_at = time.monotonic()
    if cell.outcome is not None:
        cell.scorer, cell.early = None, {}


def _finish(cell: _Cell, cells: int) -> Record | Failure:
    if isinstance(cell.outcome, Failure):
        return cell.outcome
    return guarded(cell.job.finish, cell.progress.record, cell.outcome, cells)
