"""What lights up in tissue besides puncta and texture, and is no neuron."""

from dataclasses import replace

import numpy as np

from neuron_monai.imaging.labels import paint_tubes
from neuron_monai.morphology import Tree
from neuron_monai.synthesis.arbors import Arbor, Habit
from neuron_monai.synthesis.draws import Rng, direction, field, log_uniform
from neuron_monai.synthesis.microscope import Microscope

#: Counts are for a view of this many voxels, and grow in proportion.
VIEW_VOXELS = 32 * 56 * 56


def threads(rng: Rng, scope: Microscope, shape: tuple[int, ...], dimmest: float) -> np.ndarray:
    """Threads of autofluorescence, such as tracheae and vessels: dimmer than any labelled fibre."""
    arbor = Arbor(rng, Habit(wander=log_uniform(rng, 0.1, 0.5), branching=1, dimmest=0, boutons=0))
    size = np.array(shape[::-1]) * (1, 1, scope.z_ratio)
    for _ in range(rng.integers(1, 7)):
        place, radius = size * rng.random(3), log_uniform(rng, 0.6, 3)
        shine = dimmest * rng.uniform(0.2, 0.55)
        root = arbor.node(place, radius, shine)
        arbor.fibre(root, place, direction(rng, 0.6), rng.uniform(10, 60), radius, shine)
    return replace(scope, spines=0, glow=0, hollow=0).light(
        rng, *arbor.finish(scope.z_ratio), shape
    )


def blobs(rng: Rng, scope: Microscope, shape: tuple[int, ...], level: float) -> np.ndarray:
    """Nuclei, pigment and unlabelled cells: round or oval lumps of one size, with no fibre."""
    size = log_uniform(rng, 2, 20)
    count = rng.poisson(
        log_uniform(rng, 1, 14) * min(6 / size, 1) ** 1.5 * np.prod(shape) / VIEW_VOXELS
    )
    radii = size * np.exp(0.25 * rng.normal(size=count))
    centres = rng.random((count, 3)) * shape[::-1]
    ends = centres + 0.5 * radii[:, None] * rng.normal(size=(count, 3)) / (1, 1, scope.z_ratio)
    parent = np.r_[np.full(count, -1), np.arange(count)]
    ovals = Tree.build(np.vstack([centres, ends]), parent, np.r_[radii, 0.8 * radii])
    canvas = np.zeros(shape, np.float32)
    levels = level * np.exp(0.4 * rng.normal(size=count))
    paint_tubes(canvas, ovals, np.tile(levels, 2), scope.z_ratio)
    return scope.focus(canvas * np.exp(rng.uniform(0, 0.3) * field(rng, shape, 2.5, 2.5)))


def organs(rng: Rng, scope: Microscope, shape: tuple[int, ...], level: float) -> np.ndarray:
    """Unlabelled cells, glands and muscle: large, grainy bodies with bright rims or dark nuclei."""
    scale = log_uniform(rng, 8, 32)
    height = field(rng, shape, scale, scale / scope.z_ratio) - rng.uniform(0, 1.3)
    body = 0.5 + 0.5 * np.tanh(height * scale / rng.uniform(1, 4))
    if rng.random() < 0.65:
        rim = rng.uniform(3, 9) / scale
        body *= 1 - rng.uniform(0.5, 1) * np.clip((height - rim) * scale / 3, 0, 1)
    for low, high, most in ((1.2, 3, 1.1), (4, 12, 0.6)):
        size = log_uniform(rng, low, high)
        body *= np.exp(
            rng.uniform(0.1, most) * field(rng, shape, size, max(size / scope.z_ratio, 1))
        )
    image = scope.focus(body)
    return level * image / max(float(np.quantile(image[::2, ::2, ::2], 0.99)), 0.5)


def edge(rng: Rng, scope: Microscope, shape: tuple[int, ...], level: float) -> np.ndarray:
    """A step in the background: the seam between two tiles, or the tissue's own surface."""
    if rng.random() < 0.5:
        axis = int(rng.integers(1, 3))
        beyond = np.arange(shape[axis]) > rng.random() * shape[axis]
        return np.broadcast_to(level * beyond.reshape(-1, *[1] * (2 - axis)), shape).astype("f4")
    scale = rng.uniform(30, 80)
    inside = field(rng, shape, scale, scale / scope.z_ratio) * (scale / log_uniform(rng, 1.5, 8))
    return level * (0.5 + 0.5 * np.tanh(inside))
