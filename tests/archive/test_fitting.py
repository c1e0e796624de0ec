import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import patro_sim
from patro_sim._scenario.loading import load
from tests.cases import FAULTS, scenario

COLUMNS = "--effect", "lift_pct", "--se", "lift_se_pct"


def fit(source, **options):
    source = FAULTS / f"{source}.csv" if isinstance(source, str) else source
    return patro_sim.fit_prior(source, **{"effect": "effect", "se": "se"} | options)


def prior(result, family):
    return json.loads(result["prior"].sel(family=family).item())


def test_the_asos_fits(cli, shared_data):
    pd.read_csv(shared_data / "asos_effects.csv").query("metric_id == 1").to_csv("asos.csv")
    found = cli.json("fit-prior", "asos", *COLUMNS)
    normal, student = found["fits"]["Normal"], found["fits"]["StudentT"]
    assert normal["prior"] == pytest.approx(
        {"dist": "Normal", "mu": 0.11026, "sigma": 0.61024}, abs=1e-5
    )
    expected = {"nu": 1.0276, "mu": 0.01985, "sigma": 0.10518}
    assert {key: student["prior"][key] for key in expected} == pytest.approx(expected, rel=3e-4)
    assert (normal["log_likelihood"], student["log_likelihood"]) == pytest.approx(
        (-99.2356, -63.0062), abs=1e-4
    )
    assert found["rows"] == 99 and "too small to tell" in found["warnings"][0]
    assert "larger than any in the archive" in found["warnings"][1]
    assert Path("reports/asos/prior_fit.png").read_bytes().startswith(b"\x89PNG")


def test_asos_without_the_file_says_where_it_is_published(cli):
    assert "osf.io/64jsb" in cli.refusal("fit-prior", "asos", *COLUMNS)


def test_the_published_batting_fits(cli, shared_data):
    found = cli.json("fit-prior", shared_data / "batting.csv", "--effect", "x", "--se", "s")
    assert found["fits"]["Normal"]["log_likelihood"] == pytest.approx(989.64, abs=5e-3)
    assert found["nonparametric"]["log_likelihood"] == pytest.approx(994.286, abs=1e-3)


def test_the_upworthy_fits(shared_data):
    frame = pd.read_csv(shared_data / "upworthy_pairs.csv")
    clicks = frame[["clicks_treatment", "clicks_control"]].to_numpy()
    cells = np.hstack([clicks, frame[["n_treatment", "n_control"]].to_numpy() - clicks]) + 0.5
    effect, se = np.log(cells) @ [1, -1, -1, 1], np.sqrt((1 / cells).sum(axis=1))
    result = fit(pd.DataFrame({"effect": effect, "se": se}))
    found = result["log_likelihood"].sel(family=["Normal", "Mixture"]).values
    assert found == pytest.approx([-2035.603, -1980.036], abs=1e-3)


def test_both_printed_priors_paste_into_a_scenario(cli):
    printed = cli("fit-prior", "store_tests", *COLUMNS).stdout
    best = tomllib.loads(printed[printed.index("[prior]") :])["prior"]
    free = tomllib.loads(printed[printed.index("dist =") :].split("\n\n")[0])
    assert [load(scenario(table)).cells[0].prior.dist for table in (best, free)] == [
        "Laplace",
        "Mixture",
    ]


def test_fitting_imports_no_pymc():
    code = (
        "import sys; from patro_sim._cli.app import app; "
        f"app({['fit-prior', 'store_tests', *COLUMNS]}, standalone_mode=False); "
        "sys.exit('pytensor' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_rare_effects_are_found_in_any_row_order():
    frame = pd.read_csv(FAULTS / "rare_effects.csv")
    result, shuffled = fit(frame), fit(frame.sample(frac=1, random_state=0))
    assert result["log_likelihood"].values[0] == pytest.approx(-1444.229, abs=1e-3)
    best = prior(result, result["best"].item())
    slab = best["components"][1]
    assert [best["w"][0], slab["mu"], slab["sigma"]] == pytest.approx(
        [0.994596, -1.2813, 4.4313], rel=1e-4
    )
    for name in "prior", "nonparametric_prior":
        assert result[name].equals(shuffled[name])


def test_weak_effects_are_not_taken_for_none():
    result = fit("weak_effects")
    assert prior(result, "Normal")["sigma"] == pytest.approx(0.26938, abs=1e-5)
    assert result["log_likelihood"].values[0] == pytest.approx(-2907.930, abs=1e-3)
    assert "collapsed" not in result["warnings"].item()


def test_a_collapsed_prior_is_warned_of_whichever_family_wins():
    result = fit("two_peaks")
    assert prior(result, "Normal")["sigma"] < 1e-6
    assert result["log_likelihood"].values[0] == pytest.approx(-40.805, abs=1e-3)
    assert "collapsed to the point" in result["warnings"].item()
    assert result["summary"].sel(family="Normal") == "mu = 0.2868, sigma = 0"
    noise = 0.9 * stats.norm.ppf((np.arange(30) + 0.5) / 30)
    result = fit(pd.DataFrame({"effect": np.r_[noise, 8 + noise], "se": 1}))
    assert result["best"] == "Mixture" and "collapsed to two points" in result["warnings"].item()


@pytest.mark.parametrize(
    ("name", "rows"),
    [("round_off_errors", "rows 42 (2e-08), 43"), ("stand_in_archive", "row 42 (999999.0)")],
)
def test_a_row_that_drives_the_fit_is_named_with_the_fit_without_it(name, rows):
    text = fit(name)["warnings"].item()
    assert rows in text and "Normal(mu = 0.1413, sigma = 1.345)" in text


@pytest.mark.parametrize(("se", "rows"), [(1e-3, 41), (1e-17, 40)])
def test_one_minute_standard_error_is_named(se, rows):
    frame = pd.read_csv(FAULTS / "stand_in_archive.csv")
    frame.loc[40, ["effect", "se"]] = 0, se
    result = fit(frame)
    assert result["rows"] == rows and f"round-off: row 41 ({se})" in result["warnings"].item()


def test_a_prior_with_no_spread_has_no_heavy_tail():
    assert "tail" not in fit(pd.DataFrame({"effect": [2.0] * 9, "se": 1}))["warnings"].item()


def test_a_far_effect_with_a_large_error_is_not_called_wild():
    frame = pd.read_csv(FAULTS / "stand_in_archive.csv")
    frame.loc[40, "se"] = 1e6
    assert "far" not in fit(frame)["warnings"].item()


def test_a_total_row_is_left_out():
    result = fit("total_row")
    assert result["rows"] == 15 and "row 17 (Total)" in result["warnings"].item()


def test_the_heavy_tail_warning_gives_the_share_that_scipy_does():
    rng = np.random.default_rng(0)
    effect = 3 * stats.t(1.2).ppf((np.arange(100) + 0.5) / 100) + rng.normal(0, 0.1, 100)
    result = fit(pd.DataFrame({"effect": effect, "se": 0.1}))
    table, top = prior(result, "StudentT"), np.abs(effect).max()
    twin = stats.t(table["nu"], table["mu"], table["sigma"])
    sizes = [twin.expect(abs, lb=cut) + twin.expect(abs, ub=-cut) for cut in (top, 0)]
    assert f"make up {sizes[0] / sizes[1]:.0%}" in result["warnings"].item()
    mild = patro_sim.fit_prior("store_tests", effect="lift_pct", se="lift_se_pct")
    assert "larger than any" not in mild["warnings"].item()


def test_where_picks_rows_and_unusable_ones_are_counted():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(
        {
            "d": rng.laplace(1e-4, 3e-4, 4000) + rng.normal(0, 1e-4, 4000),
            "s": 1e-4,
            "metric": [1, 2] * 2000,
        }
    )
    frame.loc[[0, 2], "s"] = 0, np.nan
    frame.loc[frame["metric"] == 2, "d"] = 5
    result = patro_sim.fit_prior(frame, effect="d", se="s", where={"metric": 1})
    assert (result["rows"], result["rows_left_out"]) == (1998, 2)
    best = json.loads(result["prior"].values[0])
    assert best == pytest.approx(
        {"dist": "Laplace", "mu": 1e-4, "b": 3e-4}, abs=4 * 3e-4 / np.sqrt(1998)
    )


def test_rivals_are_the_families_within_six_of_the_best_bic(cli):
    Path("rivals").mkdir()
    Path("rivals/mine.toml").write_text("")
    cli.json(
        "fit-prior",
        FAULTS / "two_peaks.csv",
        *["--effect", "effect", "--se", "se", "--rivals", "rivals"],
    )
    assert len(list(Path("rivals").glob("*.toml"))) == 5
    found = cli.json("fit-prior", "store_tests", *COLUMNS, "--rivals", "rivals")
    least = min(fit["bic"] for fit in found["fits"].values())
    kept = [fit["prior"] for fit in found["fits"].values() if fit["bic"] < least + 6]
    assert 1 < len(kept) < 4
    assert sum(fit["ruled_out"] for fit in found["fits"].values()) == 4 - len(kept)
    assert [tomllib.loads(Path(path).read_text())["prior"] for path in found["rivals"]] == kept
    assert {str(path) for path in Path("rivals").glob("*.toml")} == {
        *found["rivals"],
        "rivals/mine.toml",
    }
    for table in kept:
        load(scenario(table))
    assert "a file has that name" in cli.refusal(
        "fit-prior", "store_tests", *COLUMNS, "--rivals", "rivals/mine.toml"
    )
