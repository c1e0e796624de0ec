"""Which column of a data file plays which part, and which options go together."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from patro_sim._errors import InputError, brief, choices
from patro_sim._scenario.schema import Cell, ExperimentSpec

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
    unit: str | None = None
    covariate: tuple[str, ...] = ()
    stratum: tuple[str, ...] = ()
    control: object = None
    treated: object = None
    transform: str | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    decimal: str | None = None

    @property
    def given(self) -> list[str]:
        """The options that were given, as flags."""
        blank = vars(Layout())
        return [f"--{name}" for name, value in vars(self).items() if value != blank[name]]

    @property
    def columns(self) -> list[tuple[str, str]]:
        """Each column's flag and name."""
        single = "treatment", "outcome", "n", "mean", "sd", "successes", "unit"
        found = [(f"--{role}", getattr(self, role)) for role in single]
        found += [("--covariate", name) for name in self.covariate]
        found += [("--stratum", name) for name in self.stratum]
        return [(flag, name) for flag, name in found if name is not None]

    @property
    def measure(self) -> str:
        """The column that holds the outcome, in whichever form."""
        return self.outcome or self.mean or self.successes or ""

    def among(self, *flags: str) -> list[str]:
        return [flag for flag in self.given if flag in flags]

    def check(self, cell: Cell, lower_is_better: bool) -> None:
        """Refuse options that are incomplete, or that the statistics cannot combine."""
        self._check_columns()
        if self.transform is not None and self.transform not in TRANSFORMS:
            allowed = choices(self.transform, TRANSFORMS)
            raise InputError(f"transform: {brief(self.transform)} is unknown. {allowed}")
        in_percent = cell.experiment.scale == "percent_lift"
        adjusting = self.among("--unit", "--covariate", "--stratum")
        if not cell.experiment.is_the_papers:
            self._check_for_outcome(cell.experiment, adjusting)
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
        if self.transform == "neg-log" and lower_is_better:
            raise InputError(
                "--lower-is-better does not combine with --transform neg-log, which already "
                "counts lower as better: the two would cancel. Leave one out."
            )
        if cell.heterogeneity and (adjusting or in_percent):
            other = adjusting[0] if adjusting else 'experiment.scale = "percent_lift"'
            raise InputError(
                f"{other} does not combine with [heterogeneity], which models each unit's own "
                f"outcome. Remove that table: under {other} the arms' variances may differ anyway."
            )

    def _check_for_outcome(self, spec: ExperimentSpec, adjusting: list[str]) -> None:
        normal = spec.outcome in (None, "normal")
        stated = "a prior on experiment.sigma" if normal else f'outcome = "{spec.outcome}"'
        if adjusting:
            raise InputError(
                f"{adjusting[0]} does not combine with {stated}, whose model has only two arms of "
                "independent units. Leave that key out, and the effect is estimated by regression."
            )
        if self.transform and spec.on_link_scale:
            raise InputError(f"--transform does not combine with {stated}, which has its own link.")
        if self.n and spec.outcome == "student_t":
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
            if (key := name.strip().casefold()) in seen:
                raise InputError(
                    f"The same column, {name!r}, is given for two roles: {seen[key]} and {flag}."
                )
            seen[key] = flag
