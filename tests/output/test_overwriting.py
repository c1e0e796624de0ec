"""No command replaces an input or a user's file, and each runs again over its own output."""

import shutil
from pathlib import Path

import pytest

import patro_sim
from patro_sim._output.folders import RECORD
from tests.cases import ROOT

MINE = b"# a user's own work\n"
STRAYS = "--contaminate", 0.1, "--lower", -1, "--upper", 1
QUICK = "--set", "simulation.datasets=1000"
SITES = "decide", "plain", "--effect", 1, "--se", 1, "--sites", "sites.csv"
FIT = "fit-prior", "archive.csv", "--effect", "effect", "--se", "se"

# Each command, written to the folder `out`, and the files whose names it chooses.
COMMANDS = {
    "stress": (("stress", "plain", *STRAYS, "--out", "out"), ["worst.toml", "report.html"]),
    "hedge": (("hedge", "plain", *STRAYS, "--out", "out"), ["hedged.toml", "report.html"]),
    "design": (("design", "plain", "--population", 100, "--out", "out"), ["design.png"]),
    "sites": ((*SITES, "--sites-out", "out"), ["site_decisions.csv"]),
    "fit-prior": ((*FIT, "--out", "out", "--rivals", "out"), ["prior_fit.png", "normal.toml"]),
    "run": (("run", "plain", *QUICK, "--out", "out"), ["report.html", "tables/rules.tex"]),
    "decide": ((*SITES, "--out", "out"), ["decision.html", "fit.nc"]),
    "solve": (("solve", "plain", "--out", "out"), ["report.html", "tables/shifts.tex"]),
}
SLOW = {"run", "solve", "decide", "hedge"}


@pytest.fixture(autouse=True)
def _inputs():
    Path("out/tables").mkdir(parents=True)
    Path("sites.csv").write_text("site,rollout_units\nnorth,5\nsouth,9\n")
    effects = [-1.9, -1.1, -0.6, -0.2, 0.1, 0.3, 0.7, 1.2, 2.0]
    Path("archive.csv").write_text("effect,se\n" + "".join(f"{x},0.5\n" for x in effects))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in COMMANDS]
)
def test_a_command_replaces_its_own_files_and_others_only_when_told(cli, name):
    command, files = COMMANDS[name]
    for file in files:
        (path := Path("out", file)).write_bytes(MINE)
        refusal = cli.refusal(*command)
        assert str(path) in refusal and "--overwrite" in refusal
        assert path.read_bytes() == MINE
        path.unlink()
    (path := Path("out", files[0])).write_bytes(MINE)
    assert cli(*command, "--overwrite").exit_code == 0
    assert path.read_bytes() != MINE
    assert cli(*command).exit_code == 0

    path.write_bytes(edited := path.read_bytes() + MINE)
    assert "edited" in cli.refusal(*command)
    assert path.read_bytes() == edited


def test_run_and_stress_keep_each_others_page(cli):
    assert cli(*COMMANDS["stress"][0]).exit_code == 0
    page = Path("out/report.html").read_bytes()
    assert "report.html" in cli.refusal(*COMMANDS["run"][0])
    assert cli(*COMMANDS["run"][0], "--no-report").exit_code == 0
    assert "report.html" in cli.refusal("report", "out")
    assert Path("out/report.html").read_bytes() == page


@pytest.mark.parametrize(
    ("path", "command"),
    [
        ("out/worst.toml", ("stress", "out/worst.toml", *STRAYS, "--out", "out/../out")),
        ("out/hedged.toml", ("hedge", "out/hedged.toml", *STRAYS, "--out", "out")),
        ("out/hedged.toml", ("hedge", "plain", "--rival", "out/hedged.toml", "--out", "out")),
        ("out/report.html", ("run", "out/report.html", "--out", "out")),
        ("plan.svg", ("design", "plan.svg", "--population", 100, "--out", "plan.svg")),
        ("mine.toml", ("simulate", "mine.toml", "--out", "mine.toml")),
    ],
)
def test_not_even_overwrite_replaces_an_input(cli, path, command):
    Path(path).write_text(text := patro_sim.scenarios("plain"))
    flags = [] if command[0] == "simulate" else ["--overwrite"]
    assert "would overwrite the input" in cli.refusal(*command, *flags)
    assert Path(path).read_text() == text


def test_a_file_that_the_user_names_is_replaced(cli):
    Path("units.csv").write_bytes(MINE)
    assert cli("simulate", "plain", "--out", "units.csv").exit_code == 0
    assert Path("units.csv").read_text().startswith("dataset,")
    assert not Path(RECORD).exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stress", "hedge", "design", "sites", "fit-prior", "decide"])
def test_output_with_no_record_is_known_as_an_earlier_releases_is(cli, name):
    command, _ = COMMANDS[name]
    assert cli(*command).exit_code == 0
    Path("out", RECORD).unlink()
    assert cli(*command).exit_code == 0


@pytest.mark.slow
def test_an_earlier_releases_report_is_known_by_its_listing(cli):
    shutil.copy(ROOT / "tests/stored/format_1.nc", "out/results.nc")
    for name in "rules", "stale", "mine":
        Path(f"out/tables/{name}.tex").write_bytes(MINE)
    Path("out/.report-files").write_text("tables/rules.tex\ntables/stale.tex\nreport.html")
    assert cli("report", "out").exit_code == 0
    assert Path("out/tables/rules.tex").read_bytes() != MINE
    assert not Path("out/tables/stale.tex").exists()
    assert Path("out/tables/mine.tex").read_bytes() == MINE


@pytest.mark.parametrize("command", ["reproduce", "findings"])
def test_a_standing_report_spares_a_projects_readme(cli, command):
    Path("README.md").write_bytes(MINE)
    assert "README.md" in cli.refusal(command, "--out", ".")
