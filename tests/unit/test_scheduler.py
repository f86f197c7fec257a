"""Handing jobs to a real local Dask cluster."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from pagecommons.base.errors import InputError, PagecommonsError
from pagecommons.experiments import scheduler
from support import dask_cluster
from support.dask_cluster import job, wait_for


def test_a_killed_workers_job_runs_again_and_a_failure_stops_no_other(tmp_path, monkeypatch):
    marker = tmp_path / "marker"
    jobs = {"long": (marker,), "bad": (None, True), "short": (None,)}
    with (
        dask_cluster.start(tmp_path) as cluster,
        scheduler.connect(cluster.address) as client,
        ThreadPoolExecutor() as pool,
    ):
        results = scheduler.results(client, job, jobs)
        # Neither waits behind the long one.
        (_, bad), (_, survivor) = next(results), next(results)
        assert str(bad) == "OSError: no room"
        rest = pool.submit(dict, results)
        victim = wait_for(lambda: marker.exists() and marker.read_text())
        cluster.workers[victim].kill()
        assert {victim, survivor} == {"a", "b"}
        assert rest.result(120) == {"long": survivor}

        cluster.workers[survivor].kill()
        cluster.workers[survivor].wait()
        monkeypatch.setattr(scheduler, "PATIENCE_S", 0)
        with pytest.raises(PagecommonsError, match="has had no worker"):
            next(scheduler.results(client, job, jobs))


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{port}", "nonsense://127.0.0.1:{port}"])
def test_an_address_where_no_scheduler_is(monkeypatch, form):
    monkeypatch.setattr(scheduler, "CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = form.format(port=ours.getsockname()[1])
        with pytest.raises(InputError, match="cannot reach a Dask"), scheduler.connect(address):
            pass
