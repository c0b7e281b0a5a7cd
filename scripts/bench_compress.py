"""What compression gains in speed and costs in accuracy, on the real stacks.

command  `trace` with and without --compress, as whole processes
steps    each step of `compress`, on the network alone
"""

import tempfile
import time
from collections import defaultdict
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from scoring import data_parser, score_tree, scorer
from timing import trace

import neuron_monai as nm
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.bundles import find_bundle, load_network
from neuron_monai.inference.compress import compress
from neuron_monai.inference.expectations import expectations
from neuron_monai.inference.model import Model, load_model
from neuron_monai.tracing import trace_maps

STEPS = ("As trained", "Fused", "Fused, 8 bits", "Fused, pruned, 8 bits", "The default runtime")
SAMPLE = (32, 160, 160)


def variant(name: str, step: str, image: np.ndarray) -> Model:
    model = load_model(name, "cpu")
    if step == "The default runtime":
        return model
    network = load_network(find_bundle(name))
    model = Model(network, model.channels, device="cpu")
    if step == "As trained":
        model.network, model.bf16 = network, False
    elif step != "Fused":
        brightest = np.unravel_index(image.argmax(), image.shape)
        starts = np.maximum(np.array(brightest) - np.array(SAMPLE) // 2, 0)
        sample = torch.from_numpy(image[tuple(map(slice, starts, starts + SAMPLE))])[None, None]
        model.network = compress(model.network, sample, prune=0.25 if "pruned" in step else 0)
        model.bf16 = False
    return model


def steps(model: str, stacks: list[Path], bench: ModuleType) -> None:
    seconds: dict[str, float] = defaultdict(float)
    scores = defaultdict(list)
    voxels, normalisation = 0, expectations(find_bundle(model)).normalisation
    for path in stacks:
        stack = nm.read_stack(path)
        image = normalise(np.asarray(stack.data), normalisation=normalisation)
        voxels += image.size
        for step in STEPS:
            start = time.process_time()
            network = variant(model, step, image)
            maps = dict(zip(network.channels, network.predict(image), strict=True))
            seconds[step] += time.process_time() - start
            tree = trace_maps(image, maps, stack.z_ratio or 1.0)
            scores[step].append(score_tree(bench, path.with_suffix(".swc"), tree)["tree_f1"])
    print("| Network | Mvoxel/s, calibration included | Speed-up | tree_f1 |\n|---|---|---|---|")
    for step in STEPS:
        speed, gain = voxels / seconds[step] / 1e6, seconds[STEPS[0]] / seconds[step]
        print(f"| {step} | {speed:.1f} | {gain:.1f} | {np.mean(scores[step]):.3f} |")


def command(model: str, stacks: list[Path], bench: ModuleType) -> None:
    print("| Command | CPU s | Mean tree_f1 | Greatest loss on one stack |\n|---|---|---|---|")
    scores = []
    for flags in ((), ("--compress",)):
        with tempfile.TemporaryDirectory() as scratch:
            cost = trace(*stacks, "-o", scratch, "--model", model, "--device", "cpu", *flags)
            pairs = [(s.with_suffix(".swc"), Path(scratch, f"{s.stem}.swc")) for s in stacks]
            scores.append(np.array([bench.score(*pair)["tree_f1"] for pair in pairs]))
        name, loss = " ".join(("trace", *flags)), (scores[0] - scores[-1]).max()
        print(f"| `{name}` | {cost.cpu:.1f} | {scores[-1].mean():.3f} | {loss:.3f} |", flush=True)


def main() -> None:
    rows = {"command": command, "steps": steps}
    parser = data_parser(__doc__, tuple(rows))
    parser.add_argument("--model", default="default")
    parser.add_argument("--stacks", nargs="+", metavar="STEM", help="all of real/ by default")
    args = parser.parse_args()
    bench, real = scorer(args.data), args.data / "real"
    stems = args.stacks or sorted({path.stem for path in real.glob("*.tif")} - bench.UNSCORED)
    for row in args.rows:
        rows[row](args.model, [real / f"{stem}.tif" for stem in stems], bench)


if __name__ == "__main__":
    main()
