"""Sharing a job's work out over Dask."""

import contextlib
import functools
import logging
import pickle
import queue
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.inference import devices

#: However many blocks there are, the scheduler is shown no more waiting tasks than this.
_MOST_SHOWN = 2000
_LONGEST_RUN = 8
#: The seconds between looks for new workers.
_PATIENCE = 0.5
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


def run_length(left: int, workers: int) -> int:
    """The items for the next task: enough to read ahead, but few once few are `left`."""
    return max(min(left // (4 * max(workers, 1)), _LONGEST_RUN), 1)


def share_out(
    client: Any,
    work: Callable[[Sequence[Any]], Iterable[Any]],
    items: Sequence[Any],
    progress: Callable[[float], None],
) -> list[Any]:
    """What `work` yields for each of `items`, in their order. The first error ends it."""
    from distributed import KilledWorker

    results: dict[int, list[Any]] = {}
    done = 0
    try:
        with contextlib.closing(_Dealer(client, work, items)) as dealer:
            while done < len(items):
                dealer.deal()
                for run, found in dealer.collect():
                    results[run.start] = found
                    done += run.stop - run.start
                    progress(done / len(items))
    except (KilledWorker, CancelledError) as error:
        cause = "workers keep dying" if isinstance(error, KilledWorker) else "the cluster has gone"
        raise NeuronError(
            f"{cause}; check that each worker has the --memory, and run the command again to resume"
        ) from error
    return [result for start in sorted(results) for result in results[start]]


class _Dealer:
    """Gives each worker one task at a time, and keeps the rest for whichever is free first.

    Dask would hand a worker a task for each of its threads. All but one would wait there for their
    turn, counted as running, so that a worker which joined later could take none of them.
    """

    def __init__(self, client: Any, work: Any, items: Sequence[Any]) -> None:
        # As bytes, the work passes the scheduler unopened: unpickling a stack opens its file.
        self._client, self._work, self._items = client, pickle.dumps(work), items
        self._dealt = 0
        self._running: dict[Any, tuple[str, slice]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._backlog: list[Any] | None = None

    def deal(self) -> None:
        """Give a run of items to each worker that has none."""
        if self._dealt == len(self._items):
            return
        try:
            workers = self._client.nthreads()
            busy = {worker for worker, _ in self._running.values()}
            for worker in workers:
                if worker not in busy and (left := len(self._items) - self._dealt):
                    self._submit(worker, run_length(left, len(workers)))
            self._show_backlog(bool(workers))
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise CancelledError from error
            raise

    def collect(self) -> Iterator[tuple[slice, list[Any]]]:
        """The runs that have ended, with their results. It waits a moment for the first."""
        with contextlib.suppress(queue.Empty):
            self._finished.put(self._finished.get(timeout=_PATIENCE))
        for _ in range(self._finished.qsize()):
            task = self._finished.get()
            found = task.result()
            yield self._running.pop(task)[1], found

    def close(self) -> None:
        """Withdraw what is unfinished."""
        if self._client.status == "running":
            self._client.cancel(list(self._running))
            for task in self._backlog or ():
                task.release()

    def _submit(self, worker: str, count: int) -> None:
        run = slice(self._dealt, self._dealt + count)
        packed = (self._work, pickle.dumps(self._items[run]))
        # If the worker dies, any other may take the task over.
        task = self._client.submit(
            _task, *packed, key=_new_key(), workers=[worker], allow_other_workers=True
        )
        self._running[task], self._dealt = (worker, run), run.stop
        task.add_done_callback(self._finished.put)

    def _show_backlog(self, staffed: bool) -> None:
        """Stand in for the undealt runs with tasks that no worker can take.

        An adaptive cluster decides how many workers to start by the tasks that wait.
        """
        count = min(-(-(len(self._items) - self._dealt) // _LONGEST_RUN), _MOST_SHOWN)
        if self._backlog is None:
            if not staffed:
                message = "the cluster has no worker yet; waiting for one"
                warnings.warn(message, NeuronWarning, stacklevel=2)
            keys, nowhere = [_new_key() for _ in range(count)], {"neuron-monai-backlog": 1}
            self._backlog = self._client.map(str, keys, key=keys, resources=nowhere) if keys else []
        while len(self._backlog) > count:
            self._backlog.pop().release()


def _new_key() -> str:
    return f"neuron-monai-{uuid.uuid4().hex}"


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
