"""Suspect input, with the answer that the data would give without it."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from patro_sim._errors import InputError
from patro_sim._experiments.normal import Normal
from patro_sim._numerics.arrays import Array
from patro_sim._pilot.cautions import mistakes
from patro_sim._pilot.cautions.refits import Answer, answer, plain
from patro_sim._pilot.data.reading import Data
from patro_sim._pilot.data.records import Categories, Records
from patro_sim._pilot.observation import Observation
from patro_sim._tables.outliers import wild_values

type Observe = Callable[[Records], Observation]


def wild_rows(data: Data) -> tuple[str, Array]:
    """A sentence that names any wild outcomes and covariates, and which rows are not wild."""
    records, found = data.records, []
    tame = np.ones(len(records.rows), dtype=bool)
    for name, values in ({data.layout.measure: records.outcome} | records.covariates).items():
        if not isinstance(values, Categories) and len(wild := wild_values(values)):
            # A large effect sets a whole arm apart, and is no slip.
            for arm in records.treated, ~records.treated:
                if 2 * np.count_nonzero(arm[wild]) > np.count_nonzero(arm):
                    wild = wild[~arm[wild]]
            if len(wild):
                found.append(
                    f"{name!r} is far from all the rest in {data.columns[name].cite(wild)}"
                )
                tame[wild] = False
    return ("; ".join(found) + ".") * bool(found), tame


def without_wild_rows(
    data: Data, sentence: str, tame: Array, observe: Observe, seen: Observation, usual: Answer
) -> str:
    them = "it" if np.count_nonzero(~tame) == 1 else "them"
    change = _instead(data.records[tame], observe, seen, usual)
    kept = f"Check for a slip or a stand-in for missing data: the answer includes {them}."
    return f"{sentence} {kept}" + f" Without {them}, {change}." * bool(change)


def repeated_units(data: Data, observe: Observe, seen: Observation, usual: Answer) -> str | None:
    if (name := mistakes.repeating_id(data)) is None:
        return None
    combines = isinstance(firm := seen.study.firm, Normal) and not firm.variance
    records = mistakes.by_unit(data, name) if combines else None
    change = _instead(records, observe, seen, usual) if records else ""
    return (
        f"The values of {name!r} repeat within the arms, but each row was counted as a separate "
        f"unit. If {name!r} is what was randomised, add --unit {name}."
        + " That takes a normal outcome, with no prior on sigma or heterogeneity." * (not combines)
        + f" Then {change}." * bool(change)
    )


def _instead(records: Records, observe: Observe, seen: Observation, usual: Answer) -> str:
    """What these records would give; nothing if they give no answer."""
    with suppress(InputError):
        other = observe(records)
        return (
            f"the estimate would be {plain(other.effect)} (standard error {plain(other.se)}), not "
            f"{plain(seen.effect)} ({plain(seen.se)}); {answer(other).against(usual)}"
        )
    return ""
