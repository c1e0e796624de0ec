"""A run's output folder: who may use it, and the progress saved in it."""

import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from patro_sim._errors import InputError
from patro_sim._files import replacing, writable_folder, write
from patro_sim._jobs.fingerprint import fingerprint
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.own_code import FileDigests, code_digest, file_digest, has_own_code
from patro_sim._jobs.records import Record
from patro_sim._jobs.replay import Replay
from patro_sim._jobs.software import SOFTWARE
from patro_sim._output.folders import Folder
from patro_sim._output.unrecorded import REPORT_LISTING
from patro_sim._regret.tally import EMPTY, Tally
from patro_sim._results.dataset import Results
from patro_sim._results.store import RESULTS_FILE, read_results

PROGRESS = ".progress"
REPORT_PAGE = "report.html"
_ELSEWHERE = "Choose another folder, or pass --overwrite to replace it."


@dataclass
class Progress:
    """`whole` sums whole chunks, which a longer run can build on; `final` adds the last part."""

    record: Record | None = None
    whole: Tally = EMPTY
    final: Tally = EMPTY


@contextmanager
def locked(path: Path) -> Iterator[Path]:
    """Hold a writable folder. The system frees the lock however the process ends."""
    lock = FileLock(writable_folder(path) / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"The folder {path} is in use by another run.") from None
    try:
        yield path
    finally:
        lock.release()


def remove_report(folder: Folder) -> None:
    """Remove what an earlier report wrote, so that nothing stale lies beside new results."""
    folder.remove(REPORT_PAGE, "tables/*", "figures/*")
    (folder.path / REPORT_LISTING).unlink(missing_ok=True)


def check_for_solution(folder: Path, own_fingerprint: str) -> None:
    """Refuse a folder that holds a run, finished or not, or the solution of another scenario."""
    a_run = InputError(f"The folder {folder} holds a run. {_ELSEWHERE}")
    if (folder / PROGRESS).exists():
        raise a_run
    if stored := _stored(folder):
        if stored.attrs.get("command") != "solve":
            raise a_run
        if stored.attrs["fingerprint"] != own_fingerprint:
            raise InputError(f"The folder {folder} holds a different scenario. {_ELSEWHERE}")


def remove_progress(folder: Path) -> None:
    shutil.rmtree(folder / PROGRESS, ignore_errors=True)


def _stored(folder: Path) -> Results | None:
    if not (folder / RESULTS_FILE).exists():
        return None
    try:
        return read_results(folder)[0]
    except InputError as error:
        raise InputError(f"{error} {_ELSEWHERE}") from error


class Checkpoints:
    """Saved progress. Nothing old is touched until there is something new to save.

    Progress saved by other software is left unused, since a seed may have given it other sums.
    """

    def __init__(self, folder: Path, jobs: list[Job], overwrite: bool) -> None:
        self.fingerprint = fingerprint(jobs)
        self.files: FileDigests = {}  # that the user's code has read in this run
        self._folder = folder
        self._place = folder / PROGRESS
        self._cells = len(jobs)
        # Taken before the code runs, which may fill caches of its own.
        self._code = {job.index: code_digest(job) for job in jobs if has_own_code(job)}
        self._file_digest = cache(file_digest)
        self._identity = {"fingerprint": self.fingerprint, "software": SOFTWARE}
        self._records_saved: set[int] = set()
        self._claimed = False  # whether the saved progress is this run's
        if not overwrite:
            self._refuse_another_run(jobs)

    def _refuse_another_run(self, jobs: list[Job]) -> None:
        try:
            saved = json.loads((self._place / "run.json").read_text())
            owner = saved["fingerprint"]
            self._claimed = saved == self._identity
        except (OSError, ValueError, KeyError, TypeError):
            owner = None
        if results := _stored(self._folder):
            owner = owner or results.attrs["fingerprint"]
            if results.attrs["fingerprint"] == self.fingerprint and "datasets" in results:
                for job, count in zip(jobs, results["datasets"].values, strict=True):
                    self._keep_longer_run(job, int(count))
        if owner not in (None, self.fingerprint):
            raise InputError(f"The folder {self._folder} holds a different scenario. {_ELSEWHERE}")

    def _keep_longer_run(self, job: Job, count: int) -> None:
        if count > job.datasets:
            raise InputError(
                f"The folder {self._folder} already holds {count:,} datasets of this "
                f"scenario, more than the {job.datasets:,} asked for. {_ELSEWHERE}"
            )

    def other_code(self) -> InputError:
        return InputError(
            f"The folder {self._folder} holds a different scenario: your own code no longer gives "
            "the results saved there. It has changed, or data that it reads have, or it draws "
            f"random numbers of its own. {_ELSEWHERE}"
        )

    def load(self, job: Job) -> tuple[Progress, Replay | None]:
        """Progress to build on; or, under a user's code, none yet and sums to reproduce."""
        if not self._claimed:
            return Progress(), None
        try:
            record = _read(self._place / f"cell-{job.index}.npz")
            sums = _read(self._place / f"sums-{job.index}.npz")
            saved = Progress(record, _unpack(sums, "whole"), _unpack(sums, "final"))
            code, files = json.loads(sums["own_code"].item())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return Progress(), None  # starting the cell again gives the same numbers
        self._keep_longer_run(job, saved.whole.count)
        # A user's subclass may bear the kind of a built-in part, so either side may be the user's.
        if job.index not in self._code and not sums["by_own_code"]:
            return saved, None
        same_files = all(self._file_digest(path) == digest for path, digest in files.items())
        unchanged = code is not None and code == self._code.get(job.index) and same_files
        if unchanged:
            self.files |= files
        return Progress(), Replay(record, saved.whole, saved.final, unchanged, self._cells)

    def save(self, job: Job, progress: Progress) -> None:
        if job.index not in self._records_saved:
            assert progress.record is not None
            self._write(f"cell-{job.index}.npz", progress.record)
            self._records_saved.add(job.index)
        origin = {
            "by_own_code": job.index in self._code,
            "own_code": json.dumps([self._code.get(job.index), self.files]),
        }
        sums = _pack(progress.whole, "whole") | _pack(progress.final, "final")
        self._write(f"sums-{job.index}.npz", sums | origin)

    def _write(self, name: str, arrays: dict[str, Any]) -> None:
        if not self._claimed:
            self._place.mkdir(exist_ok=True)
            for earlier in [*self._place.glob("cell-*.npz"), *self._place.glob("sums-*.npz")]:
                earlier.unlink()
            write(self._place / "run.json", json.dumps(self._identity))
            self._claimed = True
        with replacing(self._place / name) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)


def _read(path: Path) -> Record:
    with path.open("rb") as file, np.load(file) as arrays:
        return dict(arrays)


def _pack(tally: Tally, name: str) -> Record:
    marks = [*tally.trace, (tally.count, tally.sums)]
    counts, sums = (np.array(column) for column in zip(*marks, strict=True))
    details = {f"{name}:{key}": values for key, values in tally.details.items()}
    totals = {f"{name}+{key}": values for key, values in tally.totals.items()}
    return {f"{name}_counts": counts, f"{name}_sums": sums, **details, **totals}


def _unpack(arrays: Record, name: str) -> Tally:
    *trace, last = zip(arrays[f"{name}_counts"].tolist(), arrays[f"{name}_sums"], strict=True)
    details, totals = (
        {key.removeprefix(start): values for key, values in arrays.items() if key.startswith(start)}
        for start in (f"{name}:", f"{name}+")
    )
    return Tally(*last, tuple(trace), details, totals)
