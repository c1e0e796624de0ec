import csv
import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import patro_sim
from patro_sim._checks.diagnostics import diagnose
from patro_sim._checks.fits import fit_dataset
from patro_sim._cli.views import comparison
from patro_sim._engines import sampling as nuts
from patro_sim._experiments.normal import Summaries
from patro_sim._experiments.registry import experiment_of
from patro_sim._report import digits
from patro_sim._scenario.loading import load
from tests.cases import scenario

pytestmark = pytest.mark.xdist_group("nuts")
TITLE = '=1+1 <script>document.title="run"</script> $\\x 100% & more_'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    sweep = {"experiment.n": [10, 40], "prior.sigma": [0.5, 1.0]}
    path = tmp_path_factory.mktemp("report")
    patro_sim.run(scenario(title=TITLE, sweep=sweep), out=path)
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
        assert page.inner_text(".verdict").startswith("Over 4 cells, PATRO matches the Bayes rule")
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 29 and min(widths) > 0 and len(requests) == 1
        for width in 1280, 375:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_title_stays_text_in_the_tables(folder):
    rows = list(csv.DictReader((folder / "tables/results.csv").read_text().splitlines()))
    assert {row["title"] for row in rows} == {"'" + TITLE}
    assert [float(row["regret"]) for row in rows] == patro_sim.load(folder)[
        "regret"
    ].values.ravel().tolist()
    latex = (folder / "tables/rules.tex").read_text()
    assert r"\textless{}script" in latex and r"\$\textbackslash{}x 100\% \& more\_" in latex
    assert (folder / "figures/regret.pdf").read_bytes().startswith(b"%PDF")


def test_stored_fits_open_in_arviz(folder):
    fit = xr.load_datatree(folder / "results.nc", group="fits/extreme")
    assert az.summary(fit, round_to="none").loc["effect", "r_hat"] < 1.01
    assert np.isfinite(az.loo(fit, var_name="outcome").elpd)


def failures(outcomes, difference=None):
    experiment = experiment_of(load(scenario(n=len(outcomes))).cells[0])
    control, treated = np.split(outcomes, 2)
    data = Summaries(np.array([difference or treated.mean() - control.mean()]))
    fit = fit_dataset(experiment, data, outcomes, np.random.default_rng(0))
    return {status.check for status in diagnose(fit) if status.state == "fail"}


def test_the_checks_of_the_model_and_the_engine_can_fail():
    outcomes = np.random.default_rng(6).normal(size=80)
    assert failures(outcomes) == set()
    assert failures(2.5 * outcomes) == {"Posterior predictive", "LOO-PIT"}
    assert failures(outcomes, difference=0.9) == {"Fast engine"}


def test_a_bad_sampler_run_reaches_the_page_the_terminal_and_the_json(cli, monkeypatch):
    sample = nuts.sample
    crippled = {"tune": 3, "maxdepth": 1, "draws": 100}
    monkeypatch.setattr(nuts, "sample", lambda model, rng: sample(model, rng, **crippled))
    failed = "Convergence check failed on the typical dataset"
    assert failed in cli("run", "newsvendor", "--out", "out").stdout
    (cell,) = comparison.document(patro_sim.load("out"))["cells"]
    assert any(text.startswith(failed) for text in cell["warnings"])
    assert failed in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10.96512, 0.0158, "10.965 ± 0.031"),
        (123456, 900, "123,500 ± 1,800"),
        (-1e-9, 0.1, "0.00 ± 0.20"),
    ],
)
def test_estimates_show_the_digits_that_their_error_supports(value, error, text):
    assert digits.with_error(value, error) == text
