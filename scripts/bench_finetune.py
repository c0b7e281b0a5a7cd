"""Fine-tune on four real stacks, and score the others before and after.

With --look the stacks are first cropped to their trees, and changed to a look that the simulator
never shows. The real stacks state no licence, so the weights are deleted afterwards.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scoring import data_parser, score_tree, scorer

import neuron_monai as nm
from neuron_monai.training.data.folders import find_pairs
from neuron_monai.training.finetune import EPOCHS, STEPS_PER_EPOCH, finetune

SPLITS = {
    "a": ("OP_1", "class1_sn23", "sensory_I3-3", "sensory_M4-1"),
    "b": ("OP_3", "in40_body", "in40_tail", "sensory_M4-8"),
    "c": ("OP_6", "OP_7", "in40_tail", "sensory_M4-4"),
}
COLUMNS = ("tree_f1", "forest_f1")
MARGIN = np.array([24, 24, 4])


def hollow(image: np.ndarray) -> np.ndarray:
    """A stain of the membrane: only the edges of a fibre are bright."""
    return np.hypot(*np.gradient(ndimage.gaussian_filter(image, (0.7, 1.5, 1.5)), axis=(1, 2)))


def relief(image: np.ndarray) -> np.ndarray:
    """Interference contrast: one side of a fibre is bright, and the other dark."""
    return np.add(*np.gradient(ndimage.gaussian_filter(image, (0.7, 1, 1)), axis=(1, 2)))


LOOKS = {"hollow": hollow, "relief": relief}


def changed(pair: dict[str, str], look: str, folder: Path) -> dict[str, str]:
    """A stack and its tree, written to `folder` in another look, with a camera's noise."""
    stack, tree = nm.read_stack(pair["image"]), nm.read_swc(pair["label"], orphans=True)
    low = np.maximum(tree.xyz.min(0) - MARGIN, 0).astype(int)
    box = tuple(map(slice, low[::-1], (tree.xyz.max(0) + MARGIN + 1).astype(int)[::-1]))
    image = LOOKS[look](np.asarray(stack.data, np.float32)[box])
    image = image / np.quantile(np.abs(image), 0.999)
    image += np.random.default_rng(0).normal(0, 0.03, image.shape)
    files = {key: str(folder / Path(path).name) for key, path in pair.items()}
    grey = np.clip(1000 * image + 8000, 1, 65535).astype(np.uint16)
    nm.write_stack(files["image"], grey, place=stack.place)
    nm.write_swc(replace(tree, xyz=tree.xyz - low), files["label"])
    return files


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--model", default="default")
    parser.add_argument("--split", choices=SPLITS, default="a")
    parser.add_argument("--train", nargs="+", metavar="STEM", help="in place of a split")
    parser.add_argument("--test", nargs="+", metavar="STEM", help="by default all the others")
    parser.add_argument("--look", choices=LOOKS)
    parser.add_argument("--complete-labels", action="store_true")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    parser.add_argument("--steps-per-epoch", type=int, default=STEPS_PER_EPOCH)
    parser.add_argument("--learning-rate", type=float)
    args = parser.parse_args()
    bench, train = scorer(args.data), args.train or SPLITS[args.split]
    pairs = {Path(pair["label"]).stem: pair for pair in find_pairs(args.data / "real")}
    test = args.test or [name for name in pairs if name not in (*train, *bench.UNSCORED)]
    if unknown := {*train, *test} - set(pairs):
        parser.error(f"no such stacks: {', '.join(sorted(unknown))}")

    with tempfile.TemporaryDirectory() as scratch:
        tuned = Path(scratch, "tuned")
        if args.look:
            pairs = {n: changed(pairs[n], args.look, Path(scratch)) for n in (*train, *test)}

        def scores(model: str | Path) -> dict[str, dict[str, float]]:
            trees = ((name, nm.trace(pairs[name]["image"], model=model)) for name in test)
            return {n: score_tree(bench, Path(pairs[n]["label"]), tree) for n, tree in trees}

        start = time.process_time()
        finetune(
            [pairs[name] for name in train],
            tuned,
            model=args.model,
            epochs=args.epochs,
            steps_per_epoch=args.steps_per_epoch,
            learning_rate=args.learning_rate,
            complete_labels=args.complete_labels,
        )
        print(f"Fine-tuned on {', '.join(train)} in {time.process_time() - start:.0f} CPU s\n")
        before, after = scores(args.model), scores(tuned)

    print("| Stack |", " | ".join(f"{column} before | after" for column in COLUMNS), "|")
    print("|---" * (1 + 2 * len(COLUMNS)) + "|")
    rows = {name: (before[name], after[name]) for name in test}
    for name, both in (rows | {"mean": (bench.mean(before), bench.mean(after))}).items():
        print(f"| {name} |", " | ".join(f"{row[c]:.3f}" for c in COLUMNS for row in both), "|")


if __name__ == "__main__":
    main()
