"""The page for one real experiment."""

from pathlib import Path

import numpy as np
import xarray as xr

from patro_sim._checks.diagnostics import diagnose
from patro_sim._checks.fits import MOST_UNITS, fit_dataset
from patro_sim._errors import InputError
from patro_sim._files import write
from patro_sim._pilot.observation import Observation
from patro_sim._report import decision_words, diagnostic_figures, style
from patro_sim._report.pages import FitSection, Picture, fill
from patro_sim._rules.registry import STANDARD


def write_decision_page(
    path: Path, observation: Observation, result: xr.Dataset, seed: int
) -> None:
    """Also adds any check that did not pass to the result's warnings."""
    arms, notes = observation.arms, result["warnings"].item().splitlines()
    outcomes = np.concatenate([arms.control, arms.treated]) if arms else None
    outcomes = outcomes if outcomes is not None and len(outcomes) <= MOST_UNITS else None
    try:
        fit = fit_dataset(
            observation.study.firm, observation.data, outcomes, np.random.default_rng(seed)
        )
    except (InputError, RuntimeError) as error:
        fit = None
        notes.append(f"The NUTS diagnostics could not be run: {error}")
    statuses = diagnose(fit) if fit is not None else []
    outcome = {"fail": "check failed", "note": "check"}
    notes += [f"{s.check} {outcome[s.state]}: {s.detail}." for s in statuses if s.state != "pass"]
    result["warnings"] = "\n".join(notes)

    with style.drawing():
        caption = "The exact probability that the effect exceeds each value, point masses included."
        pictures = [Picture("Chance of a larger effect", caption, _exceedance(observation, result))]
        sections = []
        if fit is not None:
            caption = "NUTS draws, with their mean and 95% interval"
            caption += (
                ", given the prior's likeliest continuous part." if fit.attrs["share"] < 1 else "."
            )
            pictures.insert(
                0, Picture("Posterior", caption, style.render(diagnostic_figures.posterior(fit)))
            )
            sections.append(FitSection.of("observed", fit, statuses))
    verdict, *reasons = decision_words.explain(result)
    page = fill(
        "decision.html",
        title=result.attrs["title"],
        verdict=verdict,
        reasons=reasons,
        warnings=notes,
        decisions=decision_words.decisions(result),
        rules={
            name: entry.description for name, entry in STANDARD.items() if name in result["rule"]
        },
        pictures=pictures,
        sections=sections,
    )
    write(path, page)


def _exceedance(observation: Observation, result: xr.Dataset) -> bytes:
    study, break_even = observation.study, float(result["break_even"])
    ends = [float(result["posterior_lower"]), float(result["posterior_upper"]), break_even]
    room = 0.25 * (np.ptp(ends) or observation.se)
    grid = np.linspace(min(ends) - room, max(ends) + room, 301)
    posterior = study.firm_engine.fit(observation.data[np.zeros(len(grid), dtype=int)])
    figure, axes = style.canvas(3.0)
    axes.plot(grid, 1 - posterior.cdf(grid), label="posterior")
    axes.axvline(break_even, color=style.GREY, linestyle=":", label="break-even")
    axes.set(xlabel="Effect", ylabel="Probability of more", ylim=(-0.02, 1.02))
    style.legend(figure)
    return style.render(figure)
