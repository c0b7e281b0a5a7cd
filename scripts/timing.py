"""What the benchmarks share: running a command, and what it cost."""

import argparse
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

_MAIN = "from neuron_monai.cli import main; main()"
# The release has no switch for this. It imports torch in any case.
_NO_BF16 = "import torch; torch.cpu._is_avx512_bf16_supported = lambda: False; "


class Cost(NamedTuple):
    """Seconds by the clock and on all cores, and the largest process's peak resident GB."""

    wall: float
    cpu: float
    peak: float


@contextmanager
def started(
    *args: object, quiet: bool = False, env: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen]:
    """`python ARGS`, killed on leaving."""
    errors = subprocess.DEVNULL if quiet else None
    command = [sys.executable, *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


def timed(*args: object, quiet: bool = False, env: Mapping[str, str] | None = None) -> Cost:
    """Run `python ARGS` to its end."""
    start = time.perf_counter()
    with started(*args, quiet=quiet, env=env) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"python {shlex.join(map(str, args))} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak)


def trace(*args: object) -> Cost:
    """Run `neuron-monai trace ARGS`."""
    return timed("-m", "neuron_monai", "trace", *args)


class Version(NamedTuple):
    """The code in a `folder`, to be timed on the CPU: in float32, or in `bf16` where native."""

    folder: Path
    released: bool
    bf16: bool

    def trace(self, *args: object) -> Cost:
        """Run its `neuron-monai trace ARGS`."""
        env = os.environ | {
            "PYTHONPATH": str(self.folder),
            # An installed package has its bytecode.
            "PYTHONDONTWRITEBYTECODE": "",
            "CUDA_VISIBLE_DEVICES": "",
            "THP_MEM_ALLOC_ENABLE": "1",
            "NEURON_MONAI_RUNTIME": "torch" if self.bf16 else "onnx",
        }
        code = _NO_BF16 * (self.released and not self.bf16) + _MAIN
        # Without -P, a checkout in the current folder would come before PYTHONPATH.
        return timed("-P", "-c", code, "trace", *args, env=env)


def add_versions(parser: argparse.ArgumentParser) -> None:
    """The arguments that `versions` reads."""
    parser.add_argument("--release", type=Path, help="a folder with an earlier version, unpacked")
    parser.add_argument("--bf16", action="store_true", help="through torch, in bf16 if native")


def versions(args: argparse.Namespace) -> list[Version]:
    """Today's code, and then the release if one was given."""
    today = Version(Path(__file__).resolve().parents[1], False, args.bf16)
    if args.release is None:
        return [today]
    if not (args.release / "neuron_monai" / "__init__.py").is_file():
        sys.exit(f"{args.release}: holds no neuron_monai; unpack `git archive COMMIT` into it")
    return [today, Version(args.release.resolve(), True, args.bf16)]


def compared(costs: list[Cost]) -> str:
    """Today's cost and, if the release's follows it, the gain."""
    now, *before = (f"{c.wall:,.2f} s, {c.cpu:,.2f} CPU s, {c.peak * 1000:,.0f} MB" for c in costs)
    if not before:
        return now
    wall, cpu = costs[1].wall / costs[0].wall, costs[1].cpu / costs[0].cpu
    return f"{now}; the release {before[0]}: {wall:.2f} times as fast, {cpu:.2f} in CPU time"
