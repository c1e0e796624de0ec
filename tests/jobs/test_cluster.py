import asyncio
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._jobs import cluster as dask_cluster
from patro_sim._jobs import runner, software
from patro_sim._jobs.executors import open_pool
from tests.cases import NORMAL, ROOT, scenario, slow

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")


@pytest.fixture
def cluster():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **local
        ) as started,
    ):
        yield started


@pytest.mark.parametrize("place", ["dask", slow("workers")])
def test_a_users_rule_gives_the_same_numbers_elsewhere(place, request):
    class Cautious(patro_sim.Rule):  # local, so that no worker can import it
        k: float

        def decide(self, posterior, problem):
            rollout = posterior.mean - self.k * posterior.sd > problem.break_even
            return rollout, problem.best_action(posterior.mean)

    document = scenario(simulation={"datasets": 20_000}, sweep={"rules.mine.k": [0.5, "tune"]})
    options = {"workers": 2}
    if place == "dask":
        options = {"scheduler": request.getfixturevalue("cluster").scheduler_address}
    here, there = (
        patro_sim.run(document, rules={"mine": Cautious(k=0)}, **each) for each in ({}, options)
    )
    np.testing.assert_array_equal(here["regret"], there["regret"])
    fixed, tuned = there["regret"].sel(rule="mine").values
    assert fixed > 1.03 * tuned


def test_a_rule_that_cannot_be_pickled_is_named(cluster):
    lock = threading.Lock()

    class Locking(patro_sim.Rule):
        def decide(self, posterior, problem):
            with lock:
                return posterior.mean > 0, problem.best_action(posterior.mean)

    with pytest.raises(InputError, match=r"Locking cannot be sent to workers.*lock"):
        patro_sim.run(scenario(), rules={"mine": Locking()}, scheduler=cluster.scheduler_address)


def close(cluster):
    asyncio.run_coroutine_threadsafe(cluster.scheduler.close(), cluster.loop.asyncio_loop).result()


def test_a_run_whose_scheduler_closes_says_so_and_resumes(cluster, monkeypatch):
    monkeypatch.setattr(runner, "_SECONDS_BETWEEN_SAVES", 0)
    document, options = scenario(simulation={"datasets": 3_000_000}), {"report": False}

    def close_midway(share):
        if share > 0.3:
            close(cluster)

    with pytest.raises(BrokenExecutor, match=r"scheduler at tcp://127\.0\.0\.1:\d+ closed"):
        address = cluster.scheduler_address
        patro_sim.run(document, out="out", scheduler=address, progress=close_midway, **options)
    shares = []
    resumed = patro_sim.run(document, out="out", progress=shares.append, **options)
    assert shares[0] > 0.3
    np.testing.assert_array_equal(resumed["regret"], patro_sim.run(document)["regret"])


def test_a_users_own_client_is_told_the_same_and_is_refused_afterwards(cluster):
    with distributed.Client(cluster.scheduler_address, timeout=1, set_as_default=False) as client:
        with pytest.raises(BrokenExecutor, match="closed"), open_pool(scheduler=client) as pool:
            waiting = pool.executor.submit(time.sleep, 1)
            close(cluster)
            waiting.result()
        with pytest.raises(InputError, match="lost its scheduler"), open_pool(scheduler=client):
            pass


def test_a_run_whose_workers_have_all_gone_says_so(cluster, monkeypatch):
    monkeypatch.setattr(dask_cluster, "_SECONDS_WITHOUT_WORKERS", 1)
    monkeypatch.setattr(dask_cluster, "_SECONDS_BETWEEN_COUNTS", 0.1)
    monkeypatch.setattr(runner, "_SECONDS_BETWEEN_LOOKS", 0.1)
    options = {"scheduler": cluster.scheduler_address, "progress": lambda _: cluster.scale(0)}
    with pytest.raises(BrokenExecutor, match="All the Dask workers have gone"):
        patro_sim.run(scenario(simulation={"datasets": 10**9}), **options)


def test_a_worker_is_checked_at_every_task_since_it_may_have_joined_late(cluster, monkeypatch):
    def upgrade(share):
        monkeypatch.setitem(software.SOFTWARE, "numpy", "0.0")

    with pytest.raises(InputError, match=r"other code.*numpy 0\.0, not "):
        document = scenario(simulation={"datasets": 10**7})
        patro_sim.run(document, scheduler=cluster.scheduler_address, progress=upgrade)


@contextmanager
def only_worker(cluster, package_folder):
    """A process of its own, which sees no file of the test's but those in that folder."""
    cluster.scale(0)
    Path("elsewhere").mkdir()
    command = [sys.executable, "-m", "dask", "worker", cluster.scheduler_address]
    command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    worker = subprocess.Popen(command, cwd="elsewhere", env=environment, stderr=subprocess.DEVNULL)
    try:
        while not any(str(name).startswith("tcp") for name in cluster.scheduler.aliases):
            assert worker.poll() is None
            time.sleep(0.1)
        yield cluster.scheduler_address
    finally:
        worker.kill()
        worker.wait()


@pytest.mark.slow
@pytest.mark.parametrize("older", [False, True], ids=["edited", "older"])
def test_a_worker_with_other_code_is_refused(cluster, cli, tmp_path, older):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "patro_sim", tmp_path / "other/patro_sim", ignore=ignored)
    if older:
        (package / "_jobs/software.py").unlink()
    else:
        (package / "_payoffs/plain.py").write_text("# edited\n")
    with only_worker(cluster, package.parent) as address:
        said = cli.refusal("run", "plain", "--scheduler", address, "--out", "out")
    assert "worker has other code" in said and "patro-sim" in said


OWN_FILE = """
import numpy as np
import pymc as pm
import patro_sim
import own_helpers

def model(symbolic):
    with pm.Model() as model:
        draw = {"dist": own_helpers.dist} if symbolic else {"random": own_helpers.random}
        effect = pm.Normal("effect")
        pm.CustomDist("y", effect, logp=own_helpers.logp, **draw, observed=np.zeros(4))
    return model

class Pairs(patro_sim.Experiment):
    kind = "pairs"

    def model(self, effect):
        mean = effect * self.treated
        return pm.CustomDist("y", mean, logp=own_helpers.logp, random=own_helpers.random)
"""
HELPERS = """
import pymc as pm
SD = {"noise": 2.0}
def logp(value, mean): return -0.5 * ((value - mean) / SD["noise"]) ** 2
def random(mean, rng=None, size=None): return rng.normal(mean, SD["noise"], size)
def dist(mean, size): return pm.Normal.dist(mean, SD["noise"], size=size)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "part"),
    [("workers", "model"), ("dask", "symbolic"), ("workers", "experiment"), ("dask", "experiment")],
)
def test_a_custom_distribution_from_a_users_files_gives_the_same_numbers_elsewhere(
    place, part, request, monkeypatch
):
    Path("own_file.py").write_text(OWN_FILE)
    Path("own_helpers.py").write_text(HELPERS)
    monkeypatch.syspath_prepend(Path.cwd())
    for name in "own_file", "own_helpers":
        monkeypatch.delitem(sys.modules, name, raising=False)
    import own_file

    document = {"payoff": {"kind": "plain", "rollout_units": 1}, "simulation": {"datasets": 300}}
    if part == "experiment":
        document["prior"] = NORMAL
        own = {"experiment": own_file.Pairs(n=8)}
    else:
        own = {"model": own_file.model(symbolic=part == "symbolic")}
    Path("own_helpers.py").write_text("raise SystemExit('a worker must not import this')")
    if place == "dask":
        with only_worker(request.getfixturevalue("cluster"), ROOT) as address:
            there = patro_sim.run(document, **own, scheduler=address)
    else:
        there = patro_sim.run(document, **own, workers=2)
    np.testing.assert_array_equal(there["regret"], patro_sim.run(document, **own)["regret"])
