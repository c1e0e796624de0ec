"""The right-hand side of the regression: treatment, covariates and strata, for any outcome."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from patro_sim._errors import InputError
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.data.records import Records
from patro_sim._pilot.estimation import cr2
from patro_sim._pilot.estimation.absorbing import Absorber
from patro_sim._pilot.estimation.strata import stratum_weights
from patro_sim._spreadsheets.categories import Categories

NOTHING_LEFT = 1e-12  # of a column's sum of squares
_NEARLY_A_COPY = 0.02  # of the treatment's sum of squares


@dataclass(frozen=True)
class Span:
    """The terms of a weighted regression: sets of categories, and columns orthonormal to them."""

    absorb: Absorber
    weight: Array
    columns: tuple[Array, ...] = ()

    @property
    def rank(self) -> int:
        return self.absorb.rank + len(self.columns)

    def residual(self, values: Array) -> Array:
        values = self.absorb(_centred(values, self.weight))
        for column in self.columns:
            values = values - (self.weight * column) @ values * column
        return values

    def unexplained(self, values: Array) -> float:
        """The share of their variance that the terms leave."""
        return _share(self.residual(values), values, self.weight)

    def widened(self, values: Array) -> "Span":
        """By one step of Gram and Schmidt's method, so that a term given twice counts once."""
        left = self.residual(values)
        if not _share(left, values, self.weight) > NOTHING_LEFT:
            return self
        return replace(self, columns=(*self.columns, left / np.sqrt(self.weight @ left**2)))

    def adjust(self, contrast: Array, records: Records) -> cr2.Adjustment:
        """The contrast that CR2 puts in place of this one, beside residuals from these terms."""
        root = np.sqrt(self.weight)
        groups = self.absorb.groups

        def dense(rows: Array) -> Array:
            own = [column[rows] for column in self.columns]
            return np.column_stack([self.absorb.basis(rows), *own]) * root[rows, None]

        loading = root / np.sqrt(self.absorb.totals)[groups.codes]
        basis = cr2.Basis(groups, loading, dense, self.rank - groups.count)
        copies = None if records.unit else records.size
        found = cr2.adjust(basis, contrast / root, records.unit, copies)
        return replace(found, contrast=found.contrast * root)


def _centred(values: Array, weight: Array) -> Array:
    return values - weight @ values / weight.sum()


def _share(left: Array, values: Array, weight: Array) -> float:
    return float(weight @ left**2 / (weight @ _centred(values, weight) ** 2))


class Design:
    """Weighted least squares. The treatment's coefficient is `contrast` @ outcome."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self.notes: list[str] = []
        by_stratum = stratum_weights(records)
        self.reweighted = by_stratum is not None
        self.weight = records.sizes if by_stratum is None else records.sizes * by_stratum
        self._terms = records.covariates | {stratum.name: stratum for stratum in records.strata}
        others = self._other_terms()
        assigned = 1.0 * records.treated
        if (share := others.unexplained(assigned)) < _NEARLY_A_COPY:
            self._refuse_a_copy(assigned, exact=share <= NOTHING_LEFT)
        self.span = others.widened(assigned)
        # By Frisch, Waugh and Lovell, only what the other terms leave of the treatment matters.
        left = self.weight * self.span.columns[-1]
        self.contrast = left / (left @ assigned)

    def fit(self, outcome: Array) -> tuple[float, Array]:
        """The treatment's coefficient, and the residuals."""
        return float(self.contrast @ _centred(outcome, self.weight)), self.span.residual(outcome)

    @cached_property
    def adjustment(self) -> cr2.Adjustment:
        return self.span.adjust(self.contrast, self.records)

    def with_finer_strata(self, groups: Categories) -> Span:
        """The same terms, with groups that split the strata in place of those."""
        sets = [term for term in self.records.covariates.values() if isinstance(term, Categories)]
        span = Span(Absorber([groups, *sets], self.weight), self.weight)
        for column in self.span.columns:
            span = span.widened(column)
        return span

    def _other_terms(self) -> Span:
        sets = [term for term in self._terms.values() if isinstance(term, Categories)]
        span = categories = Span(Absorber(sets, self.weight), self.weight)
        for name, term in self._terms.items():
            if isinstance(term, Categories):
                continue
            before = span
            columns = list(filter(np.ptp, filled_in(term)))
            for values in columns:
                span = span.widened(values)
            if span is before and all(categories.widened(each) is categories for each in columns):
                within = " within the categories" * bool(sets)
                self.notes.append(
                    f"The covariate {name!r} is constant{within}, so it adds nothing."
                )
        return span

    def _refuse_a_copy(self, assigned: Array, exact: bool) -> None:
        """Name the term that leaves nothing of the treatment to compare."""
        for name, term in self._terms.items():
            if isinstance(term, Categories):
                alone = Span(Absorber([term], self.weight), self.weight)
                if alone.unexplained(assigned) < NOTHING_LEFT:
                    as_unit = " or, if it is what was randomised, give it as --unit"
                    raise InputError(
                        f"Column {name!r} copies the treatment: none of its values is found in "
                        f"both arms. Leave it out{as_unit * (term.count > 2)}."
                    )
                continue
            copies = [
                np.ptp(values) and 1 - np.corrcoef(values, assigned)[0, 1] ** 2 < _NEARLY_A_COPY
                for values in filled_in(term)
            ]
            if any(copies[1:]):
                raise InputError(
                    f"Column {name!r} is missing in one arm and present in the other, so it copies "
                    "the treatment. Leave it out."
                )
            if copies[0]:
                raise InputError(
                    f"Column {name!r} copies the treatment{'' if exact else ' almost exactly'}, so "
                    "their effects cannot be told apart. A covariate must date from before the "
                    "test."
                )
        if exact:
            raise InputError(
                f"Together, the columns {', '.join(map(repr, self._terms))} copy the treatment, so "
                "its effect cannot be told from theirs. Leave one out."
            )


def filled_in(covariate: Array) -> list[Array]:
    """The covariate; or where it has gaps, it with a constant there, and an indicator of them."""
    missing = np.isnan(covariate)
    if not missing.any():
        return [covariate]
    constant = 0.0 if missing.all() else covariate[~missing].mean()
    return [np.where(missing, constant, covariate), 1.0 * missing]
