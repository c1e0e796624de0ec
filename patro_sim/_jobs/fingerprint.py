"""Telling whether a folder holds the same scenario. `replay` tells whether it is the same code."""

import hashlib
import json
from typing import Any

from patro_sim._jobs.jobs import Job


def fingerprint(jobs: list[Job]) -> str:
    """Equal for two runs that differ at most in their title, currency and length.

    Stored results hold it, so it must stay the same from one release to the next.
    """
    described = []
    for job in jobs:
        cell: dict[str, Any] = job.cell.describe()
        cell.pop("currency", None)
        for key in ("datasets", "target_mcse_pct"):
            cell["simulation"].pop(key, None)
        if job.model:
            cell["model"] = job.model.specimens
        described.append(cell)
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()
