"""The default, with no option set, on stacks unlike the fly's confocal ones; and how steady it is.

varied      real neurons as other microscopes would show them, by the data folder's bench/vary.py
wider       light-sheet axons and a spiny dendrite
somas       cell bodies of many kinds
tissue      crops of real stacks in which the experts traced nothing
steady      the cable's length when a stack is flipped or noisier
confidence  how well it tells right cable from wrong in the noisy stacks
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from scoring import data_parser, score_tree, scorer

import neuron_monai as nm
from neuron_monai.imaging.noise import cell_noise
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.subdivision import subdivide

STUDIED = ("OP_1", "OP_6", "in40_tail", "sensory_M4-8")
#: How many cell bodies each stack has.
SOMAS = {
    **{f"wider/worm_{name}": 2 for name in ("aiy1", "asj1", "asj3")},
    "wider/fly_whole": 1,
    **{f"faults/{name}": 1 for name in ("saturated", "mask", "hollow_soma")},
}
CROP = 128


def table(*columns: str) -> None:
    print("\n|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")


def row(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts).replace("nan", ""), "|", flush=True)


def gold_of(stack: Path) -> Tree:
    with warnings.catch_warnings(action="ignore"):
        return subdivide(nm.read_swc(stack.with_suffix(".swc"), orphans=True), 0.5)


def noisy_stacks(data: Path) -> list[Path]:
    stacks = sorted((data / "real").glob("*.tif"))
    return [path for path in stacks if not path.stem.startswith(("OP_", "mn1"))]


def varied(args: argparse.Namespace) -> None:
    bench, scores = scorer(args.data), defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        folder, vary = args.varied or Path(scratch), args.data / "bench" / "vary.py"
        subprocess.run([sys.executable, vary, args.data / "real", folder, *args.stacks], check=True)
        for stack in sorted(p for name in args.stacks for p in folder.glob(f"*-{name}.tif")):
            found = score_tree(bench, stack.with_suffix(".swc"), nm.trace(stack))
            scores[stack.stem.split("-")[0]].append((found["tree_f1"], found["paths"]))
    table("Condition", "tree_f1", "paths", "The worst tree_f1")
    for kind, pairs in scores.items():
        row(kind, *np.nanmean(pairs, axis=0), min(f1 for f1, _ in pairs))
    deep = [pair for kind, pairs in scores.items() if kind != "flat" for pair in pairs]
    row("All but flat", *np.nanmean(deep, axis=0), "")


def wider(args: argparse.Namespace) -> None:
    bench, folder = scorer(args.data), args.data / "wider"
    table("Stack", "Option", "Score", "Result")
    for name, options, column in (
        ("lightsheet_sparse", {}, "recall"),
        ("lightsheet_dense", {}, "recall"),
        ("lightsheet_dense", {"sensitivity": 1}, "recall"),
        ("spiny", {"min_branch": 60}, "forest_f1"),
    ):
        tree = nm.trace(folder / f"{name}.tif", **options)  # type: ignore[arg-type]
        row(name, options or "", column, score_tree(bench, folder / f"{name}.swc", tree)[column])
    stack = folder / "lightsheet_dense.tif"
    away = KDTree(np.argwhere(nm.segment(stack, output="centreline") > 0.3)[:, ::-1]).query
    row(stack.stem, "", "centreline over 0.3 within 2", (away(gold_of(stack).xyz)[0] <= 2).mean())


def somas(args: argparse.Namespace) -> None:
    table("Stack", "Cell bodies", "Found: x, y, z and radius")
    for name, count in SOMAS.items():
        tree = nm.trace(args.data / f"{name}.tif")
        found = np.column_stack([tree.xyz, tree.radius])[tree.type == SOMA]
        row(Path(name).name, count, "; ".join(" ".join(f"{v:.0f}" for v in one) for one in found))


def tissue(args: argparse.Namespace) -> None:
    table("Stack", "Voxels of cable in each crop")
    for stack in noisy_stacks(args.data):
        image, gold, lengths = np.asarray(nm.read_stack(stack).data), gold_of(stack), []
        for y, x in np.ndindex(*(side // CROP for side in image.shape[1:])):
            centre = (np.array([x, y]) + 0.5) * CROP
            if np.abs(gold.xyz[:, :2] - centre).max(1).min() > CROP / 2 + 15:
                crop = image[:, y * CROP : (y + 1) * CROP, x * CROP : (x + 1) * CROP]
                lengths.append(f"{nm.trace(crop).length:.0f}")
        row(stack.stem, " ".join(lengths))


def steady(args: argparse.Namespace) -> None:
    table("Stack", "Flipped in x", "Flipped in z", "A fifth more noise")
    for stack in sorted((args.data / "real").glob("*.tif")):
        image = np.asarray(nm.read_stack(stack).data, np.float32)
        noise = np.nanmedian(cell_noise(image)) * (1.2**2 - 1) ** 0.5
        noisier = image + np.random.default_rng(0).normal(0, noise, image.shape).astype("f4")
        plain, *others = (
            nm.trace(a).length for a in (image, image[..., ::-1], image[::-1], noisier)
        )
        row(stack.stem, *(f"{length / plain - 1:+.0%}" for length in others))


def confidence(args: argparse.Namespace) -> None:
    table("Stack", "AUC")
    areas = []
    for stack in noisy_stacks(args.data):
        tree = nm.trace(stack)
        right = KDTree(gold_of(stack).xyz).query(tree.xyz)[0] <= 4
        wins = stats.mannwhitneyu(tree.confidence[right], tree.confidence[~right]).statistic
        areas.append(float(wins / right.sum() / (~right).sum()))
        row(stack.stem, areas[-1])
    row("Mean", float(np.mean(areas)))


ROWS = {f.__name__: f for f in (varied, wider, somas, tissue, steady, confidence)}


def main() -> None:
    parser = data_parser(__doc__, rows=tuple(ROWS))
    parser.add_argument("--stacks", nargs="+", default=STUDIED, help="the neurons to vary")
    parser.add_argument("--varied", type=Path, help="a folder in which to keep the varied stacks")
    args = parser.parse_args()
    for name in args.rows:
        ROWS[name](args)


if __name__ == "__main__":
    main()
