"""Speed on the CPU, as ratios in one run. With --release, an earlier version is timed in turn.

one      `trace OP_1.tif`, the whole process
all      the real stacks in one command
runtime  the network in each runtime, against a matrix product
bundle   the map of `python -m monai.bundle run inference` against that of `segment`
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scoring import data_parser
from timing import Cost, add_versions, compared, timed, versions

import neuron_monai as nm
from neuron_monai.inference.bundles import find_bundle, load_network


def in_turns(args: argparse.Namespace, stacks: list[Path], scratch: Path, repeats: int) -> str:
    """The median costs of tracing, after a run that fills the caches."""
    options = ("-o", scratch, "--overwrite")
    for version in versions(args):
        version.trace(stacks[0], *options)
    turns = [[each.trace(*stacks, *options) for each in versions(args)] for _ in range(repeats)]
    return compared(
        [
            Cost(*map(statistics.median, zip(*runs, strict=True)))
            for runs in zip(*turns, strict=True)
        ]
    )


def one(args: argparse.Namespace, scratch: Path) -> None:
    stack = args.data / "real" / "OP_1.tif"
    print(f"| `trace OP_1.tif` | {in_turns(args, [stack], scratch, args.repeats)} |", flush=True)


def every(args: argparse.Namespace, scratch: Path) -> None:
    stacks = sorted((args.data / "real").glob("*.tif"))
    print(f"| All {len(stacks)} stacks | {in_turns(args, stacks, scratch, 1)} |", flush=True)


def best_seconds(works: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The best CPU time of each. They take turns, so that a busy moment favours none."""
    best = dict.fromkeys(works, float("inf"))
    for _ in range(repeats):
        for name, work in works.items():
            start = time.process_time()
            work()
            best[name] = min(best[name], time.process_time() - start)
    return best


def runtime(args: argparse.Namespace, scratch: Path) -> None:
    import torch
    from monai.inferers import sliding_window_inference
    from torch.utils.flop_counter import FlopCounterMode

    from neuron_monai.inference.devices import cpu_threads
    from neuron_monai.inference.model import RUNTIME, Model, load_model

    torch.set_num_threads(cpu_threads())
    os.environ[RUNTIME] = "onnx"
    image = np.random.default_rng(0).standard_normal(args.shape, np.float32)
    graphs, network = load_model("default", "cpu"), load_network(find_bundle("default"))
    plain, half = (Model(network, graphs.channels, device="cpu") for _ in range(2))
    plain.bf16 = False
    batch, square = torch.from_numpy(image)[None, None], np.ones((2048, 2048), np.float32)
    # With gradients on, every convolution takes the path that the counter knows.
    with FlopCounterMode(display=False) as counter:
        network(torch.zeros(1, 1, 32, 32, 32))
    each = counter.get_total_flops() / 2 / 32**3
    slide: Callable[..., Any] = torch.no_grad()(sliding_window_inference)
    works: dict[str, Callable[[], object]] = {
        "numpy": lambda: square @ square,
        "torch": lambda: torch.from_numpy(square) @ torch.from_numpy(square),
        "ONNX Runtime, float32": lambda: graphs.predict(image),
        "torch, float32": lambda: plain.predict(image),
        "MONAI's sliding window": lambda: slide(batch, (32, 128, 128), 1, network).sigmoid(),
    }
    if half.bf16:
        works["torch, bf16"] = lambda: half.predict(image)
    seconds = best_seconds(works, args.repeats)
    limit = len(square) ** 3 / min(seconds.pop("numpy"), seconds.pop("torch"))
    print(f"| A float32 matrix product | {limit / 1e9:.0f} billion multiply-adds a CPU second |")
    print(f"| The network, counted as plain convolutions | {each:,.0f} multiply-adds a voxel |")
    for name, taken in seconds.items():
        speed = image.size / taken
        share = each * speed / limit
        print(f"| {name} | {speed / 1e6:.1f} Mvoxel a CPU s: {share:.0%} of the product |")


def bundle(args: argparse.Namespace, scratch: Path) -> None:
    stack = args.data / "real" / "in40_tail.tif"
    config = find_bundle("default") / "configs" / "inference.json"
    options = ("--config_file", config, "--dataset_dir", stack, "--output_dir", scratch)
    timed("-m", "monai.bundle", "run", "inference", *options, quiet=True)
    theirs = np.asarray(nm.read_stack(scratch / f"{stack.stem}_foreground.tif").data)
    worst = np.abs(theirs - nm.segment(stack)).max()
    print(f"| The bundle's map against that of `segment` | {worst:.1e} apart at most |")


def main() -> None:
    # As the command line does.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    rows = {"one": one, "all": every, "runtime": runtime, "bundle": bundle}
    parser = data_parser(__doc__, rows=tuple(rows))
    add_versions(parser)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--shape", type=int, nargs=3, default=(64, 352, 352), help="z y x of the network's input"
    )
    args = parser.parse_args()
    print("| What | Result |\n|---|---|")
    # A child's peak memory counts this process's, so those that load torch come last.
    for row in (row for row in rows if row in args.rows):
        with tempfile.TemporaryDirectory() as scratch:
            rows[row](args, Path(scratch))


if __name__ == "__main__":
    main()
