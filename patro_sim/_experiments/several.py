"""The `[variants]` and `[segments]` tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from pydantic import BaseModel, ConfigDict, Field

from patro_sim import _limits as limits
from patro_sim._experiments.base import WholeNumber
from patro_sim._experiments.built_in import PositiveOrPrior, positive_parameter

if TYPE_CHECKING:
    from patro_sim._priors.prior import Part


class SeveralSpec(BaseModel):
    """With a `variance` the effects are normal about one draw from the prior; else independent."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    count: Annotated[WholeNumber, Field(ge=1, le=limits.EFFECTS)] | None = None
    variance: PositiveOrPrior | None = None


def variance_in(table: str, spec: SeveralSpec | None) -> Part | None:
    if spec is None or spec.variance is None:
        return None
    return positive_parameter(f"{table}.variance", spec.variance)
