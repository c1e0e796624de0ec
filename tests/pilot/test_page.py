from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from patro_sim._pilot.decision import on_estimate
from patro_sim._pilot.remarks import Remarks
from patro_sim._report.decision import words as decision_words
from patro_sim._report.decision.figures import DecisionCurves
from patro_sim._scenario.loading import load
from tests.cases import FAULTS, scenario
from tests.pilot.helpers import decide, lines, units

TEXT = '=1+1 <script>document.title="run"</script> $\\x 100% & more_'


def test_the_page_leads_with_the_decision_and_keeps_text_as_text():
    sites = units([1], [2]).assign(w=[TEXT, "b"]).rename(columns={"y": "price"})
    options = {"sites": sites, "out": "page.html"}
    result = decide(scenario(n=100, title=TEXT), FAULTS / "sound_data.csv", **options)
    page = Path("page.html").read_text()
    order = [
        decision_words.explain(result)[0],
        "All checks passed",
        "sound_data.csv",
        "an effect from -1.64 to 1.64",
        "each unit short costs 5",
        "The rollout cost would have to be above",
        'alt="Posterior"',
        'alt="LOO-PIT"',
    ]
    places = [page.index(text) for text in order]
    assert places == sorted(places) and "<script" not in page and lines(result) == []
    assert "=" not in page[page.index("<dl>") : page.index("</dl>")]


def test_a_failed_check_says_whether_the_decision_stands():
    skewed = stats.zscore(stats.lognorm.ppf(np.linspace(0.01, 0.99, 50), 1.2))
    (warning,) = lines(decide(scenario(n=100), units(skewed, skewed + 1), out="page.html"))
    assert "check failed" in warning and "The decision stands: roll out" in warning
    assert "order quantity and gain are rough" in warning
    assert "The decision stands" in Path("page.html").read_text()


def test_the_plot_holds_the_whole_posterior():
    cell = load(FAULTS / "lift_prior.toml").cells[0]
    curves = DecisionCurves.of(on_estimate(cell, 0.8, 0.42, np.inf, False, Remarks()))
    null = 0.706416 * stats.norm.pdf(0.8, 0, 0.42)
    null /= null + 0.293584 * stats.norm.pdf(0.8, 0.301306, np.hypot(1.08004, 0.42))
    assert curves.atoms[:, 0] == pytest.approx([0, 0.706416, null])
    mass = curves.posterior * np.diff(curves.edges)
    mean = mass @ (curves.edges[1:] + curves.edges[:-1]) / 2
    assert (mass.sum() + null, mean) == pytest.approx((1, 0.336), abs=1e-3)


@pytest.mark.parametrize("name", ["newsvendor", "heterogeneous"])
def test_the_plot_shows_the_likelihood_as_a_density(name):
    curves = DecisionCurves.of(on_estimate(load(name).cells[0], 0.8, 0.5, np.inf, False, Remarks()))
    assert curves.likelihood @ np.diff(curves.edges) == pytest.approx(1, abs=0.01)
