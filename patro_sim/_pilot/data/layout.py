"""Which column of a data file plays which part, and which options go together."""

from dataclasses import dataclass

from patro_sim._errors import InputError, brief, choices
from patro_sim._experiments.base import Traits
from patro_sim._scenario.schema import Cell
from patro_sim._spreadsheets.options import Condition

TRANSFORMS = {"log": 1.0, "neg-log": -1.0}
SUMMARY_OPTIONS = "--n with --mean and --sd, or --n with --successes"


@dataclass(frozen=True)
class Layout:
    """The fields are `decide`'s options."""

    treatment: str | None = None
    outcome: str | None = None
    n: str | None = None
    mean: str | None = None
    sd: str | None = None
    successes: str | None = None
    frequency: str | None = None
    unit: tuple[str, ...] = ()
    period: str | None = None
    start: object = None
    latest: str | None = None
    covariate: tuple[str, ...] = ()
    stratum: tuple[str, ...] = ()
    control: object = None
    treated: tuple[object, ...] = ()
    segment: tuple[str, ...] = ()
    transform: str | None = None
    where: tuple[Condition, ...] = ()
    decimal: str | None = None
    sum: bool = False
    lower_is_better: bool = False

    @property
    def given(self) -> list[str]:
        """The options about a table that were given, as flags."""
        blank = vars(Layout(lower_is_better=self.lower_is_better))
        return [f"--{name}" for name, value in vars(self).items() if value != blank[name]]

    @property
    def columns(self) -> list[tuple[str, str]]:
        """Each column's flag and name."""
        single = "treatment", "outcome", "n", "mean", "sd", "successes", "frequency"
        found = [(f"--{role}", getattr(self, role)) for role in (*single, "period", "latest")]
        found += [("--unit", name) for name in self.unit]
        found += [("--covariate", name) for name in self.covariate]
        found += [("--stratum", name) for name in self.stratum]
        found += [("--segment", name) for name in self.segment]
        return [(flag, name) for flag, name in found if name is not None]

    @property
    def names(self) -> list[str]:
        """The names of the columns that play a part, each once."""
        return list(dict.fromkeys(name for _, name in self.columns))

    @property
    def measure(self) -> str:
        """The column that holds the outcome, in whichever form."""
        return self.outcome or self.mean or self.successes or ""

    @property
    def earlier_measure(self) -> str:
        """The name of the covariate that the rows from before the test give."""
        return f"{self.measure} before the test"

    def among(self, *flags: str) -> list[str]:
        return [flag for flag in self.given if flag in flags]

    def check(self, cell: Cell) -> None:
        """Refuse options that are incomplete, or that the statistics cannot combine."""
        self._check_columns()
        self._check_rows()
        self.check_experiment(cell)

    def check_experiment(self, cell: Cell) -> None:
        if self.transform is not None and self.transform not in TRANSFORMS:
            allowed = choices(self.transform, TRANSFORMS)
            raise InputError(f"transform: {brief(self.transform)} is unknown. {allowed}")
        in_percent = cell.traits.in_percent
        # Once its rows are added up, a unit is a row like any other.
        adjusting = self.among("--period", "--covariate", "--stratum", *["--unit"] * (not self.sum))
        if not cell.traits.has_shortcut:
            self._check_for_own_experiment(cell.traits)
        elif not cell.traits.normal_estimate:
            self._check_for_outcome(cell.traits, adjusting)
        if self.transform and self.n:
            raise InputError(
                "--transform does not combine with summaries (--n): the log of a mean is not the "
                "mean of the logs. Give a row for each unit, or summaries of the logs."
            )
        if self.covariate and self.n and not self.unit:
            raise InputError(
                "--covariate does not combine with summaries (--n), which hide how it varies "
                "between their units. Give groups as --stratum or, if whole rows were "
                "randomised, name them with --unit."
            )
        if self.transform and in_percent:
            raise InputError(
                '--transform does not combine with experiment.scale = "percent_lift": a '
                "difference of logs is already relative. Use one or the other."
            )
        if self.transform == "neg-log" and self.lower_is_better:
            raise InputError(
                "--lower-is-better does not combine with --transform neg-log, which already "
                "counts lower as better: the two would cancel. Leave one out."
            )
        if cell.traits.heterogeneous and (adjusting or in_percent):
            other = adjusting[0] if adjusting else 'experiment.scale = "percent_lift"'
            raise InputError(
                f"{other} does not combine with [heterogeneity], which models each unit's own "
                f"outcome. Remove that table: under {other} the arms' variances may differ anyway."
            )

    def _check_rows(self) -> None:
        """Refuse options that disagree about what a row is."""
        if self.sum and not self.unit:
            raise InputError("--sum needs --unit, the column that says whose rows to add up.")
        if (self.period is None) != (self.start is None):
            raise InputError(
                "--period and --start go together: the column of dates, numbers or labels, and "
                "its value when the test began."
            )
        if self.period and not self.unit:
            raise InputError(
                "--period needs --unit, so that each unit's earlier rows can be its covariate. "
                "Only to leave them out, use --where."
            )
        if self.latest and not (self.n or self.unit):
            raise InputError("--latest needs summaries (--n), or --unit for each unit's own total.")
        if self.n and (other := self.among("--sum", "--frequency")):
            raise InputError(f"{other[0]} does not combine with summaries (--n). Give --outcome.")
        if self.latest and (other := self.among("--period", "--sum")):
            raise InputError(f"{other[0]} does not combine with --latest, which keeps one row.")

    def _check_for_own_experiment(self, traits: Traits) -> None:
        refused = self.among("--period", "--covariate", "--stratum", "--n")
        if refused := refused + ["--lower-is-better"] * self.lower_is_better:
            raise InputError(
                f"{refused[0]} does not combine with {traits.stated}, whose model says how each "
                "outcome arises from the effect. State it there, or leave the experiment out."
            )

    def _check_for_outcome(self, traits: Traits, adjusting: list[str]) -> None:
        stated = traits.stated
        if adjusting:
            raise InputError(
                f"{adjusting[0]} does not combine with {stated}, whose model has only two arms of "
                f"independent units. Without {stated}, the effect is estimated by regression."
                + " Leave out the baseline too, and state the prior and payoff for a difference "
                "or a percent lift." * bool(traits.link)
            )
        if self.transform and traits.link:
            raise InputError(f"--transform does not combine with {stated}, which has its own link.")
        if self.n and not traits.summarised:
            raise InputError(
                f"Summaries (--n) do not combine with {stated}, under which every outcome "
                "matters. Give a row for each unit."
            )

    def _check_columns(self) -> None:
        summaries = self.among("--n", "--mean", "--sd", "--successes")
        if self.treatment is None or not (self.outcome or summaries):
            raise InputError(
                "Name the columns of DATA with --treatment and --outcome. For summaries by arm, "
                f"give {SUMMARY_OPTIONS} in place of --outcome."
            )
        if self.outcome and summaries:
            raise InputError(
                f"--outcome does not combine with {summaries[0]}. Give --outcome for a row a "
                f"unit; for summaries, give {SUMMARY_OPTIONS}."
            )
        if summaries not in ([], ["--n", "--mean", "--sd"], ["--n", "--successes"]):
            raise InputError(f"Summaries need {SUMMARY_OPTIONS}, not {' with '.join(summaries)}.")
        seen: dict[str, str] = {}
        for flag, name in self.columns:
            if not isinstance(name, str):
                raise InputError(f"{flag}: must be a column's name, not {brief(name)}.")
            key = name.strip().casefold()
            # Stores may be numbered within a region, which is a stratum too; and so may a week be.
            may_be_stratum = ["--period"] + ["--unit"] * (len(self.unit) > 1)
            shared = {"--stratum": may_be_stratum, "--segment": ["--stratum", *may_be_stratum[1:]]}
            if key in seen and seen[key] not in shared.get(flag, ()):
                raise InputError(
                    f"The same column, {name!r}, is given for two roles: {seen[key]} and {flag}."
                )
            seen[key] = flag
