"""The gain in speed and the cost in accuracy of each step of `compress`, on the real stacks."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from scoring import data_parser, scorer

import neuron_monai as nm
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.bundles import find_bundle, load_network
from neuron_monai.inference.compress import compress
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


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--model", default="default")
    parser.add_argument("--stacks", nargs="+", metavar="STEM", help="all of real/ by default")
    args = parser.parse_args()
    bench, real = scorer(args.data), args.data / "real"
    stems = args.stacks or sorted({path.stem for path in real.glob("*.tif")} - bench.UNSCORED)
    seconds: dict[str, float] = defaultdict(float)
    scores = defaultdict(list)
    voxels = 0
    with tempfile.TemporaryDirectory() as scratch:
        swc = Path(scratch, "trace.swc")
        for stem in stems:
            stack = nm.read_stack(real / f"{stem}.tif")
            image = normalise(np.asarray(stack.data))
            voxels += image.size
            for step in STEPS:
                start = time.process_time()
                model = variant(args.model, step, image)
                maps = dict(zip(model.channels, model.predict(image), strict=True))
                seconds[step] += time.process_time() - start
                nm.write_swc(trace_maps(image, maps, stack.z_ratio or 1.0), swc, overwrite=True)
                scores[step].append(bench.score(real / f"{stem}.swc", swc)["tree_f1"])
    print("| Network | Mvoxel/s, calibration included | Speed-up | tree_f1 |\n|---|---|---|---|")
    for step in STEPS:
        speed, gain = voxels / seconds[step] / 1e6, seconds[STEPS[0]] / seconds[step]
        print(f"| {step} | {speed:.1f} | {gain:.1f} | {np.mean(scores[step]):.3f} |")


if __name__ == "__main__":
    main()
