"""A few slices round a place, with the cable that runs in each."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from neuron_monai.io import Stack, finite
from neuron_monai.morphology import Tree
from neuron_monai.report.images import data_url

#: The voxels along a side of a slice's picture.
SIDE = 48
_EACH_WAY = 3
_MOST_EDGES = 600


class Slice(NamedTuple):
    """Slice `z` as a data URL whose top left voxel is at `corner`, and its cable as an SVG path."""

    z: int
    corner: tuple[int, int]
    image: str
    cable: str


def slices_round(
    stack: Stack, tree: Tree, xyz: tuple[float, float, float], inverted: bool
) -> list[Slice]:
    """Slices through and near a place, in one contrast. `tree` has a node on every voxel."""
    size = np.array(stack.data.shape[::-1])
    # Slices that lie closer than pixels do would all look alike.
    step = max(round(1 / (stack.z_ratio or 1)), 1)
    centre = np.rint(xyz).astype(int).clip(0, size - 1)
    x, y = (centre[:2] - SIDE // 2).clip(0, np.maximum(size[:2] - SIDE, 0)).tolist()
    depths = [
        z for z in centre[2] + step * np.arange(-_EACH_WAY, _EACH_WAY + 1) if 0 <= z < size[2]
    ]
    block = np.asarray(stack.data[depths[0] : depths[-1] + 1, y : y + SIDE, x : x + SIDE])[::step]
    block = finite(block, warn=False).astype(np.float64) * (-1 if inverted else 1)
    low, high = np.quantile(block, (0.1, 0.999))
    greys = 255 * np.clip((block - low) / (high - low or 1), 0, 1) ** 0.7
    near = np.flatnonzero(np.abs(tree.xyz[:, 0] - x - SIDE / 2) <= SIDE / 2)
    near = near[(np.abs(tree.xyz[near, 1] - y - SIDE / 2) <= SIDE / 2) & (tree.parent[near] >= 0)]
    ends = np.hstack([tree.xyz[near], tree.xyz[tree.parent[near]]])
    found = []
    for z, grey in zip(depths, greys, strict=True):
        edges = ends[np.abs((ends[:, 2] + ends[:, 5]) / 2 - z) <= step][:_MOST_EDGES, [0, 1, 3, 4]]
        path = "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*edge) for edge in edges.tolist())
        image = np.pad(grey.astype(np.uint8), [(0, SIDE - side) for side in grey.shape])
        found.append(Slice(int(z), (x, y), data_url(Image.fromarray(image)), path))
    return found
