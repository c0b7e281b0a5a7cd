"""Whether one specimen gives one tree.

saved     other types, offsets, polarity, colour and a border: forest_f1 against the plain trace
moved     flipped, transposed or shifted: the same
enlarged  twice as large in x and y: the change in tree_f1 against the gold
"""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from scoring import data_parser, score_tree, scorer

import neuron_monai as nm

#: How to change a ZYX stack, and how to take x, y, z in the result back, given the plain size.
Change = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray, np.ndarray], np.ndarray]]


def unmoved(change: Callable[[np.ndarray], np.ndarray]) -> Change:
    return change, lambda xyz, size: xyz


def flipped(axis: int) -> Change:
    mask = np.arange(3) == 2 - axis
    return lambda a: np.flip(a, axis), lambda xyz, size: np.where(mask, size - 1 - xyz, xyz)


def enlarged(order: int) -> Change:
    def zoom(a: np.ndarray) -> np.ndarray:
        return np.stack(
            [ndimage.zoom(p, 2, order=order, mode="nearest", grid_mode=True) for p in a]
        )

    return zoom, lambda xyz, size: (xyz + 0.5) / (2, 2, 1) - 0.5


CHANGES: dict[str, dict[str, Change]] = {
    "saved": {
        "16 bits with an offset": unmoved(lambda a: a.astype(np.uint16) * 16 + 400),
        "Float": unmoved(lambda a: a / np.float32(255)),
        "Dark on light": unmoved(lambda a: 255 - a),
        "Green of RGB": unmoved(lambda a: a[..., None] * np.array([0, 1, 0], np.uint8)),
        "A border of zeros": (
            lambda a: np.pad(a, ((0, 0), (37, 20), (45, 60))),
            lambda xyz, size: xyz - (45, 37, 0),
        ),
    },
    "moved": {
        **{f"Flipped in {name}": flipped(axis) for axis, name in enumerate("zyx")},
        "Transposed": (lambda a: a.swapaxes(1, 2), lambda xyz, size: xyz[:, [1, 0, 2]]),
        "Shifted by 3, 5, 1": (
            lambda a: a[1:, 5:, 3:],
            lambda xyz, size: xyz + np.array([3, 5, 1]),
        ),
    },
    "enlarged": {"Enlarged, nearest": enlarged(0), "Enlarged, linear": enlarged(1)},
}


def traced(stack: nm.Stack, change: Change) -> nm.Tree:
    """The trace of a changed copy of `stack`, saved as a file, on the plain stack's grid."""
    plain = np.asarray(stack.data)
    data = change[0](plain)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "stack.tif")
        tifffile.imwrite(path, data, photometric="rgb" if data.ndim == 4 else "minisblack")
        pixel = 0.5 if data.size == 4 * plain.size else 1
        tree = nm.trace(path, voxel_size=(pixel, pixel, stack.z_ratio or 1))
    return replace(tree, xyz=change[1](tree.xyz, np.array(plain.shape[::-1])))


def main() -> None:
    parser = data_parser(__doc__, rows=tuple(CHANGES))
    stems = ("OP_1", "in40_tail", "sensory_I3-3", "sensory_M4-8")
    parser.add_argument("--stacks", nargs="+", default=stems, metavar="STEM")
    args = parser.parse_args()
    bench, real = scorer(args.data), args.data / "real"
    stacks = {stem: nm.read_stack(real / f"{stem}.tif") for stem in args.stacks}
    plain = {stem: nm.trace(stack) for stem, stack in stacks.items()}
    print("| Change |", " | ".join(stacks), "|\n" + "|---" * (1 + len(stacks)) + "|")
    for row in args.rows:
        for name, change in CHANGES[row].items():
            cells = []
            for stem, stack in stacks.items():
                tree = traced(stack, change)
                if row == "enlarged":
                    old, new = (
                        score_tree(bench, real / f"{stem}.swc", each)["tree_f1"]
                        for each in (plain[stem], tree)
                    )
                    cells.append(f"{new - old:+.3f}")
                else:
                    cells.append(f"{score_tree(bench, plain[stem], tree)['forest_f1']:.3f}")
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
