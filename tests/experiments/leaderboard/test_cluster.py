"""A real Dask scheduler and workers, on loopback ports that the tests open themselves."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from exactgym import InputError
from exactgym.experiments import jobs
from exactgym.experiments.leaderboard import bench
from tests.experiments.leaderboard.runs import TOY, untimed, waiting_processes

pytest.importorskip("distributed")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(folder, cluster):
    options = TOY | {"baselines": ["random"], "agents": ["mine:waits", "mine:noisy"]}
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(bench, cluster=cluster.scheduler_address, **options)
        try:
            _, worker = waiting_processes()
            assert worker in [nanny.pid for nanny in cluster.workers.values()]
            psutil.Process(worker).kill()
        finally:
            Path("go").touch()
        remote = run.result(timeout=300)
    assert remote.failures == ()
    assert untimed(remote) == untimed(bench(**options))


@pytest.mark.slow
def test_a_crashing_job_costs_the_cluster_no_worker(cluster):
    def work(job):
        return os._exit(1) if job == "crash" else job

    pids = [nanny.pid for nanny in cluster.workers.values()]
    results = dict(jobs.run_jobs(work, ["crash", (abs, -1)], cluster=cluster.scheduler_address))
    assert results == {
        "crash": jobs.Failure("its process exited with status 1"),
        (abs, -1): (abs, -1),
    }
    assert [nanny.pid for nanny in cluster.workers.values()] == pids


def test_an_address_without_a_scheduler_gets_a_clear_error_and_replaces_nothing(
    folder, monkeypatch
):
    monkeypatch.setattr(jobs, "_CONNECT_SECONDS", 0.2)
    Path("out.jsonl").write_text("earlier results")
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            bench("out.jsonl", **TOY, agents=["naive"], cluster=address, overwrite=True)
    assert Path("out.jsonl").read_text() == "earlier results"
