import subprocess
import sys
from pathlib import Path

import pytest

import patro_sim
from tests.cases import by_rule

SOLVED = {
    "regret",
    "type_1",
    "type_2",
    "operational",
    "rollout_rate",
    "gap_to_bayes",
    "gap_to_bayes_pct",
    "improvement_over_pto_pct",
}


def test_json_and_python_give_the_same_numbers_under_the_promised_keys(cli):
    (cell,) = cli.json("run", "service", "--no-report", "--set", "sweep.experiment.n=[30]")["cells"]
    results = patro_sim.run("service", overrides={"experiment.n": 30})
    assert [cell[key] for key in ("settings", "engine", "datasets", "warnings")] == [
        {"experiment.n": 30},
        "conjugate",
        100_000,
        [],
    ]
    for name in *SOLVED, "regret_mcse", "gap_to_bayes_mcse":
        assert {rule: entry[name] for rule, entry in cell["rules"].items()} == by_rule(
            results, name
        )
    assert cell["rules"]["patro"].keys() - cell["rules"]["pto"].keys() == {
        "q_r",
        "q_o",
        "flat_keys",
        *(f"delta_{decision}{end}" for decision in "ro" for end in ("", "_error", "_mcse")),
    }
    assert Path("reports/service/results.nc").exists()


def test_solve_has_no_sampling_keys(cli):
    (cell,) = cli.json("solve", "skewed")["cells"]
    patro = cell["rules"]["patro"]
    assert "datasets" not in cell and patro.keys() >= SOLVED | {"q_r", "q_o", "delta_r", "delta_o"}
    assert not [key for key in patro if key.endswith("_mcse")]


def test_the_terminal_ends_with_a_verdict_and_takes_no_title_as_markup(cli):
    lines = cli("solve", "fat_tails", "--set", 'title="[bold]x[/red]"').stdout.splitlines()
    assert lines[0] == "[bold]x[/red]"
    assert lines[-1].startswith("PATRO has 0.28") and lines[-1].endswith("more regret than PTO.")


def test_scenarios_are_listed_and_printed(cli):
    assert "mostly_null" in cli("scenarios").stdout
    Path("mine.toml").write_text(cli("scenarios", "plain").stdout)
    assert cli.json("solve", "mine.toml") == cli.json("solve", "plain")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run newsvender", "Did you mean 'newsvendor'"),
        ("run plain --set experiment.n", "table.key=value"),
        ("run plain --out taken/below", "Cannot write to the folder"),
        ("run plain --workers 0", "workers: must be from 1"),
        ("solve fat_tails --set simulation.engine=conjugate", "needs an untruncated Normal"),
        ("decide plain --effect 1", "both --effect and --se"),
        ("decide plain --effect nan --se 1", "effect: must be a finite number"),
        ("decide loglinear_pricing --effect 1 --se 1e4", "The payoff overflows"),
        ("decide equal_variance --effect 1 --se 1", "needs one cell"),
        ("decide plain absent.csv --treatment w --outcome y", "Cannot read the table"),
        ("design plain --population 3", "population: must be"),
        ("report nowhere", "There are no results"),
    ],
)
def test_bad_arguments_exit_2_with_the_cause(cli, arguments, message):
    Path("taken").touch()
    assert message in cli.refusal(*arguments.split())


@pytest.mark.parametrize(
    ("arguments", "status"), [("--help", 0), ("run plain --set prior.muu=1", 2)]
)
def test_help_and_refusals_import_nothing_heavy(arguments, status):
    command = [sys.executable, "-X", "importtime", "-m", "patro_sim", *arguments.split()]
    process = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert process.returncode == status and "pydantic" in imported
    assert not imported & {"pymc", "scipy", "numba", "xarray", "pandas", "matplotlib"}
