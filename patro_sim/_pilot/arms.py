"""The outcomes of a real experiment, by arm."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from patro_sim._errors import InputError, brief, choices
from patro_sim._numerics.arrays import Array
from patro_sim._tables.labels import Labels, read_rows
from patro_sim._tables.numbers import to_numbers

_TRANSFORMS = {"log": 1.0, "neg-log": -1.0}


@dataclass(frozen=True)
class Arms:
    control: Array
    treated: Array
    missing: tuple[int, int]  # outcomes missing among controls, and among the treated
    notes: list[str]

    @property
    def difference(self) -> float:
        return float(self.treated.mean() - self.control.mean())


def read_arms(
    source: Any,
    treatment: str,
    outcome: str,
    labels: tuple[object, object] = (None, None),
    where: Mapping[str, object] | None = None,
    transform: str | None = None,
    decimal: str | None = None,
) -> Arms:
    """`labels` are those of the control and treated arms, where convention does not tell."""
    if transform is not None and transform not in _TRANSFORMS:
        raise InputError(
            f"transform: {brief(transform)} is unknown. {choices(transform, _TRANSFORMS)}"
        )
    assignment, column = read_rows(source, [treatment, outcome], where)
    found = Labels.of(assignment)
    keys = found.arms(*labels)
    is_control, is_treated = map(found.rows, keys)
    used, notes = is_control | is_treated, []
    if unlabelled := int(found.rows("").sum()):
        notes.append(f"{unlabelled:,} rows have no label in {treatment!r} and were left out.")
    if others := int((~used).sum()) - unlabelled:
        notes.append(f"{others:,} rows belong to other arms and were left out.")
    if not used.all():
        column, is_treated = column[used], is_treated[used]

    values = to_numbers(column, decimal)
    if transform:
        if (values <= 0).any():
            raise column.fault(int((values <= 0).argmax()), "is not positive, so it has no log.")
        values = _TRANSFORMS[transform] * np.log(values)
    absent = np.isnan(values)
    control, treated = values[~is_treated & ~absent], values[is_treated & ~absent]
    for arm, key, kept in ("control", keys[0], control), ("treated", keys[1], treated):
        if not len(kept):
            label = found.spellings[key]
            raise InputError(f"The {arm} arm is empty: every {outcome!r} for {label!r} is missing.")
    if np.ptp(values[~absent]) == 0:
        raise InputError(f"The outcome {outcome!r} is constant, so it says nothing of an effect.")
    missing = int((absent & ~is_treated).sum()), int((absent & is_treated).sum())
    if any(missing):
        notes.append(
            f"Outcomes are missing for {missing[0]:,} control and {missing[1]:,} treated units. "
            "They were left out, which biases the effect if the treatment affects who is missing."
        )
    return Arms(control, treated, missing, notes)
