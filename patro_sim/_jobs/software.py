"""The code that turns a seed into numbers. Sums from other code must not be added to ours."""

import hashlib
import sys
from importlib.metadata import version
from pathlib import Path

LIBRARIES = "numba", "numpy", "nutpie", "pymc", "pytensor", "scipy"


def _source_digest() -> str:
    """A version number would miss a checkout that was edited, or is at another commit."""
    package = Path(__file__).parents[1]
    sources = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    digest = hashlib.sha256()
    for name in sources:
        digest.update(f"{name}\0{(package / name).read_text(encoding='utf-8')}\0".encode())
    return digest.hexdigest()[:12]


# Found on import: a process that outlives an upgrade goes on running what it had loaded.
SOFTWARE = {
    "patro-sim": f"source {_source_digest()}",
    "Python": f"{sys.version_info.major}.{sys.version_info.minor}",
} | {name: version(name) for name in LIBRARIES}
