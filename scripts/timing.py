"""What the benchmarks share: running a command, and what it cost."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Cost(NamedTuple):
    """Seconds by the clock and on all cores, and the largest process's peak resident GB."""

    wall: float
    cpu: float
    peak: float


@contextmanager
def started(*args: object, quiet: bool = False) -> Iterator[subprocess.Popen]:
    """`python ARGS`, killed on leaving."""
    errors = subprocess.DEVNULL if quiet else None
    command = [sys.executable, *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors) as process:
        try:
            yield process
        finally:
            process.kill()


def timed(*args: object, quiet: bool = False) -> Cost:
    """Run `python ARGS` to its end."""
    start = time.perf_counter()
    with started(*args, quiet=quiet) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"python {shlex.join(map(str, args))} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak)


def trace(*args: object) -> Cost:
    """Run `neuron-monai trace ARGS`."""
    return timed("-m", "neuron_monai", "trace", *args)
