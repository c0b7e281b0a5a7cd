"""Speed, as ratios in one run. Use an environment without ITK, which slows `import monai`.

commands  whole processes against `python -c "import monai"`
runtime   the tuned runtime against MONAI's stock sliding window, and against a matrix product
bundle    the map of `python -m monai.bundle run inference` against that of `segment`
"""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scoring import data_parser
from timing import timed, trace

import neuron_monai as nm
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.bundles import find_bundle, load_network

REPEATS = 5


def commands(real: Path, scratch: Path) -> None:
    one = (real / "OP_1.tif", "-o", scratch, "--overwrite")
    trace(*one)
    turns = [
        (timed("-c", "import monai"), trace(*one), trace(*one, "--tracer=app2", "--model=none"))
        for _ in range(REPEATS)
    ]
    base, default, app2 = (statistics.median(c.wall for c in r) for r in zip(*turns, strict=True))
    base_cpu = statistics.median(turn[0].cpu for turn in turns)
    print(f"| `import monai` | {base:.2f} s, {base_cpu:.2f} CPU s |")
    print(f"| `trace OP_1.tif` | {default:.2f} s: {default / base:.2f} of the import |")
    print(f"| The same with `--tracer app2 --model none` | {app2:.2f} s |")
    stacks = sorted(real.glob("*.tif"))
    cost = trace(*stacks, "-o", scratch, "--overwrite")
    print(
        f"| All {len(stacks)} stacks | {cost.wall:.1f} s, {cost.peak:.2f} GB, "
        f"{cost.cpu:.1f} CPU s: {cost.cpu / base_cpu:.1f} times the import |"
    )


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def runtime(real: Path, scratch: Path) -> None:
    import torch
    from monai.inferers import sliding_window_inference
    from torch.utils.flop_counter import FlopCounterMode

    from neuron_monai.inference.model import load_model

    image = normalise(np.asarray(nm.read_stack(real / "OP_1.tif").data))
    model = load_model("default")
    network = load_network(find_bundle("default")).to(model.device)
    batch = torch.from_numpy(image)[None, None].to(model.device)
    with torch.no_grad():
        slide: Callable[..., Any] = sliding_window_inference
        stock = seconds(lambda: slide(batch, (32, 128, 128), 1, network).sigmoid().cpu())
    # With gradients on, every convolution takes the path that the counter knows.
    with FlopCounterMode(display=False) as counter:
        network(batch[..., :32, :32, :32])
    tuned = seconds(lambda: model.predict(image))
    square = torch.randn(2048, 2048, dtype=torch.bfloat16 if model.bf16 else torch.float32)
    square = square.to(model.device)
    limit = 2048**3 / seconds(lambda: (square @ square)[0, 0].item(), 10)
    each = counter.get_total_flops() / 2 / 32**3
    rate = each * image.size / tuned
    print(f"| MONAI's sliding window, 32×128×128 | {image.size / stock / 1e6:.1f} Mvoxel/s |")
    print(
        f"| The tuned runtime, {'bf16' if model.bf16 else 'float32'} "
        f"| {image.size / tuned / 1e6:.1f} Mvoxel/s: {stock / tuned:.1f} times as fast |"
    )
    print(
        f"| Its multiply-adds, {each:,.0f} a voxel | {rate / 1e9:.0f} billion a second: "
        f"{rate / limit:.0%} of a matrix product's |"
    )
    if model.bf16:
        model.bf16 = False
        plain = seconds(lambda: model.predict(image))
        speed = f"{image.size / plain / 1e6:.1f} Mvoxel/s: {stock / plain:.1f} times as fast"
        print(f"| The tuned runtime, held to float32 | {speed} |")


def bundle(real: Path, scratch: Path) -> None:
    stack, config = real / "in40_tail.tif", find_bundle("default") / "configs" / "inference.json"
    options = ("--config_file", config, "--dataset_dir", stack, "--output_dir", scratch)
    timed("-m", "monai.bundle", "run", "inference", *options, quiet=True)
    theirs = np.asarray(nm.read_stack(scratch / f"{stack.stem}_foreground.tif").data)
    worst = np.abs(theirs - nm.segment(stack)).max()
    print(f"| The bundle's map against that of `segment` | {worst:.1e} apart at most |")


def main() -> None:
    # As the command line does.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    rows = {"commands": commands, "runtime": runtime, "bundle": bundle}
    args = data_parser(__doc__, rows=tuple(rows)).parse_args()
    print("| What | Result |\n|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for row in args.rows:
            rows[row](args.data / "real", Path(scratch))


if __name__ == "__main__":
    main()
