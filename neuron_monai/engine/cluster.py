"""Sharing a job's work out over Dask."""

import contextlib
import functools
import logging
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.inference import devices

#: However many blocks there are, the scheduler is given no more tasks than this.
MOST_TASKS = 2000
_LOOPBACK = "127.0.0.1"
# A worker does one task at a time, with all of its threads, and so stays within the budget.
_ONE_AT_A_TIME = threading.Lock()


@contextlib.contextmanager
def connect(workers: int | None, scheduler: Any) -> Iterator[Any]:
    """A Dask client: of a new cluster of `workers`, at an address, or the one that was given."""
    try:
        import distributed
    except ImportError as error:
        raise NeuronError(
            "--workers and --scheduler need Dask; run: pip install 'neuron-monai[cluster]'"
        ) from error
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    with contextlib.ExitStack() as opened:
        place = opened.enter_context(_local_cluster(workers)) if workers else scheduler
        try:
            client = distributed.Client(place, timeout=15, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise NeuronError(
                f"{scheduler}: no Dask scheduler answers there; check the address, "
                "which is like tcp://host:8786"
            ) from error
        opened.callback(client.close)
        yield client


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask.config
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    settings = {
        # Dask would set these, for one thread a worker, in this process's environment.
        "distributed.nanny.pre-spawn-environ": {},
        "distributed.scheduler.allowed-failures": 10,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=max(CPU_COUNT // workers, 1),
            host=_LOOPBACK,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0", "dashboard": False},
        ) as cluster,
    ):
        yield cluster


def batches(count: int, workers: int) -> list[slice]:
    """Runs of items, one for each task: long enough to read ahead, but several for each worker."""
    size = max(-(-count // MOST_TASKS), min(count // (4 * max(workers, 1)), 8), 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def share_out(
    client: Any,
    work: Callable[[Sequence[Any]], Iterable[Any]],
    items: Sequence[Any],
    progress: Callable[[float], None],
) -> list[Any]:
    """What `work` yields for each of `items`, in their order. The first error ends it."""
    from distributed import KilledWorker, as_completed

    workers = len(client.nthreads())
    if items and not workers:
        warnings.warn("the cluster has no worker yet; waiting for one", NeuronWarning, stacklevel=2)
    # As bytes, the work passes the scheduler unopened: unpickling a stack opens its file.
    packed = pickle.dumps(work)
    runs = [pickle.dumps(items[run]) for run in batches(len(items), workers)]
    tasks = client.map(functools.partial(_task, packed), runs, pure=False)
    try:
        for done, task in enumerate(as_completed(tasks, loop=client.loop), 1):
            task.result()
            progress(done / len(tasks))
        return [result for results in client.gather(tasks) for result in results]
    except (KilledWorker, CancelledError) as error:
        cause = "workers keep dying" if isinstance(error, KilledWorker) else "the cluster has gone"
        raise NeuronError(
            f"{cause}; check that each worker has the --memory, and run the command again to resume"
        ) from error
    finally:
        if client.status == "running":
            client.cancel(tasks)


def _task(packed: bytes, items: bytes) -> list[Any]:
    with _ONE_AT_A_TIME:
        return list(_unpacked(packed)(pickle.loads(items)))


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)


def claim_hardware() -> None:
    """On a Dask worker, give the networks the worker's threads and a GPU of its own."""
    distributed = sys.modules.get("distributed")
    try:
        worker = distributed.get_worker() if distributed else None
    except ValueError:
        return
    if worker is None:
        return
    devices.set_cpu_threads(worker.state.nthreads)
    if (gpus := devices.gpu_count()) > 1:
        import torch

        torch.cuda.set_device(_rank(worker) % gpus)


@functools.cache
def _rank(worker: Any) -> int:
    """A worker's number among those of its machine."""
    from distributed import get_client

    if isinstance(worker.name, int):
        return worker.name
    host = worker.address.rpartition(":")[0]
    beside = [name for name in get_client().nthreads() if name.rpartition(":")[0] == host]
    return sorted(beside).index(worker.address)
