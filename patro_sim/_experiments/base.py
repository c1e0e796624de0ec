"""What an experiment states: its keys, its PyMC model and its classical estimate."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from patro_sim import _limits as limits
from patro_sim._numerics.arrays import Array
from patro_sim._payoffs.base import Positive


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


WholeNumber = Annotated[int, BeforeValidator(_whole)]


class Experiment(BaseModel):
    """How data arise from an effect. Subclass it to state your own."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: ClassVar[str] = ""

    n: Annotated[WholeNumber, Field(ge=2, le=limits.UNITS)] | None = None
    gamma: Positive = 1.0

    @property
    def treated(self) -> Array:
        """1 for each treated unit and 0 for each control. Controls come first."""
        return np.repeat([0.0, 1.0], arm_sizes(self.n or 0, self.gamma))

    def model(self, effect: Any) -> Any:
        """State the data given the effect, inside an open PyMC model."""
        raise NotImplementedError("an experiment must define model(effect)")

    def estimate(self, outcome: Any) -> tuple[float, float]:
        """The classical estimate of the effect from one dataset, and its standard error."""
        raise NotImplementedError


def arm_sizes(n: int, gamma: float) -> tuple[int, int]:
    """Controls and treated among n units, with gamma treated units for each control."""
    treated = round(n * gamma / (1 + gamma))
    return n - treated, treated


def has_estimate(experiment: Experiment) -> bool:
    return type(experiment).estimate is not Experiment.estimate
