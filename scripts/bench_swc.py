"""Time `read_swc` on chains of 100,000 and 1,000,000 nodes: python scripts/bench_swc.py"""

import tempfile
import time
from pathlib import Path

import numpy as np

from neuron_monai.io import read_swc

REPEATS = 3


def chain(count: int, children_first: bool) -> str:
    """The text of an SWC file that holds one unbranched random walk."""
    xyz = np.random.default_rng(0).normal(size=(count, 3)).cumsum(axis=0).tolist()
    rows = [f"{i + 1} 3 {x:.3f} {y:.3f} {z:.3f} 1.0 {i or -1}\n" for i, (x, y, z) in enumerate(xyz)]
    return "".join(rows[::-1] if children_first else rows)


def seconds(path: Path) -> float:
    """The processor time of one read, which other programs on the machine disturb least."""
    start = time.process_time()
    read_swc(path)
    return time.process_time() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "chain.swc"
        for order in ("parents first", "children first"):
            for count in (100_000, 1_000_000):
                path.write_text(chain(count, order == "children first"))
                best = min(seconds(path) for _ in range(REPEATS))
                print(f"{order:<15}{count:>10,} nodes {best:6.2f} s")


if __name__ == "__main__":
    main()
