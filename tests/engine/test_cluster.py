"""Dealing work out. Each cluster is the test's own: threads of this process, on loopback."""

import logging
import os
import time
from collections import Counter

import pytest

import neuron_monai as nm
from neuron_monai.engine.cluster import claim_hardware, run_length, share_out
from neuron_monai.inference import devices

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster():
    with distributed.LocalCluster(
        n_workers=0,
        processes=False,
        threads_per_worker=16,
        protocol="tcp://",
        host="127.0.0.1",
        silence_logs=logging.CRITICAL,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


def sign(items):
    for item in items:
        time.sleep(0.005)
        yield item, distributed.get_worker().name


def refuse(items):
    raise nm.NeuronError(f"cell.tif: cannot read block {items[0]}")


def claim(items):
    claim_hardware()
    yield devices.cpu_threads(), os.environ["ORT_DISABLE_TELEMETRY"]


def test_workers_that_join_late_get_work(cluster, client):
    cluster.scale(1)
    client.wait_for_workers(1)

    def two_more(share):
        cluster.scale(3)
        client.wait_for_workers(3)

    items, workers = zip(*share_out(client, sign, range(48), two_more), strict=True)
    assert items == tuple(range(48))
    assert len(shares := Counter(workers)) == 3 and min(shares.values()) >= 3


def test_an_adaptive_cluster_sees_the_work_and_starts_a_worker(cluster, client):
    cluster.adapt(minimum=0, maximum=1, interval="50ms")
    with pytest.warns(nm.NeuronWarning, match="no worker yet"):
        assert len(share_out(client, sign, range(5), lambda share: None)) == 5


def test_the_first_error_ends_the_job_and_leaves_no_task(cluster, client):
    cluster.scale(1)
    client.wait_for_workers(1)
    with pytest.raises(nm.NeuronError, match="cannot read block 0"):
        share_out(client, refuse, range(10**6), lambda share: None)
    end = time.monotonic() + 30
    while cluster.scheduler.tasks:
        assert time.monotonic() < end
        time.sleep(0.01)


def test_a_cluster_that_goes_gives_one_line(cluster, client):
    cluster.scale(1)
    client.wait_for_workers(1)
    with pytest.raises(nm.NeuronError, match="the cluster has gone"):
        share_out(client, sign, range(48), lambda share: client.close())


def test_a_worker_gives_the_network_all_its_threads(cluster, client, monkeypatch):
    monkeypatch.setattr(devices, "_threads", None)
    cluster.scale(1)
    client.wait_for_workers(1)
    assert share_out(client, claim, [0], lambda share: None) == [(16, "1")]


def test_runs_shorten_towards_the_end():
    assert [run_length(left, 3) for left in (10**6, 48, 5)] == [8, 4, 1]
