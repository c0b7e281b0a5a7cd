"""Time `measure` and the edits as trees grow: python scripts/bench_measure.py"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from timing import timed

import neuron_monai as nm
from neuron_monai import morphology
from neuron_monai.morphology.measures import Morphometry
from neuron_monai.morphology.tree import sum_to_root

FILES, ORDINARY = 1000, 2000
SIZES = (10_000, 100_000, 1_000_000)


def forest(count: int, nodes_a_tree: int) -> nm.Tree:
    """Random walks that fork at every 25th node."""
    random, rows = np.random.default_rng(0), np.arange(count)
    first = rows - rows % nodes_a_tree
    earlier = first + (random.random(count) * (rows - first)).astype(int)
    parent = np.where(rows == first, -1, np.where(rows % 25 == 0, earlier, rows - 1))
    steps = random.normal(0, 0.5, (count, 3)) + random.normal(0, 0.5, (count, 3))[rows // 25]
    return nm.Tree.build(np.column_stack([sum_to_root(parent, s)[1] for s in steps.T]), parent)


def all_tables(tree: nm.Tree) -> None:
    measured = Morphometry(tree)
    measured.cells(), measured.branches(), measured.sholl()


def seconds(work: Callable[[nm.Tree], object], tree: nm.Tree) -> float:
    start = time.process_time()
    work(tree)
    return time.process_time() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nm.write_swc(forest(ORDINARY, ORDINARY), folder / "0.swc")
        for number in range(1, FILES):
            (folder / f"{number}.swc").write_bytes((folder / "0.swc").read_bytes())
        tables = (
            "-o",
            folder / "c.csv",
            "--sholl",
            folder / "s.csv",
            "--branches",
            folder / "b.csv",
        )
        cost = timed("-m", "neuron_monai", "measure", folder, *tables)
        print(f"{FILES:,} files of {ORDINARY:,} nodes: {cost.cpu:.1f} CPU s, {cost.peak:.2f} GB")

    jobs: dict[str, Callable[[nm.Tree], object]] = {
        "measure": all_tables,
        "prune_twigs": partial(morphology.prune_twigs, length=10),
        "resample": partial(morphology.resample, step=2),
        "split_trees": morphology.split_trees,
    }
    print(f"{'CPU s for nodes:':<34}" + "".join(f"{size:>11,}" for size in SIZES))
    for shape, nodes_a_tree in (("one tree", SIZES[-1]), ("trees of 100 nodes", 100)):
        trees = [forest(size, nodes_a_tree) for size in SIZES]
        for name, work in jobs.items():
            times = "".join(f"{seconds(work, tree):11.3f}" for tree in trees)
            print(f"{name:<14}{shape:<20}{times}")


if __name__ == "__main__":
    main()
