import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim._jobs.executors import open_pool
from patro_sim._output.folders import Output
from patro_sim._publish import conjecture, findings, listed_cases, outcome_cases, worst_cases
from tests import brute_force, mixtures
from tests.cases import REFERENCE, ROOT, by_rule

FINDINGS = ROOT / "reports" / "findings"


@pytest.mark.slow
def test_reproduce_sets_printed_exact_and_sampled_values_side_by_side(cli):
    found = pd.DataFrame(cli.json("reproduce", "--out", "paper")["rows"])
    expected = pd.read_csv(REFERENCE / "paper_table.csv")
    assert found["printed_pct"].tolist() == expected["printed_pct"].tolist()
    assert found["exact_pct"].tolist() == pytest.approx(expected["exact_pct"].tolist(), abs=1e-5)
    assert (
        (found["monte_carlo_pct"] - found["exact_pct"]).abs() < 4 * found["monte_carlo_mcse"]
    ).all()
    page = Path("paper/README.md").read_text()
    assert "+2.000000·N·C0" in page and "| loglinear_pricing | -0.999 | is zero | -0.999 |" in page
    images = re.findall(r"\]\((\S+\.png)\)", page)
    assert len(images) == 4 and all(Path("paper", name).exists() for name in images)


def published(name):
    return pd.read_csv(FINDINGS / f"{name}.csv", dtype={"warnings": str}).fillna({"warnings": ""})


def test_the_published_page_follows_from_its_tables(tmp_path):
    folder = Output("findings").folder(tmp_path)
    findings.present(folder, {name: published(name) for name in findings.TABLES})
    for name in "README.md", "worst_patro.toml", "conjecture/null_effects_service.toml":
        assert (tmp_path / name).read_text() == (FINDINGS / name).read_text()


def test_the_readme_quotes_the_findings():
    def figures(text):
        return set(re.findall(r"\d+(?:\.\d+)?%|\d+ of (?:the )?\d+", " ".join(text.split())))

    section = (ROOT / "README.md").read_text().split("## Findings")[1].split("\n## ")[0]
    assert len(figures(section)) >= 3
    assert figures(section) <= figures((FINDINGS / "README.md").read_text())


def test_cases_left_out_of_the_counts_are_bayes():
    cases = published("cases")
    for rule in "patro", "mean_variance":
        left_out = cases.drop(findings._in_question(cases, rule).index)
        assert len(left_out) > 100 and left_out[f"{rule}_gap_pct"].max() < 1e-3


def test_each_insight_fails_where_it_is_made_to():
    shifts = published("shifts")
    uneven = (shifts["family"] == "uneven effects") & (shifts["payoff"] == "service")
    faults = {
        "signs": {"delta_o": -shifts["delta_o"]},
        "relation": {"relation": "substitutes"},
        "rates": {"saved": shifts["saved"] * shifts["n"] ** 0.5},
        "gap": {"gap_pct": 2.0},
    }
    sound = conjecture.judge(shifts)[0]["uneven"]["counts"]
    for insight, fault in faults.items():
        spoilt = pd.concat([shifts[~uneven], shifts.assign(**fault)[uneven]])
        content, files = conjecture.judge(spoilt)
        counts = content["uneven"]["counts"]
        assert [name for name in counts if counts[name].failed > sound[name].failed] == [insight]
        assert "conjecture/uneven_effects_service.toml" in files


@pytest.mark.slow
@pytest.mark.parametrize("name", ["null_effects_service", "uneven_in_payoff_service"])
def test_a_published_failure_of_an_insight_is_what_its_scenario_gives(name):
    results = patro_sim.solve(FINDINGS / "conjecture" / f"{name}.toml").sel(rule="patro")
    case = re.search(r": (.*), (.*); (.*)", results.attrs["title"]).groups()
    stored = published("shifts").groupby(["family", "level", "payoff"]).get_group(case)
    for column, variable in ("delta_o", "delta_o"), ("gap_pct", "gap_to_bayes_pct"):
        assert stored[column].tolist() == pytest.approx(results[variable].values, rel=2e-3)


@pytest.mark.slow
def test_the_published_cases_are_what_the_product_gives(monkeypatch):
    world, outcome = ("null effects", "80%"), "count"
    monkeypatch.setattr(listed_cases, "WORLDS", {world: listed_cases.WORLDS[world]})
    monkeypatch.setattr(outcome_cases, "OUTCOMES", {outcome: outcome_cases.OUTCOMES[outcome]})
    with open_pool() as pool:
        for again, stored in (
            (listed_cases.solve_cases(pool, print), published("cases").query("level == '80%'")),
            (
                outcome_cases.score_cases(pool, print),
                published("outcomes").query("outcome == 'count'"),
            ),
        ):
            for name in again.filter(regex="(gap|saving)_pct$"):
                expected = pytest.approx(stored[name].tolist(), rel=2e-3, abs=2e-3)
                assert again[name].tolist() == expected


@pytest.mark.slow
def test_no_published_worst_case_is_due_to_poor_tuning():
    """An independent search finds no better keys. Its own grid only adds to a regret."""
    cases = published("worst").query("payoff in ('newsvendor', 'service') and rule != 'pto'")
    cases = cases.query("n == 10 and (among == 'any' or payoff == 'newsvendor')")
    assert len(cases) == 6
    for case in cases.itertuples():
        document = worst_cases.scenario_of(case.payoff, case.n, json.loads(case.prior))
        solved = patro_sim.solve(document)
        assert by_rule(solved, "gap_to_bayes")[case.rule] == pytest.approx(case.gap, rel=0.01)
        least = mixtures.Mixture.of(document, 4000).best()[case.rule]
        assert least > by_rule(solved)[case.rule] - 0.01 * case.gap


@pytest.mark.slow
def test_the_largest_gap_under_heterogeneity_holds_on_a_dense_grid():
    """PATRO is tuned here by trying every pair of quantiles, with no code from the package."""
    searched = published("heterogeneous").query("among == 'any' and family.str.contains('payoff')")
    case = searched.loc[searched["gap_pct"].idxmax()]
    prior = json.loads(case["prior"])
    places = np.array([part["c"] for part in prior["components"]])
    keys = listed_cases.WORLDS[case["family"], worst_cases.LEVEL]["heterogeneity"]
    spread = stats.invgamma(keys["alpha"], scale=keys["beta"])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    variance = 1 + (nodes + 1) / 2 * keys["upper"]

    # Axes: the difference in means, the sample variance, the effect and the treated variance.
    d = np.linspace(places[0] - 4, places[-1] + 4, 301)[:, None, None, None]
    s2 = np.geomspace(0.02, 20, 300)[:, None, None]
    effect = places[:, None]
    joint = stats.norm.pdf(d, effect, np.sqrt((1 + variance) / 5)) * np.array(prior["w"])[:, None]
    joint = joint * (s2 * stats.gamma.pdf(s2, 2, scale=variance / 2))
    joint = joint * weights * spread.pdf(variance - 1)
    joint = joint.reshape(-1, len(places), len(variance)) / joint.sum()
    mass = joint.sum(axis=(1, 2))
    sigma = np.sqrt(joint.sum(axis=1) @ variance / mass)

    table = listed_cases.PAYOFFS[case["payoff"]]
    plain, usual = brute_force.economics(table, 1.0)
    value, _ = brute_force.economics(table, np.sqrt(variance))
    plug_in, best = brute_force.economics(table, sigma)
    status_quo = plain(usual(0.0), 0.0)

    def gain(acted_on):
        net = value(best(acted_on + 0 * sigma)[:, None, None], effect) - status_quo
        return 10 * (joint * net).sum(axis=(1, 2))

    mean = joint.sum(axis=2) @ places / mass
    bayes = np.max([gain(mean + shift) for shift in np.linspace(-0.8, 0.3, 12)], axis=0)
    below = np.cumsum(joint.sum(axis=2), axis=1)[:, :-1] / mass[:, None]
    chosen = [(below < q).sum(axis=1) for q in stats.norm.cdf(np.linspace(-4, 4, 161))]
    pays = np.array([plug_in(best(place + 0 * sigma), place) > status_quo for place in places])
    gains = np.array([gain(place) for place in places])
    rows = np.arange(len(mass))
    rollouts, earned = (np.array([each[k, rows] for k in chosen]) for each in (pays, gains))
    gap = np.maximum(bayes, 0).sum() - (1.0 * rollouts @ earned.T).max()
    assert gap == pytest.approx(case["gap"], rel=0.03)
