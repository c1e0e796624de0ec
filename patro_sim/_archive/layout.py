"""Which column of an archive plays which part, and which options go together."""

from dataclasses import dataclass

import numpy as np

from patro_sim._errors import InputError, brief, choices
from patro_sim._spreadsheets.options import Condition

COUNTS = ("control_n", "control_successes", "treated_n", "treated_successes")
_FORMS = (
    ("effect", "se"),
    ("effect", "variance"),
    ("effect", "lower", "upper"),
    ("effect", "p_value"),
    COUNTS,
)


@dataclass(frozen=True)
class ArchiveLayout:
    """The fields are `fit_prior`'s options."""

    effect: str | None = None
    se: str | None = None
    variance: str | None = None
    lower: str | None = None
    upper: str | None = None
    p_value: str | None = None
    control_n: str | None = None
    control_successes: str | None = None
    treated_n: str | None = None
    treated_successes: str | None = None
    level: float = 0.95
    latest: str | None = None
    test: tuple[str, ...] = ()
    transform: str | None = None
    where: tuple[Condition, ...] = ()
    decimal: str | None = None

    @property
    def roles(self) -> dict[str, str]:
        """The columns that hold each row's result."""
        known = dict.fromkeys(role for form in _FORMS for role in form)
        return {role: str(getattr(self, role)) for role in known if getattr(self, role) is not None}

    @property
    def columns(self) -> list[str]:
        return [*self.roles.values(), *map(str, self.test), *filter(None, [self.latest])]

    def check(self) -> None:
        form = tuple(self.roles)
        if form not in _FORMS:
            flags = ", ".join("--" + role.replace("_", "-") for role in form)
            raise InputError(
                "Name the archive's columns in one of two ways: --effect with just one of --se, "
                "--variance, --lower and --upper, or --p-value; or all of --control-n, "
                "--control-successes, --treated-n and --treated-successes. "
                f"You gave {flags or 'none'}."
            )
        if not (isinstance(self.level, float | np.floating) and 0 < self.level < 1):
            raise InputError(
                f"level: must lie between 0 and 1, as 0.95 does, not {brief(self.level)}."
            )
        if self.level != 0.95 and "lower" not in form:
            raise InputError("--level is that of an interval, so it needs --lower and --upper.")
        if self.latest and not self.test:
            raise InputError("--latest needs --test, the column that says whose row each is.")
        if self.transform not in (None, "log"):
            allowed = choices(self.transform, ["log"])
            raise InputError(f"transform: {brief(self.transform)} is unknown. {allowed}")
        if self.transform and form == COUNTS:
            raise InputError(
                "--transform does not combine with counts, which give log odds ratios."
            )
