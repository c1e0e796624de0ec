"""The tables of a scenario, and one validated cell of its sweep."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from patro_sim._errors import InputError
from patro_sim._payoffs.base import LARGEST, Payoff, Positive, Real
from patro_sim._payoffs.registry import kind_of
from patro_sim._scenario import limits
from patro_sim._scenario.prior_spec import KeyProblem, PriorSpec


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(_whole)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class ExperimentSpec(Table):
    """`n` and `sigma` may be left out where data supply them."""

    n: Annotated[Count, Field(ge=2, le=limits.UNITS)] | None = None
    gamma: Positive = 1.0
    sigma: Positive | None = None
    baseline: Real = 0.0
    scale: Literal["difference", "percent_lift"] | None = None

    def arms(self, n: int) -> tuple[int, int]:
        """Controls and treated among `n` units."""
        treated = round(n * self.gamma / (1 + self.gamma))
        return n - treated, treated

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sigma is not None and self.sigma < 1 / LARGEST:
            raise KeyProblem("sigma", f"must be at least {1 / LARGEST:g}.")
        if self.n is not None and 0 in self.arms(self.n):
            arm = ("control", "treated")[self.arms(self.n).index(0)]
            raise KeyProblem(
                "gamma",
                f"{self.gamma:g} with experiment.n = {self.n} leaves the {arm} arm empty. "
                "Each arm needs at least one unit: raise n or bring gamma nearer 1.",
            )
        return self


class HeterogeneitySpec(Table):
    on: Literal["treated_variance", "effect_variance"]
    alpha: Annotated[float, Field(ge=0.1, le=1e8)]
    beta: Positive
    affects_payoff: bool = True
    upper: Positive | None = None


class SimulationSpec(Table):
    datasets: Annotated[Count, Field(ge=1, le=limits.DATASETS)] | None = None
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    engine: Literal["auto", "conjugate", "quadrature", "nuts"] = "auto"
    target_mcse_pct: Positive | None = None


@dataclass(frozen=True)
class Cell:
    """One combination of a sweep's settings: a complete study."""

    settings: dict[str, Any]
    experiment: ExperimentSpec
    payoff: Payoff
    simulation: SimulationSpec
    prior: PriorSpec | None = None
    belief: PriorSpec | None = None
    heterogeneity: HeterogeneitySpec | None = None

    def require(self, *keys: str) -> None:
        """Refuse a cell that lacks keys which only some commands can do without."""
        values = {
            "experiment.n": (self.experiment.n, "the number of units in both arms together"),
            "experiment.sigma": (self.experiment.sigma, "the sd of one unit's noise"),
            "prior": (self.prior, "the table that says how effects are distributed"),
        }
        for key in keys:
            if values[key][0] is None:
                raise InputError(f"{key}: missing; it is {values[key][1]}.")

    def describe(self) -> dict[str, Any]:
        """The cell as a scenario document, with its defaults filled in."""
        tables = {name: table for name, table in vars(self).items() if isinstance(table, BaseModel)}
        document = {name: table.model_dump(exclude_none=True) for name, table in tables.items()}
        document["payoff"] = {"kind": kind_of(type(self.payoff)), **document["payoff"]}
        return document


@dataclass(frozen=True)
class Scenario:
    name: str
    title: str
    document: dict[str, Any]
    cells: list[Cell]

    def require(self, *keys: str) -> None:
        for cell in self.cells:
            cell.require(*keys)

    def only_cell(self, command: str, ignoring: tuple[str, ...] = ()) -> Cell:
        """The one cell; `ignoring` names swept keys that the command does not use."""
        keys = [key for key in self.cells[0].settings if key not in ignoring]
        if len(self.cells) > 1 and keys:
            key = keys[0]
            raise InputError(
                f"{command} needs one cell, but the sweep has {len(self.cells)}. "
                f"Fix each swept key with --set, as in --set {key}=VALUE."
            )
        return self.cells[0]
