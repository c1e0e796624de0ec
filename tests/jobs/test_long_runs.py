import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._jobs import folder, runner
from tests.cases import NORMAL, STUDENT, scenario
from tests.own_payoffs import OwnNewsvendor


def sweep(datasets):
    return scenario(simulation={"datasets": datasets}, sweep={"experiment.n": [10, 30]})


def run(document, **options):
    return patro_sim.run(document, out="out", report=False, **options)


def assert_same(first, second):
    for name in "datasets", "regret", "regret_mcse", "gap_to_bayes", "trace_regret", "row_action":
        np.testing.assert_array_equal(first[name], second[name])


@pytest.mark.slow
def test_local_workers_give_the_same_numbers_with_a_users_payoff():
    alone, shared = (
        patro_sim.run(sweep(700_000), payoff=OwnNewsvendor(), workers=n) for n in (1, 2)
    )
    assert_same(alone, shared)


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_although_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    dask, local = [sys.executable, "-m", "dask"], ["--host", "127.0.0.1", "--no-dashboard"]
    meeting = ["--scheduler-file", "scheduler.json"]
    commands = [
        [*dask, "scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0", *local, *meeting]
    ]
    commands += [[*dask, "worker", "--nthreads", "1", "--no-nanny", *local, *meeting]] * 2
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]

    def kill_midway(share):
        if share > 0.3:
            processes[-1].kill()

    try:
        with distributed.Client(scheduler_file="scheduler.json", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            options = {"scheduler": client.scheduler.address, "progress": kill_midway}
            remote = patro_sim.run(sweep(6_000_000), payoff=OwnNewsvendor(), **options)
            assert len(client.nthreads()) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert_same(remote, patro_sim.run(sweep(6_000_000), payoff=OwnNewsvendor()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "stop",
    [(signal.SIGINT), signal.SIGKILL],
    ids=["Ctrl-C", "kill -9"],
)
def test_a_stopped_command_resumes_to_the_numbers_of_an_unbroken_run(cli, stop):
    arguments = [
        "run",
        "newsvendor",
        "--out",
        "out",
        "--no-report",
        "--set",
        "simulation.datasets=20000000",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "patro_sim", *arguments],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while not Path("out/.progress/sums-0.npz").exists():
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(signal.SIGSTOP)
    assert "in use by another run" in cli.refusal(*arguments)
    process.send_signal(stop)
    process.send_signal(signal.SIGCONT)
    said = process.communicate()[1].decode()
    assert "Traceback" not in said and process.returncode != 0, said
    assert "repeat its command" in cli.refusal("report", "out")
    assert cli(*arguments).exit_code == 0
    assert_same(
        patro_sim.load("out"), patro_sim.run("newsvendor", overrides={"simulation.datasets": 2e7})
    )


def test_ctrl_c_in_compiled_code_is_not_taken_for_a_failed_cell(monkeypatch):
    def score(*task):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr(runner, "_score", score)
    with pytest.raises(KeyboardInterrupt):
        run(sweep(1000))


def test_a_full_disk_loses_only_the_work_since_the_last_save(monkeypatch):
    saves, scored, score = iter(range(100)), [], runner._score

    def fsync(descriptor):
        if next(saves) >= 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(runner, "_SECONDS_BETWEEN_SAVES", 0)
        patch.setattr(os, "fsync", fsync)
        run(sweep(1_000_000))
    monkeypatch.setattr(runner, "_score", lambda *task: scored.append(task[1]) or score(*task))
    resumed = run(sweep(1_000_000))
    assert scored == [2, 3, 0, 1, 2, 3]
    assert_same(resumed, patro_sim.run(sweep(1_000_000)))


@pytest.mark.slow
def test_a_finished_run_is_extended_but_never_shortened_or_replaced_unasked():
    run(sweep(300_000))
    assert_same(run(sweep(900_000)), patro_sim.run(sweep(900_000)))
    before = Path("out/results.nc").read_bytes()
    with pytest.raises(InputError, match="already holds 900,000"):
        run(sweep(1000))
    for _ in range(2):  # with saved progress, and with the results alone
        with pytest.raises(InputError, match="holds a different scenario"):
            run(scenario(STUDENT))
        Path("out", folder.PROGRESS, "run.json").unlink(missing_ok=True)
    with pytest.raises(InputError, match="infinite"):
        run(scenario(STUDENT, "service"), overwrite=True)
    assert Path("out/results.nc").read_bytes() == before
    assert run(scenario(STUDENT), overwrite=True)["engine"] == "quadrature"


def test_one_failing_cell_does_not_lose_the_others(cli):
    priors = 'sweep.prior=[{dist="StudentT", nu=3, sigma=1}, {dist="Normal", mu=0, sigma=1}]'
    result = cli("run", "service", "--set", priors, "--out", "out", "--no-report", "--json")
    failed, solved = cli.parse(result)["cells"]
    assert result.exit_code == 2 and "1 of 2 cells failed" in result.stderr
    assert "Regret is infinite" in failed["error"] and failed["rules"] == {}
    assert solved["settings"] == {"prior": NORMAL} and solved["rules"]["bayes"]["regret"] > 0
    assert json.loads(patro_sim.load("out")["settings"].values[1]) == solved["settings"]
