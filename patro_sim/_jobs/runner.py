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
from patro_sim._jobs.executors import Pool, guarded
from patro_sim._jobs.folder import Checkpoints, Progress
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.own_code import FileDigests, files_read, has_own_code
from patro_sim._jobs.parcels import Parcel
from patro_sim._jobs.records import Record
from patro_sim._jobs.replay import NotReproduced, Replay
from patro_sim._regret.tally import Scorer, Tally

type Reporter = Callable[[float], None]
"""Told the share of the work that is done."""

_SECONDS_BETWEEN_SAVES = 1.0
_SECONDS_BETWEEN_LOOKS = 5.0  # at whether the pool still has workers, while nothing finishes
_WAITING_PER_SLOT = 8  # finished chunks held behind a slow one, which bounds memory
_SHARE_PREPARING = 0.1  # of a cell's work, for the progress bar
_PREPARING = -1  # in place of a chunk's index


@dataclass(frozen=True)
class _Prepared:
    scorer: Parcel[Scorer]
    chunk_size: int
    record: Record
    files: FileDigests  # that the user's code read


def _prepare(parcel: Parcel[Job]) -> _Prepared:
    job = parcel.open()
    with files_read(has_own_code(job)) as files:
        scorer, record = job.prepare()
    return _Prepared(Parcel(scorer, job.cell.own_types), scorer.chunk_size, record, files)


def _score(parcel: Parcel[Scorer], index: int, size: int) -> Tally:
    return parcel.open().chunk(index, size)


@dataclass
class _RunningCell:
    job: Job
    progress: Progress
    replay: Replay | None = None
    scorer: Parcel[Scorer] | None = None
    chunk_size: int = 0
    next_chunk: int | None = None  # None until the cell has been sent to be prepared
    waiting: dict[int, Tally] = field(default_factory=dict)  # for earlier chunks to finish
    outcome: Tally | Failure | None = None
    saved_at: float = 0.0

    def next_task(self, slots: int) -> tuple[int, tuple[Any, ...]] | None:
        """A chunk's index, and a function with its arguments."""
        if self.next_chunk is None:
            self.next_chunk = _PREPARING
            return _PREPARING, (_prepare, Parcel(self.job, self.job.cell.own_types))
        index = self.next_chunk
        left = self.job.datasets - index * self.chunk_size
        if self.scorer is None or left <= 0 or len(self.waiting) > _WAITING_PER_SLOT * slots:
            return None
        self.next_chunk += 1
        return index, (_score, self.scorer, index, min(self.chunk_size, left))

    def start(self, prepared: _Prepared) -> None:
        if self.replay:
            self.replay.confirm_tuning(prepared.record)
        self.scorer = prepared.scorer
        self.chunk_size = prepared.chunk_size
        self.progress.record = prepared.record
        self.next_chunk = self._chunks_added

    def add(self, index: int, tally: Tally) -> None:
        if index >= self._chunks_added:  # one sent before a replay skipped ahead is not needed
            self.waiting[index] = tally
        while self.outcome is None and self._chunks_added in self.waiting:
            chunk = self.waiting.pop(self._chunks_added)
            total = self.progress.whole + chunk
            if chunk.count == self.chunk_size:
                self.progress.whole = total
            else:
                self.progress.final = total
            if self.replay:
                self._confirm(self.replay, total)
            self.settle()

    def _confirm(self, replay: Replay, total: Tally) -> None:
        confirmed = replay.confirmed(total)
        if replay.lets_skip(confirmed, self.chunk_size) and replay.whole.count > total.count:
            self.progress.whole = replay.whole
            self.next_chunk = max(self.next_chunk or 0, self._chunks_added)
            self.waiting = {k: v for k, v in self.waiting.items() if k >= self._chunks_added}
            self.replay = None
        elif total.count >= replay.count:
            self.replay = None

    def settle(self) -> None:
        """Set `outcome`, if there are enough datasets."""
        progress = self.progress
        if progress.record is None:
            return
        all_done = progress.whole.count == self.job.datasets
        if all_done or self.job.stops_early(progress.record, progress.whole):
            self.outcome = progress.whole
        elif progress.final.count == self.job.datasets:
            self.outcome = progress.final

    @property
    def _chunks_added(self) -> int:
        return self.progress.whole.count // self.chunk_size

    @property
    def is_due_to_save(self) -> bool:
        """Never in the middle of a replay, when the folder holds more than has been redone."""
        if self.outcome:
            return True
        return not self.replay and time.monotonic() > self.saved_at + _SECONDS_BETWEEN_SAVES

    @property
    def share_done(self) -> float:
        if self.outcome:
            return 1.0
        if self.scorer is None:
            return 0.0
        scored = self.progress.whole.count / self.job.datasets
        return _SHARE_PREPARING + (1 - _SHARE_PREPARING) * scored


def run_jobs(
    jobs: list[Job], pool: Pool, checkpoints: Checkpoints | None, report: Reporter
) -> list[Record | Failure]:
    cells = [
        _RunningCell(job, *checkpoints.load(job)) if checkpoints else _RunningCell(job, Progress())
        for job in jobs
    ]
    for cell in cells:
        cell.settle()
    running: dict[Future[Any], tuple[_RunningCell, int]] = {}
    try:
        while unfinished := [cell for cell in cells if cell.outcome is None]:
            slots = pool.slots()
            for cell in unfinished:
                while len(running) < slots and (task := cell.next_task(slots)):
                    index, call = task
                    running[pool.executor.submit(guarded, *call)] = cell, index
            for future in wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done:
                _take(*running.pop(future), future.result(), checkpoints)
            report(sum(cell.share_done for cell in cells) / len(cells))
    except NotReproduced:
        assert checkpoints is not None
        raise checkpoints.other_code() from None
    finally:
        for future in running:
            future.cancel()
    return [_finish(cell, len(cells)) for cell in cells]


def _take(cell: _RunningCell, index: int, result: Any, checkpoints: Checkpoints | None) -> None:
    if cell.outcome is not None:
        return
    if isinstance(result, Failure):
        cell.outcome = result
    elif index == _PREPARING:
        cell.start(result)
        if checkpoints:
            checkpoints.files |= result.files
    else:
        cell.add(index, result)
        if checkpoints and cell.is_due_to_save:
            checkpoints.save(cell.job, cell.progress)
            cell.saved_at = time.monotonic()
    if cell.outcome is not None:  # free the memory
        cell.scorer = None
        cell.waiting = {}


def _finish(cell: _RunningCell, cells: int) -> Record | Failure:
    if isinstance(cell.outcome, Failure):
        return cell.outcome
    return guarded(cell.job.finish, cell.progress.record, cell.outcome, cells)
