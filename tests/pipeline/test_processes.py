"""Jobs that are killed, and jobs on Dask. Every process is the test's own, and on loopback."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import neuron_monai as nm
from neuron_monai.engine.cluster import connect

BLOCK = ("--block", "48,40,16")


@contextmanager
def started(module, *args):
    command = [sys.executable, "-m", module, *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


@pytest.fixture
def unbroken(cli, stack, tmp_path):
    cli("trace", stack, "-o", tmp_path / "unbroken", *BLOCK)
    return (tmp_path / "unbroken/cell.swc").read_text()


def test_a_killed_job_run_again_writes_the_same_swc(cli, stack, tmp_path, unbroken):
    command = ("trace", stack, "-o", tmp_path / "out", *BLOCK)
    with started("neuron_monai", *command):
        wait_for(lambda: any(tmp_path.glob("out/*.work/*/*/5.npy")))
    assert "blocks resumed" in cli(*command).stdout
    assert (tmp_path / "out/cell.swc").read_text() == unbroken
    left = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert left == ["cell.confidence.npz", "cell.png", "cell.swc"]


def test_a_real_cluster_writes_the_same_swc_though_a_worker_is_killed(stack, tmp_path, unbroken):
    pytest.importorskip("distributed")
    card = tmp_path / "scheduler.json"
    private = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as running:
        start = ("scheduler", *private, "--port", 0, "--scheduler-file", card)
        running.enter_context(started("dask", *start))
        wait_for(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        start = ("worker", address, *private, "--no-nanny", "--nthreads", 1)
        workers = [running.enter_context(started("dask", *start)) for _ in range(2)]
        client = running.enter_context(connect(None, address))
        client.wait_for_workers(2, timeout=120)

        def kill_one(share):
            if share > 0.3:
                workers[0].kill()

        tree = nm.trace(
            stack, block=(48, 40, 16), scheduler=address, work_dir=tmp_path, progress=kill_one
        )
        assert workers[0].poll() is not None
    nm.write_swc(tree, tmp_path / "cell.swc")
    assert (tmp_path / "cell.swc").read_text() == unbroken


def test_a_local_cluster_listens_on_loopback_alone_and_makes_the_same_map(stack, specimen):
    pytest.importorskip("distributed")
    import psutil

    options = {"model": "none", "block": (96, 80, 16)}
    with connect(2, None) as client:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        ours = [each for process in family for each in process.net_connections()]
        assert {each.laddr.ip for each in ours if each.status == "LISTEN"} == {"127.0.0.1"}
        found = nm.segment(specimen.image, scheduler=client, **options)
    np.testing.assert_array_equal(found, nm.segment(stack, **options))
