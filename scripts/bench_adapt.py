"""What `adapt` gains, as mean tree_f1 before and after. No adapted weights are kept.

paper:    the paper's recipe on the noisy real stacks, against the Hessian filter alone.
harm:     the default recipe on the same stacks, which the default model already handles.
unusual:  the default recipe on a simulated microscope outside the training range, scored on
          other stacks than it adapted to.
"""

import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
from scoring import data_parser, scorer

import neuron_monai as nm
from neuron_monai.synthesis import PRESETS
from neuron_monai.training.adapt import adapt

ROWS = ("paper", "harm", "unusual")
# Training draws shot noise up to 4, grain up to 1.3, blur up to 2.3,
# flicker up to 0.2 and jitter up to 0.5.
MICROSCOPES: dict[str, dict[str, Any]] = {
    "starved": {"shot": 20.0},
    "grainy": {"grain": 2.5, "noise": 3.0, "flicker": 0.3},
    "blurred": {"sigma": 2.6, "grain": 1.6, "jitter": 0.8},
}


def simulated(folder: Path, microscope: str, seeds: range) -> list[Path]:
    """Write stacks of the "noisy" preset under another microscope, each with its SWC."""
    noisy = PRESETS["noisy"]
    preset = replace(noisy, scope=replace(noisy.scope, **MICROSCOPES[microscope]))
    paths = [folder / f"{microscope}_{seed}.tif" for seed in seeds]
    with patch.dict(PRESETS, unusual=preset):
        for seed, path in zip(seeds, paths, strict=True):
            simulation = nm.simulate((48, 256, 256), seed, "unusual")
            nm.write_stack(path, simulation.image)
            nm.write_swc(simulation.tree, path.with_suffix(".swc"))
    return paths


def tree_f1(bench: ModuleType, stacks: list[Path], model: str | Path, folder: Path) -> list[float]:
    scores = []
    for stack in stacks:
        nm.write_swc(nm.trace(stack, model=model), folder / "trace.swc", overwrite=True)
        scores.append(bench.score(stack.with_suffix(".swc"), folder / "trace.swc")["tree_f1"])
    return scores


def main() -> None:
    parser = data_parser(__doc__, ROWS)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--microscope", choices=list(MICROSCOPES), default="starved")
    args = parser.parse_args()
    bench = scorer(args.data)
    noisy = sorted(p for p in (args.data / "real").glob("*.tif") if not p.name.startswith("OP_"))
    for row in args.rows:
        with tempfile.TemporaryDirectory() as scratch:
            folder, learn, test, baseline = Path(scratch), noisy, noisy, "default"
            recipe: Mapping[str, Any] = {}
            if row == "paper":
                baseline = "hessian"
                recipe = {"model": "ddeep3m", "labels": "hessian", "from_scratch": True}
            elif row == "unusual":
                learn = simulated(folder, args.microscope, range(6))
                test = simulated(folder, args.microscope, range(6, 12))
            start = time.monotonic()
            bundle = adapt(
                learn, folder / "adapted", minutes=args.minutes, on_round=print, **recipe
            )
            print(f"\n{row}: adapted in {time.monotonic() - start:.0f} s\n")
            before, after = (tree_f1(bench, test, model, folder) for model in (baseline, bundle))
        print(f"| Stack | {baseline} | adapted |\n|---|---|---|")
        for stack, old, new in zip(test, before, after, strict=True):
            print(f"| {stack.stem} | {old:.3f} | {new:.3f} |")
        print(f"| mean | {np.mean(before):.3f} | {np.mean(after):.3f} |\n", flush=True)


if __name__ == "__main__":
    main()
