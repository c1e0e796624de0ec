"""Tables and figures that go into a paper, and results in a notebook."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import patro_sim
from tests.cases import NORMAL, SPIKE, scenario

pytestmark = [
    pytest.mark.xdist_group("manuscript"),
    pytest.mark.filterwarnings("ignore::patro_sim.Caution"),
]
SIZES = [10, 40, 160]
SWEEP = scenario(title="50% & σ_1² #$", sweep={"experiment.n": SIZES, "prior": [NORMAL, SPIKE]})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("solved")
    assert patro_sim.solve(SWEEP, out=path).identical(patro_sim.load(path))
    return path


def test_solve_keeps_its_dimensions_unless_it_writes(folder):
    results = patro_sim.solve(SWEEP)
    assert set(results.dims) == {"cell", "rule"}
    assert results["delta_r"].equals(patro_sim.load(folder)["delta_r"])


def test_every_figure_is_a_file_with_real_fonts(folder):
    figures = patro_sim.figures(folder)
    expected = {"regret", "thresholds", "calibration", "shifts_by_size", "sweep_gap_to_bayes_lines"}
    assert expected <= set(figures) == {path.stem for path in folder.glob("figures/*.pdf")}
    figures["calibration"].savefig("restyled.pdf")
    for path in Path("restyled.pdf"), *folder.glob("figures/*.pdf"):
        assert b"/FontFile2" in path.read_bytes() and b"/Type3" not in path.read_bytes()


def test_the_figure_of_shifts_has_the_chosen_cells_series_and_its_slope(folder):
    results = patro_sim.load(folder)
    figure = patro_sim.figures(results, cell=0)["shifts_by_size"]
    (axes,) = figure.axes
    (line,) = [each for each in axes.lines if each.get_label().startswith("δo")]
    variance = 1 / (1 + np.array(SIZES) / 4)
    shift = (np.sqrt(1 + variance) - 1) * 0.96742  # the paper's (S − σ)·|z|
    assert line.get_ydata() == pytest.approx(shift, rel=1e-4)
    slope = np.polyfit(np.log(SIZES), np.log(shift), 1)[0]
    assert line.get_label() == f"δo < 0: slope −{-slope:.2f}"
    assert axes.get_xscale() == axes.get_yscale() == "log"


def test_each_table_has_its_own_caption_and_label_and_none_of_our_keys(folder):
    texts = [path.read_text() for path in folder.glob("tables/*.tex")]
    assert len(texts) == 8
    for pattern in r"\\caption\{(.*?)Scenario", r"\\label\{(tab:[a-z0-9-]+)\}":
        assert len({re.search(pattern, text)[1] for text in texts}) == len(texts)
    for text in texts:
        assert not re.search(r"q\\_|delta\\_|experiment\.|rollout\\_only", text)


def test_the_tables_compile_within_the_page(folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    tables = "\n".join(path.read_text() for path in folder.glob("tables/*.tex"))
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    Path("paper.tex").write_text(document)
    command = "pdflatex", "-interaction=nonstopmode", "paper.tex"
    done = subprocess.run(command, capture_output=True, check=False)
    assert done.returncode == 0 and b"Overfull" not in done.stdout


def test_solve_replaces_neither_a_run_nor_another_scenario(folder, cli):
    shutil.copytree(folder, "solved")
    assert "holds a different scenario" in cli.refusal("solve", "plain", "--out", "solved")
    assert "holds a different scenario" in cli.refusal("run", "plain", "--out", "solved")
    before = patro_sim.run("plain", out="ran", report=False)
    assert "holds a run" in cli.refusal("solve", "plain", "--out", "ran")
    assert patro_sim.load("ran").identical(before)
    assert cli("solve", "plain", "--out", "ran", "--overwrite").exit_code == 0
    assert "regret_mcse" not in patro_sim.load("ran")
    assert patro_sim.run("plain", out="ran", report=False).identical(before)


def test_other_commands_have_figures_too():
    strays = {"contaminate": 0.1, "lower": -1, "upper": 1}
    figures = patro_sim.figures(patro_sim.stress("plain", **strays, out="out"))
    assert "gaps" in figures and set(figures) == {p.stem for p in Path("out/figures").iterdir()}
    assert list(patro_sim.figures(patro_sim.design("plain", population=100))) == ["design"]
    decision = patro_sim.decide("mostly_null", effect=0.9, se=0.6)
    (axes,) = patro_sim.figures(decision)["exceedance"].axes
    chance = np.interp(1e-2, *axes.lines[0].get_data())
    assert chance == pytest.approx(float(decision["prob_positive"]), abs=0.01)
    with pytest.raises(patro_sim.InputError, match="give what a command returned"):
        patro_sim.figures({"regret": 1})


def test_a_notebook_shows_no_rounding_and_a_decisions_sentence():
    results = patro_sim.solve("newsvendor")
    results["gap_to_bayes_pct"].loc[{"rule": "patro"}] = 3e-14
    results["delta_r"].loc[{"rule": "patro"}] = 2e-7
    results["regret"].loc[{"rule": "naive"}] = 1e15
    table = results._repr_html_().split("<details>")[0]
    assert re.findall(r"\de-\d+", table) == ["2e-07"] and "10.958" in table
    decision = patro_sim.decide("plain", effect=2, se=0.1, overrides={"currency": "<b>"})
    assert re.match(r"<p><strong>Roll out.* &lt;b&gt;", decision._repr_html_())


@pytest.mark.slow
def test_decide_stores_its_fit():
    decision = patro_sim.decide("newsvendor", effect=0.8, se=0.6, out="out")
    fit = xr.load_datatree("out/fit.nc")
    assert fit.attrs["format_version"] == 3
    assert abs(fit["posterior/effect"].mean() - decision["posterior_mean"]) < 0.05
    assert float(fit["prior/effect"].var()) == pytest.approx(1, rel=0.1)
