import csv
import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import patro_sim
from patro_sim._cli.views import comparison
from patro_sim._engines.nuts import sampling
from patro_sim._report.common import style
from patro_sim._report.run import figures
from tests import own_models
from tests.cases import NORMAL, ROOT, scenario
from tests.stand_ins import CRIPPLED

pytestmark = [
    pytest.mark.xdist_group("nuts"),
    pytest.mark.filterwarnings("ignore::patro_sim.Caution"),
]
TITLE = '=1+1 <script>document.title="run"</script> $\\x 100% & more_'
NAME = "_<img src=x> $\\y [bold]"


class Cautious(patro_sim.Rule):
    k: float

    def decide(self, posterior, problem):
        rollout = posterior.mean - self.k * posterior.sd > problem.break_even
        return rollout, problem.best_action(posterior.mean - posterior.sd)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    sweep = {"experiment.n": [10, 40], "prior.sigma": [0.5, 1.0]}
    path = tmp_path_factory.mktemp("report")
    document = scenario(title=TITLE, sweep=sweep, simulation={"datasets": 5000})
    patro_sim.run(document, out=path, rules={NAME: Cautious(k=0.75)})
    return path


def test_the_page_works_offline_in_a_browser_at_both_widths(folder):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser_path:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=browser_path).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((folder / "report.html").as_uri())
        assert page.title() == page.inner_text("h1") == TITLE
        top = page.inner_text(".verdict")
        assert top.startswith("Over 4 cells, PATRO is the same as Bayes throughout")
        assert "All checks passed" in top
        for title in "Simulation-based calibration", "Trace", "Rank":
            assert page.get_by_alt_text(title, exact=True).filter(visible=True).count() == 1
        assert "k 0.75" in page.locator("tr", has_text=NAME).filter(visible=True).inner_text()
        page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 33 and min(widths) > 0 and len(requests) == 1
        for width in 1280, 375:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_title_stays_text_in_the_tables(folder):
    rows = list(csv.DictReader((folder / "tables/results.csv").read_text().splitlines()))
    assert {row["title"] for row in rows} == {"'" + TITLE}
    stored = patro_sim.load(folder)["regret"].values.ravel().tolist()
    assert [float(row["regret"]) for row in rows] == stored
    assert {row["parameters"] for row in rows if row["rule"] == NAME} == {'{"k": 0.75}'}
    latex = (folder / "tables/rules.tex").read_text()
    assert r"\textless{}script" in latex and r"\$\textbackslash{}x 100\% \& more\_" in latex
    assert (folder / "figures/regret.pdf").read_bytes().startswith(b"%PDF")


def test_a_users_rule_is_in_the_terminal_the_json_and_the_figures(folder, capsys):
    results = patro_sim.load(folder)
    comparison.screen(results, theory=False)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith(NAME)]
    assert len(lines) == 4 and all("k 0.75" in line for line in lines)
    assert comparison.document(results)["cells"][0]["rules"][NAME]["parameters"] == {"k": 0.75}
    with style.drawing():
        cell, shown = results.isel(cell=0), style.name_text(NAME)
        for draw in figures.regret, figures.thresholds:
            assert shown in [text.get_text() for text in draw(cell).axes[0].get_yticklabels()]
        whole, apart = (drawn := figures.actions(cell)).axes
        assert shown in [text.get_text() for text in drawn.legends[0].get_texts()]
        assert len(whole.lines) == len(apart.lines)


def test_the_page_has_arviz_s_own_table_and_plots_and_leaves_pyplot_as_it_was(monkeypatch):
    names = "trace", "rank", "energy", "ecdf_pit", "ppc_dist", "loo_pit", "psense_dist"
    spies = {name: Mock(wraps=getattr(az, f"plot_{name}")) for name in names}
    for name, spy in spies.items():
        monkeypatch.setattr(az, f"plot_{name}", spy)
    users = plt.figure()
    Path("old").mkdir()
    stored = Path(shutil.copy(ROOT / "tests/stored/format_1.nc", "old/results.nc"))
    monkeypatch.delattr(sampling, "sample")  # a report only reads
    page = patro_sim.report("old").read_text()
    assert stored.read_bytes() == (ROOT / "tests/stored/format_1.nc").read_bytes()
    assert all(spy.called for spy in spies.values()) and "could not draw" not in page
    assert plt.get_fignums() == [users.number]
    plt.close(users)
    fit = xr.load_datatree(stored, group="fits/typical")
    assert az.summary(fit).to_html(border=0) in page


def test_stored_fits_open_in_arviz(folder):
    fit = xr.load_datatree(folder / "results.nc", group="fits/extreme")
    assert az.summary(fit, round_to="none").loc["effect", "r_hat"] < 1.01
    assert np.isfinite(az.loo(fit).elpd)
    assert float(fit["prior/effect"].std()) == pytest.approx(0.5, rel=0.05)
    plt.close(az.plot_prior_posterior(fit, var_names="effect").get_viz("figure"))


def test_the_report_shows_the_cell_that_is_chosen(folder, cli):
    shutil.copy(folder / "results.nc", "results.nc")
    assert cli("report", ".", "--cell", 3).exit_code == 0
    page = Path("report.html").read_text()
    assert "about cell 3: <strong>experiment.n = 40, prior.sigma = 1</strong>" in page
    assert "fits below are of another cell, experiment.n = 10, prior.sigma = 0.5" in page
    regret = patro_sim.load(".")["regret"].sel(cell=3, rule="bayes").item()
    assert f"Bayes & {regret:.2f}" in Path("tables/rules.tex").read_text()
    assert "cells 0 to 3, not 4" in cli.refusal("report", ".", "--cell", 4)


@pytest.mark.slow
def test_a_bad_sampler_run_reaches_the_page_the_terminal_and_the_json(cli, monkeypatch):
    sample = sampling.sample
    monkeypatch.setattr(sampling, "sample", lambda model, rng, **_: sample(model, rng, **CRIPPLED))
    failed = "Convergence check failed on the extreme dataset"
    assert failed in cli("run", "newsvendor", "--out", "out").stdout
    (cell,) = comparison.document(patro_sim.load("out"))["cells"]
    assert any(text.startswith(failed) for text in cell["warnings"])
    assert failed in Path("out/report.html").read_text()


@pytest.mark.slow
def test_a_users_model_gets_every_check():
    model, payoff = own_models.count()
    document = {"payoff": payoff, "simulation": {"datasets": 400}}
    results = patro_sim.run(document, model=model, out="out")
    (cell,) = comparison.document(results)["cells"]
    passed = {status["check"] for status in cell["diagnostics"] if status["state"] == "pass"}
    expected = {"Calibration", "Batched engine", "NUTS audit", "Posterior predictive", "LOO-PIT"}
    assert expected <= passed and not [s for s in cell["diagnostics"] if s["state"] == "fail"]
    page = Path("out/report.html").read_text()
    assert cell["methods"] == json.loads(results["methods"].item())
    assert sum(cell["methods"].values()) == 400 and all(name in page for name in cell["methods"])
    fit = xr.load_datatree("out/results.nc", group="fits/typical")
    assert set(fit["prior"].data_vars) == set(fit["posterior"].data_vars)
    assert Path("out/figures/batched_engine.pdf").exists() and "could not draw" not in page


class Visits(patro_sim.Experiment):
    """Outcomes of two kinds, and a name that a page or a plot could take for markup."""

    def model(self, effect):
        baseline = pm.Normal(NAME.replace("_", ""), -2, 0.3)
        bought = pm.Bernoulli("bought", logit_p=baseline + effect * self.treated)
        return bought, pm.Normal("minutes", 30 + effect * self.treated, 2)


@pytest.mark.slow
def test_a_users_experiment_gets_every_plot():
    document = {"prior": NORMAL, "payoff": {"kind": "plain"}, "simulation": {"datasets": 400}}
    patro_sim.run(document, experiment=Visits(n=40), out="out")
    page = Path("out/report.html").read_text()
    assert "All checks passed" in page and "could not draw" not in page and "<img src=x" not in page
    for title in "Trace", "Rank", "Energy", "Posterior predictive", "LOO-PIT", "Prior sensitivity":
        assert page.count(f'alt="{title}"') == 3
