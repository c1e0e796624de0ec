"""A run's output folder: who may use it, and the progress saved in it."""

import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from patro_sim._errors import InputError
from patro_sim._evaluation.monte_carlo.tally import EMPTY, Tally
from patro_sim._files import replacing, writable_folder, write
from patro_sim._jobs.fingerprint import fingerprint
from patro_sim._jobs.jobs import Job
from patro_sim._jobs.records import Record
from patro_sim._results.store import RESULTS_FILE, read_results

PROGRESS = ".progress"
REPORT_FILES = ".report-files"  # lists what the report wrote, to tell it from a user's files
# Raise this when a seed gives other datasets or sums: old progress is then left unused.
_PROGRESS_VERSION = 2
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


def remove_report(folder: Path) -> None:
    """Remove what an earlier report wrote, so that nothing stale lies beside new results."""
    listing = folder / REPORT_FILES
    names = listing.read_text().splitlines() if listing.exists() else []
    for path in [*folder.glob("report.html"), *folder.glob("tables/*"), *folder.glob("figures/*")]:
        if path.relative_to(folder).as_posix() in names:
            path.unlink()


class Checkpoints:
    """Saved progress. Nothing old is touched until there is something new to save."""

    def __init__(self, folder: Path, jobs: list[Job], overwrite: bool) -> None:
        self._place, self._jobs = folder / PROGRESS, jobs
        self.fingerprint = fingerprint(jobs)
        self._identity = {"fingerprint": self.fingerprint, "version": _PROGRESS_VERSION}
        self._claimed = False
        if overwrite:
            return
        try:
            saved = json.loads((self._place / "run.json").read_text())
            owner, self._claimed = saved["fingerprint"], saved == self._identity
        except (OSError, ValueError, KeyError, TypeError):
            owner = None
        if (folder / RESULTS_FILE).exists():
            try:
                results, _ = read_results(folder)
            except InputError as error:
                raise InputError(f"{error} {_ELSEWHERE}") from error
            owner = owner or results.attrs["fingerprint"]
            if results.attrs["fingerprint"] == self.fingerprint:
                for job, count in zip(jobs, results["datasets"].values, strict=True):
                    self._keep_longer_run(job, int(count))
        if owner not in (None, self.fingerprint):
            raise InputError(f"The folder {folder} holds a different scenario. {_ELSEWHERE}")

    def _keep_longer_run(self, job: Job, count: int) -> None:
        if count > job.datasets:
            raise InputError(
                f"The folder {self._place.parent} already holds {count:,} datasets of this "
                f"scenario, more than the {job.datasets:,} asked for. {_ELSEWHERE}"
            )

    def load(self, index: int) -> Progress:
        if not self._claimed:
            return Progress()
        try:
            record, sums = (_read(self._place / f"{name}-{index}.npz") for name in ("cell", "sums"))
            progress = Progress(record, _unpack(sums, "whole"), _unpack(sums, "final"))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return Progress()  # starting the cell again gives the same numbers
        self._keep_longer_run(self._jobs[index], progress.whole.count)
        return progress

    def save_record(self, index: int, record: Record) -> None:
        self._write(f"cell-{index}.npz", record)

    def save_sums(self, index: int, progress: Progress) -> None:
        self._write(
            f"sums-{index}.npz", _pack(progress.whole, "whole") | _pack(progress.final, "final")
        )

    def _write(self, name: str, arrays: dict[str, Any]) -> None:
        if not self._claimed:
            shutil.rmtree(self._place, ignore_errors=True)
            self._place.mkdir()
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
