"""The tables of a scenario, and one validated cell of its sweep."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from patro_sim import _limits as limits
from patro_sim._errors import InputError
from patro_sim._experiments.base import Arms, Experiment, Traits, WholeNumber, arm_sizes
from patro_sim._experiments.several import SeveralSpec
from patro_sim._payoffs.base import Payoff, Positive, noise_of
from patro_sim._payoffs.conversion import Conversion
from patro_sim._payoffs.demand import OnDemand
from patro_sim._payoffs.learned import as_tables
from patro_sim._plugins import kind_of
from patro_sim._priors.spec import PriorSpec
from patro_sim._rules.base import Rule, parameters

if TYPE_CHECKING:
    from patro_sim._models.base import Model

SHARED_WITH_ANALYSIS = "n", "gamma"


class SimulationSpec(BaseModel):
    """The `[simulation]` table."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    datasets: Annotated[WholeNumber, Field(ge=1, le=limits.DATASETS)] | None = None
    seed: Annotated[WholeNumber, Field(ge=0, lt=2**63)] = 1
    engine: Literal["auto", "conjugate", "quadrature", "batched", "nuts"] = "auto"
    interpolate: bool | None = None  # None is wherever a table of decisions can serve
    target_mcse_pct: Positive | None = None


@dataclass(frozen=True)
class Cell:
    """One combination of a sweep's settings: a complete study."""

    settings: dict[str, Any]
    experiment: Experiment
    payoff: Payoff
    simulation: SimulationSpec
    prior: PriorSpec | None = None
    belief: PriorSpec | None = None
    analysis: Experiment | None = None  # the firm's model, where it is not the experiment
    variants: SeveralSpec | None = None
    segments: SeveralSpec | None = None
    rules: dict[str, Rule] = field(default_factory=dict)
    currency: str = ""
    overridden: tuple[str, ...] = field(
        default=(), compare=False
    )  # the dotted keys that `--set` gave

    def __post_init__(self) -> None:
        if isinstance(self.payoff, Conversion) and self.traits.in_percent:
            raise InputError(
                "experiment.scale: the conversion payoff takes the effect as a log odds ratio, "
                'not as a percent lift. Use payoff.kind = "plain", with the value of one percent.'
            )
        multiplies = isinstance(self.payoff, OnDemand) and self.payoff.multiplies
        if multiplies and self.traits.noise_affects_payoff:
            raise InputError(
                "payoff.effect_scale: under heterogeneity the payoff's noise is the experiment's, "
                "which is not in units. Set heterogeneity.affects_payoff = false, and payoff.sigma."
            )
        own_noise = noise_of(self.payoff) not in (None, self.traits.known_sigma)
        if own_noise and self.traits.noise_affects_payoff:
            raise InputError(
                "payoff.sigma: under heterogeneity the payoff's noise is the experiment's. "
                "Leave it out, or set heterogeneity.affects_payoff = false."
            )

        if self.several:
            self._check_several()

    def _check_several(self) -> None:
        table = self.several[0]
        self.refuse_analysis(f"a study of {table}", "Use one effect to score a wrong model.")
        if self.simulation.engine in ("conjugate", "nuts"):
            raise InputError(
                f'simulation.engine: "{self.simulation.engine}" does not serve [{table}]. Use '
                '"auto": NUTS checks it in the report of `run`.'
            )
        if (count := self.segment_count * self.variant_count) > limits.EFFECTS:
            raise InputError(
                f"segments.count: with the variants it makes {count:,} effects, past the limit of "
                f"{limits.EFFECTS}."
            )
        if self.segments and "bayes_uniform" in self.rules:
            raise InputError("rules.bayes_uniform: under [segments] a built-in rule has this name.")
        if not self.variants:
            return
        if self.segments and self.segments.variance is not None:
            raise InputError(
                "segments.variance: it does not combine with variants, since each segment then "
                "has effects of its own. Give variants.variance, or neither."
            )
        if self.traits.heterogeneous or self.traits.robust:
            raise InputError(
                f"variants: they do not combine with {self.traits.stated}. They serve normal "
                "outcomes, with or without a prior on sigma; binary and count outcomes; and an "
                "experiment of your own."
            )

    @property
    def several(self) -> list[str]:
        """The tables that give it several effects."""
        return [name for name in ("variants", "segments") if getattr(self, name)]

    @property
    def variant_count(self) -> int:
        return (self.variants and self.variants.count) or 1

    @property
    def segment_count(self) -> int:
        return (self.segments and self.segments.count) or 1

    def refuse_several(self, by: str) -> None:
        for table in self.several:
            raise InputError(f"{table}: {by} is for one effect, and does not take this table.")

    @property
    def traits(self) -> Traits:
        return self.experiment._traits()

    @property
    def summarised(self) -> bool:
        """Whether one or two statistics are all that the world and the firm need of a dataset."""
        if self.analysis is None or not self.traits.summarised:
            return self.traits.summarised and not self.several
        world, firm = self.traits, self.analysis._traits()
        if world.link and firm.link:
            return world.link.at_most_one or not firm.link.at_most_one
        return firm.normal_estimate or type(self.analysis) is type(self.experiment)

    def refuse_analysis(self, by: str, advice: str) -> None:
        if self.analysis is not None:
            raise InputError(f"analysis: {by} does not take this table. {advice}")

    def arms(self, n: int | None = None) -> tuple[int, int]:
        """Controls and treated among `n` units; by default the experiment's own n.

        With several effects they are one segment's controls, and one of its treated arms.
        """
        each, gamma = (n or self.experiment.n or 0) / self.segment_count, self.experiment.gamma
        if self.variant_count == 1:
            return arm_sizes(round(each), gamma)
        control = each / (1 + self.variant_count * gamma)
        return round(control), round(gamma * control)

    def totals(self, arms: Arms) -> Arms:
        """All the controls and all the treated units, where `arms` gives these."""
        return self.segment_count * arms[0], self.segment_count * self.variant_count * arms[1]

    def model(self, arms: Arms | None = None) -> "Model":
        """The experiment for one effect, with these `arms` in place of its own."""
        from patro_sim._priors.prior import build_prior  # late: it imports PyMC

        self.require("prior", "experiment.sigma", *([] if arms else ["experiment.n"]))
        assert self.prior is not None
        return self.experiment._model(build_prior(self.prior), arms or self.arms())

    def require(self, *keys: str) -> None:
        """Refuse a cell that lacks keys which only some commands can do without."""
        missing = dict(self.traits.missing)
        if self.experiment.n is None:
            missing["experiment.n"] = "the number of units in both arms together"
        if self.prior is None:
            missing["prior"] = "the table that says how effects are distributed"
        if self.analysis is not None and (lacks := self.analysis._traits().missing):
            key, meaning = next(iter(lacks.items()))
            raise InputError(f"analysis.{key.partition('.')[2]}: missing; it is {meaning}.")
        for table in self.several if "experiment.sigma" in keys else ():  # but for `decide`
            if getattr(self, table).count is None:
                raise InputError(f"{table}.count: missing; it is the number of {table}.")
        for key in keys:
            if key in missing:
                raise InputError(f"{key}: missing; it is {missing[key]}.")

    @property
    def own_types(self) -> tuple[type, ...]:
        """The classes of the experiment, the payoff and the rules. Any may be a user's."""
        parts = self.experiment, self.payoff, *self.rules.values()
        parts += () if self.analysis is None else (self.analysis,)
        return tuple(cls for part in parts for cls in type(part).__mro__)

    def describe(self) -> dict[str, Any]:
        """The cell as a scenario document, with its defaults filled in."""
        document: dict[str, Any] = {"currency": self.currency} if self.currency else {}
        document |= self.experiment._tables()
        if self.analysis is not None:
            keys = self.analysis._tables()["experiment"] | {"kind": kind_of(type(self.analysis))}
            document["analysis"] = {k: v for k, v in keys.items() if k not in SHARED_WITH_ANALYSIS}
        for name in "payoff", "simulation", "prior", "belief", "variants", "segments":
            if (table := getattr(self, name)) is not None:
                document[name] = table.model_dump(exclude_none=True)
        document["payoff"] = {"kind": kind_of(type(self.payoff)), **document["payoff"]}
        document["payoff"] |= as_tables(self.payoff)
        if self.rules:
            document["rules"] = {
                name: {"kind": kind_of(type(rule)), **parameters(rule)}
                for name, rule in self.rules.items()
            }
        return document


@dataclass(frozen=True)
class Scenario:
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
