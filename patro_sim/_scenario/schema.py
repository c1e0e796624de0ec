"""The tables of a scenario, and one validated cell of its sweep."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._payoffs.base import LARGEST, Payoff, Positive, Real, noise_of
from patro_sim._payoffs.conversion import Conversion
from patro_sim._plugins import kind_of
from patro_sim._priors.spec import KeyProblem, PriorSpec
from patro_sim._rules.base import Rule, parameters


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(_whole)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


def _number_or_prior(value: object) -> str:
    return "[prior]" if isinstance(value, dict | PriorSpec) else "[number]"


_PRIOR = Annotated[PriorSpec, Tag("[prior]")]
_EITHER = Discriminator(_number_or_prior)
_REMOVE = "Leave it out, or set it to {}."


class ExperimentSpec(Table):
    """`n` and `sigma` may be left out where data supply them."""

    n: Annotated[Count, Field(ge=2, le=limits.UNITS)] | None = None
    gamma: Positive = 1.0
    sigma: Annotated[Annotated[Positive, Tag("[number]")] | _PRIOR, _EITHER] | None = None
    baseline: Annotated[Annotated[Real, Tag("[number]")] | _PRIOR, _EITHER] = 0.0
    scale: Literal["difference", "percent_lift"] | None = None
    outcome: Literal["normal", "student_t", "binary", "count"] | None = None  # None is normal
    nu: Annotated[float, Field(ge=0.5, le=1e6)] | None = None

    @property
    def known_sigma(self) -> float | None:
        return None if isinstance(self.sigma, PriorSpec) else self.sigma

    @property
    def on_link_scale(self) -> bool:
        return self.outcome in ("binary", "count")

    @property
    def is_the_papers(self) -> bool:
        """Whether the outcome is normal, with a control variance that counts as known."""
        return self.outcome in (None, "normal") and not isinstance(self.sigma, PriorSpec)

    def arms(self, n: int) -> tuple[int, int]:
        """Controls and treated among `n` units."""
        treated = round(n * self.gamma / (1 + self.gamma))
        return n - treated, treated

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_outcome()
        if self.known_sigma is not None and self.known_sigma < 1 / LARGEST:
            raise KeyProblem("sigma", f"must be at least {1 / LARGEST:g}.")
        if self.n is not None and 0 in self.arms(self.n):
            arm = ("control", "treated")[self.arms(self.n).index(0)]
            raise KeyProblem(
                "gamma",
                f"{self.gamma:g} with experiment.n = {self.n} leaves the {arm} arm empty. "
                "Each arm needs at least one unit: raise n or bring gamma nearer 1.",
            )
        return self

    def _check_outcome(self) -> None:
        outcome = f'outcome = "{self.outcome or "normal"}"'
        if self.outcome == "student_t" and self.nu is None:
            raise KeyProblem("nu", f"missing; {outcome} needs the noise's degrees of freedom.")
        if self.outcome != "student_t" and self.nu is not None:
            fault = f'belongs to outcome = "student_t", not to {outcome}.'
            raise KeyProblem("nu", f"{fault} {_REMOVE}")
        if self.on_link_scale and self.sigma is not None:
            raise KeyProblem(
                "sigma", f"{outcome} has none; the payoff's is payoff.sigma. {_REMOVE}"
            )
        if self.on_link_scale and "baseline" not in self.model_fields_set:
            link = "log odds" if self.outcome == "binary" else "log mean count"
            raise KeyProblem(
                "baseline", f"missing; {outcome} needs a prior on the controls' {link}."
            )
        if not self.on_link_scale and isinstance(self.baseline, PriorSpec):
            raise KeyProblem(
                "baseline", f"must be a number, since its prior is flat for {outcome}."
            )
        if self.scale == "percent_lift" and not self.is_the_papers:
            raise KeyProblem(
                "scale",
                "percent_lift needs a normal outcome, with no prior on sigma. "
                "For a lift in a rate, leave out experiment.outcome too.",
            )


class HeterogeneitySpec(Table):
    on: Literal["treated_variance", "effect_variance"]
    alpha: Annotated[float, Field(ge=0.1, le=1e8)]
    beta: Positive
    affects_payoff: bool = True
    upper: Positive | None = None


class SimulationSpec(Table):
    datasets: Annotated[Count, Field(ge=1, le=limits.DATASETS)] | None = None
    seed: Annotated[Count, Field(ge=0, lt=2**63)] = 1
    engine: Literal["auto", "conjugate", "quadrature", "batched", "nuts"] = "auto"
    interpolate: bool | None = None  # None is wherever a table of decisions can serve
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
    rules: dict[str, Rule] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.heterogeneity and not self.experiment.is_the_papers:
            raise InputError(
                "heterogeneity: it needs a normal outcome whose experiment.sigma is a number. "
                "Leave it out for any other."
            )
        if isinstance(self.payoff, Conversion) and self.experiment.scale == "percent_lift":
            raise InputError(
                "experiment.scale: the conversion payoff takes the effect as a log odds ratio, "
                'not as a percent lift. Use payoff.kind = "plain", with the value of one percent.'
            )
        uneven = self.heterogeneity and self.heterogeneity.affects_payoff
        if uneven and noise_of(self.payoff) not in (None, self.experiment.sigma):
            raise InputError(
                "payoff.sigma: under heterogeneity the payoff's noise is the experiment's. "
                "Leave it out, or set heterogeneity.affects_payoff = false."
            )

    def require(self, *keys: str) -> None:
        """Refuse a cell that lacks keys which only some commands can do without."""
        values = {
            "experiment.n": (self.experiment.n, "the number of units in both arms together"),
            "experiment.sigma": (
                self.experiment.on_link_scale or self.experiment.sigma,
                "the sd of one unit's noise",
            ),
            "prior": (self.prior, "the table that says how effects are distributed"),
        }
        for key in keys:
            if values[key][0] is None:
                raise InputError(f"{key}: missing; it is {values[key][1]}.")

    @property
    def own_types(self) -> tuple[type, ...]:
        """The classes of the payoff and the rules, any of which may be a user's."""
        return tuple(
            cls for each in (self.payoff, *self.rules.values()) for cls in type(each).__mro__
        )

    def describe(self) -> dict[str, Any]:
        """The cell as a scenario document, with its defaults filled in."""
        tables = {name: table for name, table in vars(self).items() if isinstance(table, BaseModel)}
        document = {name: table.model_dump(exclude_none=True) for name, table in tables.items()}
        document["payoff"] = {"kind": kind_of(type(self.payoff)), **document["payoff"]}
        if self.rules:
            document["rules"] = {
                name: {"kind": kind_of(type(rule)), **parameters(rule)}
                for name, rule in self.rules.items()
            }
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
