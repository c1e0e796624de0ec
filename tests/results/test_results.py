import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import patro_sim
from tests.cases import EXPECTED, REFERENCE, ROOT, by_rule

STORED = ROOT / "tests" / "stored" / "format_1.nc"


def test_results_come_back_as_they_were_stored():
    results = patro_sim.run("equal_variance", out="out", report=False)
    stored = patro_sim.load("out")
    assert stored.identical(results)
    assert stored.attrs["seed"] == 1 and "pymc" in json.loads(stored.attrs["versions"])
    assert xr.load_dataset("out/results.nc")["regret"].dims == ("cell", "rule")
    assert "<table" in stored._repr_html_().split("<details>")[0]


def test_a_result_stored_in_format_1_opens_whole(cli):
    """Never write this file again: every later release must read it as it is."""
    stored, raw = patro_sim.load(STORED), xr.load_dataset(STORED)
    assert all(stored[name].equals(raw[name]) for name in raw.variables)
    miss = by_rule(stored)["bayes"] - EXPECTED["regret"]["spike_newsvendor"]["bayes"]
    assert abs(miss) < 4 * by_rule(stored, "regret_mcse")["bayes"]
    Path("out").mkdir()
    shutil.copy(STORED, "out/results.nc")
    assert (
        cli.json("report", "out")["cells"][0]["rules"]["bayes"]["regret"]
        == by_rule(stored)["bayes"]
    )
    assert "NUTS on the extreme dataset" in Path("out/report.html").read_text()


def test_a_result_stored_in_format_2_opens_whole(cli):
    """The count scenario at two sizes, with a tuned rule. Never write this file again either."""
    path = STORED.with_name("format_2.nc")
    stored, raw = patro_sim.load(path), xr.load_dataset(path)
    assert all(stored[name].equals(raw[name]) for name in raw.variables)
    expected = json.loads((REFERENCE / "experiments" / "expected.json").read_text())["count"]
    bayes = stored.sel(cell=0, rule="bayes")
    assert abs(bayes["regret"] - expected["bayes"]) < 4 * bayes["regret_mcse"]
    Path("out").mkdir()
    shutil.copy(path, "out/results.nc")
    regrets = [cell["rules"]["likely"]["regret"] for cell in cli.json("report", "out")["cells"]]
    assert regrets == raw["regret"].sel(rule="likely").values.tolist()
    assert "NUTS agrees with the batched engine" in Path("out/report.html").read_text()


def test_a_result_stored_in_format_3_opens_whole(cli):
    """`solve` of the Laplace reference scenario at two sizes. Never write this file again."""
    path = STORED.with_name("format_3.nc")
    stored, raw = patro_sim.load(path), xr.load_dataset(path)
    assert all(stored[name].equals(raw[name]) for name in raw.variables)
    Path("out").mkdir()
    shutil.copy(path, "out/results.nc")
    cell = cli.json("report", "out")["cells"][0]
    assert cell["rules"]["patro"]["delta_r"] == pytest.approx(-0.07215, rel=1e-3)
    assert cell["relation"] == "substitutes"


def test_an_older_result_takes_its_relation_from_its_theory():
    results = patro_sim.run("service", out="out", report=False)
    older = results.drop_vars(["relation", "delta_r_error", "delta_o_error", "flat_keys"])
    xr.Dataset(older.data_vars, attrs=older.attrs | {"format_version": 2}).to_netcdf("older.nc")
    assert patro_sim.load("older.nc")["relation"].item() == "complements"
    assert "The shifts are complements" in patro_sim.report("older.nc").read_text()


@pytest.mark.parametrize("name", ["format_1.nc", "format_2.nc"])
def test_a_released_folder_is_known_as_that_of_its_scenario(name):
    Path("out").mkdir()
    shutil.copy(STORED.with_name(name), "out/results.nc")
    document = json.loads(patro_sim.load("out").attrs["scenario"])
    with pytest.raises(patro_sim.InputError, match="datasets of this scenario, more than the 9 "):
        patro_sim.run(document, overrides={"simulation.datasets": 9}, out="out")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(STORED.read_bytes()[:9000]), "is damaged"),
        (lambda path: path.write_text("a,b\n"), "is no results file"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "not a results file"),
        (lambda path: xr.Dataset(attrs={"format_version": 4}).to_netcdf(path), "Upgrade patro-sim"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_left_alone(cli, tmp_path, spoil, message):
    spoil(path := tmp_path / "results.nc")
    before = path.read_bytes()
    assert message in cli.refusal("report", ".")
    assert message in cli.refusal("run", "plain", "--out", ".")
    assert path.read_bytes() == before
