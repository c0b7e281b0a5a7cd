"""Time, memory and sameness of the streaming pipeline, one row of the table at a time.

large     a 291×3298×1881 stack with noise and neurons throughout, from file to SWC
tenth     the same with a tenth of the voxels
blocks    small blocks on two workers against one block, on the real stacks
kill      kill -9 of the job, or of one worker, at random moments
cluster   a `dask scheduler` with two `dask worker` processes against a local run

With --release, the first two time an earlier version too.
"""

import argparse
import functools
import json
import math
import random
import shlex
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import tifffile
from scoring import data_parser, scorer
from timing import add_versions, compared, started, trace, versions

import neuron_monai as nm

ROWS = ("large", "tenth", "blocks", "kill", "cluster")
TILE = (64, 256, 256)
SMALL_BLOCKS = ("--block", "128,128,32")


@functools.cache
def _motif() -> np.ndarray:
    tiles = [nm.simulate(TILE, seed, "noisy").image for seed in range(4)]
    return np.block([[[tiles[0], tiles[1]], [tiles[2], tiles[3]]]])


def write_tiled(path: Path, shape: Sequence[int], compression: str | None = None) -> Path:
    """Four simulated stacks, repeated. Each repeat is mirrored, so fibres run on over its faces."""
    motif = _motif()
    z, y, x = (
        np.pad(np.arange(side), (0, size), "symmetric")[:size]
        for side, size in zip(motif.shape, shape, strict=True)
    )
    planes = (motif[plane][y][:, x] for plane in z)
    tifffile.imwrite(
        path,
        planes,
        shape=tuple(shape),
        dtype=motif.dtype,
        bigtiff=True,
        photometric="minisblack",
        compression=compression,
    )
    return path


def large(args: argparse.Namespace, scratch: Path, shrink: float = 1) -> str:
    shape = (args.shape[0], *(round(side / shrink) for side in args.shape[1:]))
    stack = write_tiled(scratch / "large.tif", shape, args.compression)
    warm = write_tiled(scratch / "warm.tif", (32, 128, 128))
    costs = []
    for turn, version in enumerate(versions(args)):
        version.trace(warm, "--block", "64,64,32", "-o", scratch / str(turn))
        costs.append(version.trace(stack, "-o", scratch / str(turn), *shlex.split(args.options)))
    with (scratch / "0" / "large.swc").open() as swc:
        nodes = sum(not line.startswith("#") for line in swc)
    each = costs[0].cpu / math.prod(shape) * 1e9
    size = "×".join(map(str, shape))
    return f"{size}, {nodes:,} nodes, {each:.0f} CPU ns a voxel: {compared(costs)}"


def tenth(args: argparse.Namespace, scratch: Path) -> str:
    return large(args, scratch, shrink=math.sqrt(10))


def blocks(args: argparse.Namespace, scratch: Path) -> str:
    bench, real = scorer(args.data), args.data / "real"
    stacks = [path for path in sorted(real.glob("*.tif")) if path.stem not in bench.UNSCORED]
    means = []
    for folder, options in (("one", ()), ("many", (*SMALL_BLOCKS, "--workers", 2))):
        seconds = trace(*stacks, "-o", scratch / folder, *options).wall
        pairs = [
            (path.with_suffix(".swc"), scratch / folder / f"{path.stem}.swc") for path in stacks
        ]
        score = np.mean([bench.score(*pair)["tree_f1"] for pair in pairs])
        means.append(f"{score:.3f} in {seconds:.0f} s")
    return f"mean tree_f1 {means[0]} as one block, {means[1]} in blocks on two workers"


def kill(args: argparse.Namespace, scratch: Path) -> str:
    import psutil

    stack, chance = write_tiled(scratch / "s.tif", (64, 384, 384)), random.Random(0)
    options = (stack, *SMALL_BLOCKS, "--workers", 2)
    seconds = trace(*options, "-o", scratch).wall
    same = 0
    for trial in range(args.kills):
        folder = scratch / str(trial)
        with started("-m", "neuron_monai", "trace", *options, "-o", folder, quiet=True) as job:
            time.sleep(chance.uniform(0.3, 0.95) * seconds)
            with suppress(psutil.NoSuchProcess, IndexError):
                children = psutil.Process(job.pid).children()
                workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
                (chance.choice(workers) if trial % 2 else job).kill()
            job.wait()
        if trial % 2 == 0 and not (folder / "s.swc").exists():
            trace(*options, "-o", folder)
        same += (folder / "s.swc").read_bytes() == (scratch / "s.swc").read_bytes()
    return f"{same} of {args.kills} give the SWC of an unbroken run"


def cluster(args: argparse.Namespace, scratch: Path) -> str:
    stack, card = write_tiled(scratch / "s.tif", (64, 384, 384)), scratch / "scheduler.json"
    trace(stack, *SMALL_BLOCKS, "-o", scratch / "local")
    private = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as running:
        start = ("scheduler", *private, "--port", 0, "--scheduler-file", card)
        scheduler = running.enter_context(started("-m", "dask", *start, quiet=True))
        while not (card.exists() and card.read_text().rstrip().endswith("}")):
            if scheduler.poll() is not None:
                sys.exit("the scheduler did not start; install neuron-monai[cluster]")
            time.sleep(0.1)
        address = json.loads(card.read_text())["address"]
        for _ in range(2):
            join = ("worker", address, *private, "--no-nanny", "--nthreads", 1)
            running.enter_context(started("-m", "dask", *join, quiet=True))
        trace(stack, *SMALL_BLOCKS, "--scheduler", address, "-o", scratch / "dask")
    local, shared = ((scratch / name / "s.swc").read_bytes() for name in ("local", "dask"))
    return "the same SWC as a local run" if local == shared else "NOT the SWC of a local run"


def main() -> None:
    parser = data_parser(__doc__, ROWS)
    add_versions(parser)
    parser.add_argument("--scratch", type=Path, help="a folder with 2 GB free")
    parser.add_argument(
        "--shape", type=int, nargs=3, default=(291, 3298, 1881), metavar=("Z", "Y", "X")
    )
    parser.add_argument("--compression", help="of the large stack's pages, such as zlib")
    parser.add_argument("--options", default="", help='more for large, as in "--memory 1GB"')
    parser.add_argument("--kills", type=int, default=6)
    args = parser.parse_args()
    measures = dict(zip(ROWS, (large, tenth, blocks, kill, cluster), strict=True))
    print("| Row | Result |\n|---|---|")
    for row in args.rows:
        with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
            print(f"| {row} | {measures[row](args, Path(scratch))} |", flush=True)


if __name__ == "__main__":
    main()
