"""What a stress test or a hedge is asked, checked before any work is done."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from patro_sim._errors import InputError, brief, choices
from patro_sim._payoffs.base import LARGEST
from patro_sim._priors.spec import PriorSpec
from patro_sim._rules.registry import STANDARD
from patro_sim._scenario.editing import plain
from patro_sim._scenario.reading import read_toml
from patro_sim._scenario.schema import Cell
from patro_sim._scenario.validation import validate_prior

CLASS_NAMES = "bell", "any"
OWN_PRIOR = "your prior"  # its name among the rivals
_MOST_RIVALS = 50


@dataclass(frozen=True)
class Request:
    rule: str = "patro"
    among: str | None = None  # None is "bell", unless there is a share
    share: float | None = None  # of contamination
    lower: float | None = None
    upper: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else float(self.lower)
        upper = math.inf if self.upper is None else float(self.upper)
        return lower, upper

    def check(self, cell: Cell) -> None:
        names = [*(name for name, entry in STANDARD.items() if entry.prior != "truth"), *cell.rules]
        if self.rule not in names:
            known = isinstance(self.rule, str) and self.rule in STANDARD
            fault = "is what gaps are measured from" if known else "is not a known rule"
            raise InputError(f"--rule: {brief(self.rule)} {fault}. {choices(self.rule, names)}")
        for key, value in ("contaminate", self.share), ("lower", self.lower), ("upper", self.upper):
            number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (number and not math.isnan(value)):
                raise InputError(f"--{key}: must be a number, not {brief(value)}.")
        lower, upper = self.bounds
        if not lower < upper:
            raise InputError(f"--lower ({lower:g}) must be below --upper ({upper:g}).")
        if self.share is not None:
            self._check_contamination(self.share)
        elif self.among not in (None, *CLASS_NAMES):
            allowed = choices(self.among, CLASS_NAMES)
            raise InputError(f"--among: {brief(self.among)} is not a class of priors. {allowed}")

    def _check_contamination(self, share: float) -> None:
        if self.among is not None:
            raise InputError(
                "Give either --contaminate, for a prior that is wrong, or --among, for one that "
                "is right."
            )
        if not 0 < share <= 1:
            hint = f" For {share:g}%, write {share / 100:g}." if 1 < share <= 100 else ""
            raise InputError(
                f"--contaminate: the share must be between 0 and 1, not {share:g}.{hint}"
            )
        if not max(map(abs, self.bounds)) <= LARGEST:
            raise InputError(
                "--contaminate needs a finite --lower and --upper, the range of the stray effects. "
                "The further they may lie, the more they can cost, without limit."
            )


@dataclass(frozen=True)
class Doubts:
    """What a hedge is to guard against: stray effects, or else rival priors by name."""

    strays: Request | None = None
    rivals: dict[str, PriorSpec] = field(default_factory=dict)

    @classmethod
    def of(cls, cell: Cell, strays: Request, rival: Any) -> "Doubts":
        sources = rival_sources(rival)
        if strays.share is not None and sources:
            raise InputError(
                "Give either --contaminate, for stray effects, or --rival, for other priors, "
                "not both."
            )
        if strays.share is not None:
            strays.check(cell)
            return cls(strays)
        if not sources:
            raise InputError(
                "hedge needs to know what you doubt: give --contaminate with --lower and --upper, "
                "or one --rival or more."
            )
        if strays.lower is not None or strays.upper is not None:
            raise InputError(
                "--lower and --upper are the range of the stray effects, so they go with "
                "--contaminate. To bound a rival, set lower and upper in its [prior]."
            )
        if len(sources) > _MOST_RIVALS:
            raise InputError(f"--rival: the limit is {_MOST_RIVALS}, not {len(sources)}.")
        assert cell.prior is not None
        rivals = {OWN_PRIOR: cell.prior}
        for position, source in enumerate(sources, 1):
            name, prior = _rival(source, position)
            rivals[f"{name} ({position})" if name in rivals else name] = prior
        return cls(None, rivals)


def rival_sources(rival: Any) -> Sequence[object]:
    """One rival may be given without a list."""
    single = isinstance(rival, str | os.PathLike | Mapping)
    sources = [rival] if single else [] if rival is None else rival
    if not isinstance(sources, Sequence):
        raise InputError(f"rival: must be a list of paths or tables, not {brief(rival)}.")
    return sources


def _rival(source: object, position: int) -> tuple[str, PriorSpec]:
    """From a file with a [prior] table, from such a document, or from the table itself."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        name, where = path.stem, f"--rival {path}"
        if not path.is_file():
            raise InputError(f"{where}: {'a folder, not a' if path.is_dir() else 'no such'} file.")
        table = read_toml(path).get("prior")
    elif isinstance(source, Mapping):
        name = where = f"rival {position}"
        table = source if "dist" in source else source.get("prior")
    else:
        raise InputError(f"rival {position}: must be a path or a table, not {brief(source)}.")
    if not isinstance(table, Mapping):
        raise InputError(f"{where}: it has no [prior] table.")
    try:
        prior = validate_prior(plain(table))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return "".join(c if c.isprintable() else " " for c in name), prior
