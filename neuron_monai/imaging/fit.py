"""Whether a tree lies on its stack, and the likely cause when it does not."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.tree_units import along_cable, inside, tree_on_stack
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import Tree

__all__ = ["check_fit", "in_voxels", "tree_on_stack"]

Spacing = tuple[float, float, float]

_POINTS = 2000
_MOST_OUTSIDE = 0.2
#: Half the spread of the noise in a normalised stack.
_LEAST_CONTRAST = 0.06
#: How many times brighter another reading of the coordinates must be to be believed.
_BETTER = 1.5
_WALLS = (2, 3, 4, 5, 6, 8)
_SHIFTS = np.array([(x, y, 0) for x in (-12, 0, 12) for y in (-12, 0, 12) if x or y])


def in_voxels(tree: Tree, spacing: Spacing | None, name: str) -> Tree:
    """`tree` in voxels, converted if its header says micrometres. `name` is for the message."""
    if tree.units != "um":
        return tree
    spacing = spacing or tree.spacing
    if spacing is None:
        raise NeuronError(
            f"{name}: is in micrometres, but the stack's voxel size is unknown; "
            "save the stack with its voxel size, or the SWC in voxels"
        )
    return in_units(replace(tree, spacing=spacing), "voxel")


def check_fit(
    tree: Tree,
    normalised: np.ndarray,
    name: str,
    spacing: Spacing | None = None,
    z_ratio: float | None = None,
) -> None:
    """Raise NeuronError unless the cable of `tree`, in voxels, runs along fibres of any look."""
    if not len(tree):
        return
    points, rows = along_cable(tree, _POINTS)
    outside = 1 - inside(points, normalised.shape).mean()
    across = _across(tree, rows)
    own = _relief(points, across, normalised)
    # In its size alone, a fibre stands out even if it is dark or grainy.
    for image in (normalised, np.abs(normalised)):
        walls = _wall_contrast(points, across, tree.radius[rows, None], image)
        own = max(own, _contrast(points, image), walls)
    readings = _readings(points, normalised, spacing, z_ratio)
    best, cause = max((_contrast(moved, normalised), cause) for moved, cause in readings)
    if best > max(_BETTER * own, own + _LEAST_CONTRAST, 2 * _LEAST_CONTRAST):
        fault = "runs out of the bounds of" if outside > _MOST_OUTSIDE else "misses"
        raise NeuronError(f"{name}: {fault} its stack; {cause}")
    size = "×".join(map(str, normalised.shape[::-1]))
    beyond = f"{name}: {outside:.0%} of the tree is out of the bounds of its {size} stack"
    if outside > _MOST_OUTSIDE:
        raise NeuronError(f"{beyond}; check its units and origin, and that the stack is uncropped")
    if own < _LEAST_CONTRAST:
        raise NeuronError(
            f"{name}: misses its stack, lying on no fibre; check that it belongs to this "
            "stack and channel, and is in voxels from the top left corner"
        )
    if outside > 0.02:
        warnings.warn(f"{beyond}, and is left out", NeuronWarning, stacklevel=2)


def _across(tree: Tree, rows: np.ndarray) -> np.ndarray:
    """For each edge in `rows`, a step of one voxel across it, in the plane."""
    across = (tree.xyz - tree.xyz[tree.parent])[rows][:, [1, 0, 2]] * (-1, 1, 0)
    return across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-9)


def _relief(points: np.ndarray, across: np.ndarray, image: np.ndarray) -> float:
    """The contrast of a fibre that is bright on one side and dark on the other, as in DIC."""

    def step(places: np.ndarray, radius: float) -> float:
        left, right = (_values(places + side * radius * across, image) for side in (-1, 1))
        return float(2 * np.mean(np.minimum(abs(left), abs(right)) * (left * right < 0)))

    return max(
        step(points, radius) - float(np.mean([step(points + shift, radius) for shift in _SHIFTS]))
        for radius in _WALLS
    )


def _wall_contrast(
    points: np.ndarray, across: np.ndarray, own: np.ndarray, image: np.ndarray
) -> float:
    """The contrast of a hollow tube, as a membrane stain shows it: bright on both sides."""
    # Many tools write one radius for all nodes, so others are tried too.
    return max(
        min(_contrast(points + side * radius * across, image) for side in (-1, 1))
        for radius in (own, 0.75 * own, *_WALLS)
    )


def _values(points: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Those at `points`: 0 outside, and capped so that a soma cannot outweigh the fibres."""
    voxels = np.clip(np.rint(points[:, ::-1]), 0, np.array(image.shape) - 1).astype(int)
    return np.minimum(image[tuple(voxels.T)], 1.5) * inside(points, image.shape)


def _brightness(points: np.ndarray, image: np.ndarray) -> float:
    return float(_values(points, image).mean())


def _contrast(points: np.ndarray, image: np.ndarray) -> float:
    """How much brighter the points are than the same points set a little aside."""
    aside = np.mean([_brightness(points + shift, image) for shift in _SHIFTS])
    return _brightness(points, image) - float(aside)


def _readings(
    points: np.ndarray, image: np.ndarray, spacing: Spacing | None, z_ratio: float | None
) -> Iterator[tuple[np.ndarray, str]]:
    """The points as they would be under each common mistake, with its description."""
    last = np.array(image.shape[::-1]) - 1
    for axis, letter in enumerate("xyz"):
        flipped = points.copy()
        flipped[:, axis] = last[axis] - points[:, axis]
        yield flipped, f"{letter} seems flipped, so replace it by {last[axis]} - {letter}"
    yield points[:, [1, 0, 2]], "x and y seem swapped; the columns must be x, y, z"
    yield points[:, ::-1], "x and z seem swapped; the columns must be x, y, z"
    shift = _guess_shift(points, image)
    if np.abs(shift[:2]).max() > 3:
        yield points + shift, "it seems shifted, so add {}, {}, {} to x, y, z".format(*shift)
    if z_ratio:
        yield points / (1, 1, z_ratio), f"z seems scaled by the z step, so divide it by {z_ratio:g}"
    if spacing:
        size = ", ".join(f"{step:g}" for step in spacing[::-1])
        in_um = points / spacing[::-1]
        yield in_um, f"it seems to be in micrometres, so divide x, y, z by {size}"
        in_um[:, 1] = last[1] - in_um[:, 1]
        yield in_um, f"it seems to be in micrometres (voxels of {size}) with y flipped"
    elif steps := _guess_steps(points, image):
        size = ", ".join(f"{step:.3g}" for step in steps)
        yield points / steps, f"it seems to be in micrometres, so divide x, y, z by about {size}"


def _guess_shift(points: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The whole voxels along x, y, z by which the points best move onto the stack."""
    projection = np.minimum(image.max(axis=0), 1.5)
    corner = np.floor(points.min(axis=0)).astype(int)
    size = np.array(projection.shape)
    drawn = np.zeros(size)
    np.add.at(drawn, tuple((np.rint(points - corner).astype(int)[:, 1::-1] % size).T), 1)
    match = np.fft.irfft2(np.fft.rfft2(projection) * np.fft.rfft2(drawn).conj(), drawn.shape)
    y, x = np.unravel_index(match.argmax(), match.shape)
    shifts = [np.array([x, y, z]) - corner for z in range(len(image))]
    return max(shifts, key=lambda shift: _brightness(points + shift, image))


def _guess_steps(points: np.ndarray, image: np.ndarray) -> Spacing | None:
    """The voxel size as x, y, z that best lays the points on the stack, unless it is about 1."""
    steps = np.geomspace(0.05, 20, 1201)
    few = points[:: -(-len(points) // 200)]
    projection = image.max(axis=0, keepdims=True)
    flat = few * (1, 1, 0)
    # A tree shrunk to a speck fits any bright spot.
    usable = steps[np.ptp(flat, axis=0).max() / steps > min(image.shape[1:]) / 4]
    if not len(usable):
        return None
    brightest = sorted(usable, key=lambda step: -_brightness(flat / step, projection))[:20]
    across = max(brightest, key=lambda step: _contrast(flat / step, projection))
    deep = max(steps[::4], key=lambda step: _brightness(few / (across, across, step), image))
    if abs(np.log(across)) < 0.03 and abs(np.log(deep)) < 0.2:
        return None
    return float(across), float(across), float(deep)
