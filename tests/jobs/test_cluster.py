import asyncio
import threading
import time
from concurrent.futures import BrokenExecutor

import numpy as np
import pytest

import patro_sim
from patro_sim import InputError
from patro_sim._jobs import runner
from patro_sim._jobs.executors import open_pool
from tests.cases import scenario, slow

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
