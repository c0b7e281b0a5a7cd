"""Training targets from a tree or from a mask."""

import numpy as np
from numba import njit

from neuron_monai.morphology import SOMA, Tree

CHANNELS = ("foreground", "centreline", "soma")
#: The width in voxels of the Gaussian ridge that marks a centreline.
RIDGE_SIGMA = 1.2
#: A fibre is drawn at least this thick, in voxels, or it would fall between them.
THINNEST = 0.8
_SOMA_DEPTH = 6.0


def tree_to_labels(
    tree: Tree, shape: tuple[int, ...], z_ratio: float = 1.0, soft: bool = False
) -> np.ndarray:
    """(3, Z, Y, X) float32 targets in the order of `CHANNELS`, from distances to a tree in voxels.

    Args:
        tree: radii are in x voxels; nodes may lie outside `shape`.
        shape: Z, Y, X.
        z_ratio: the z step over the x step.
        soft: give the share of each voxel that is inside, rather than a mask.
    """
    labels = np.zeros((3, *shape), np.float32)
    ones = np.ones(len(tree))
    in_soma = tree.type == SOMA
    paint_tubes(labels[0], tree, ones, z_ratio)
    paint_tubes(labels[2], tree.take(in_soma), ones, z_ratio)
    _paint_ridges(
        labels[1], _zyx(tree), np.where(tree.parent < 0, np.arange(len(tree)), tree.parent)
    )
    if in_soma.any():
        labels[1] *= 1 - labels[2]
    if not soft:
        labels[::2] = labels[::2] >= 0.5
    return labels


def mask_to_labels(mask: np.ndarray, z_ratio: float = 1.0) -> np.ndarray:
    """(3, Z, Y, X) float32 targets from a mask, in which any value above 0 is neuron.

    The centreline is the mask's ridge; somas are the parts much thicker than a fibre.
    """
    from scipy import ndimage

    inside = np.asarray(mask) > 0
    labels = np.zeros((3, *inside.shape), np.float32)
    labels[0] = inside
    if inside.any() and not inside.all():
        box = ndimage.find_objects(ndimage.maximum_filter(inside, 3).view(np.uint8))[0]
        labels[(slice(1, 3), *box)] = centreline_and_soma(labels[0][box], z_ratio)
    return labels


def centreline_and_soma(foreground: np.ndarray, z_ratio: float = 1.0) -> np.ndarray:
    """(2, Z, Y, X): the two maps that a model with only `foreground` lacks."""
    from scipy import ndimage

    fine = ndimage.gaussian_filter(foreground, 1.0, truncate=2.0)
    coarse = ndimage.gaussian_filter(fine, (2.0 / min(z_ratio, 2.0), 2.0, 2.0), truncate=2.0)
    height = 0.3 * fine + coarse
    ridge = height / np.maximum(ndimage.maximum_filter(height, 3), 1e-6)
    soma = np.zeros_like(fine)
    reach = [2 * int(_SOMA_DEPTH / step) + 1 for step in (max(z_ratio, 1.5), 1, 1)]
    core = ndimage.minimum_filter(coarse > 0.6, reach)
    if core.any():
        soma = ndimage.maximum_filter(core, [size + 4 for size in reach]) * foreground
    return np.stack([foreground * ridge**4 * (1 - soma), soma])


def paint_tubes(canvas: np.ndarray, tree: Tree, value: np.ndarray, z_ratio: float) -> None:
    """Raise a ZYX `canvas` to each node's `value` inside the tree, with edges a voxel wide."""
    parent = np.where(tree.parent < 0, np.arange(len(tree)), tree.parent)
    _paint_tubes(canvas, _zyx(tree), parent, tree.radius, tree.type == SOMA, value, float(z_ratio))


def _zyx(tree: Tree) -> np.ndarray:
    return np.ascontiguousarray(tree.xyz[:, ::-1])


@njit(cache=True, inline="always")
def _span(a: float, b: float, reach: float, size: int) -> tuple[int, int]:
    return max(int(np.ceil(min(a, b) - reach)), 0), min(int(np.floor(max(a, b) + reach)) + 1, size)


@njit(cache=True, fastmath=True)
def _paint_tubes(
    canvas: np.ndarray,
    zyx: np.ndarray,
    parent: np.ndarray,
    radius: np.ndarray,
    in_soma: np.ndarray,
    value: np.ndarray,
    z_ratio: float,
) -> None:
    for node in range(len(zyx)):
        # An edge between a soma and a fibre is as thin as the fibre; the soma is a ball besides.
        for other in (parent[node], node):
            if other == node and parent[node] != node and not in_soma[node]:
                continue
            r0, r1, v0, v1 = radius[node], radius[other], value[node], value[other]
            if in_soma[other] and not in_soma[node]:
                r1, v1 = r0, v0
            elif in_soma[node] and not in_soma[other]:
                r0, v0 = r1, v1
            r0, r1 = max(r0, THINNEST), max(r1, THINNEST)
            reach = max(r0, r1) + 0.5
            squash = min(z_ratio, max(r0, r1) / THINNEST)
            az, ay, ax = zyx[node]
            bz, by, bx = zyx[other]
            ez, ey, ex = (bz - az) * squash, by - ay, bx - ax
            inverse = 1 / max(ez * ez + ey * ey + ex * ex, 1e-9)
            z0, z1 = _span(az, bz, reach / squash, canvas.shape[0])
            y0, y1 = _span(ay, by, reach, canvas.shape[1])
            x0, x1 = _span(ax, bx, reach, canvas.shape[2])
            for z in range(z0, z1):
                for y in range(y0, y1):
                    for x in range(x0, x1):
                        dz, dy, dx = (z - az) * squash, y - ay, x - ax
                        t = min(max((dz * ez + dy * ey + dx * ex) * inverse, 0.0), 1.0)
                        away = np.sqrt((dz - t * ez) ** 2 + (dy - t * ey) ** 2 + (dx - t * ex) ** 2)
                        share = min(r0 + t * (r1 - r0) + 0.5 - away, 1.0)
                        canvas[z, y, x] = max(canvas[z, y, x], share * (v0 + t * (v1 - v0)))


@njit(cache=True, fastmath=True)
def _paint_ridges(canvas: np.ndarray, zyx: np.ndarray, parent: np.ndarray) -> None:
    reach = 3 * RIDGE_SIGMA
    for node in range(len(zyx)):
        az, ay, ax = zyx[node]
        bz, by, bx = zyx[parent[node]]
        ez, ey, ex = bz - az, by - ay, bx - ax
        inverse = 1 / max(ez * ez + ey * ey + ex * ex, 1e-9)
        z0, z1 = _span(az, bz, reach, canvas.shape[0])
        y0, y1 = _span(ay, by, reach, canvas.shape[1])
        x0, x1 = _span(ax, bx, reach, canvas.shape[2])
        for z in range(z0, z1):
            for y in range(y0, y1):
                for x in range(x0, x1):
                    dz, dy, dx = z - az, y - ay, x - ax
                    t = min(max((dz * ez + dy * ey + dx * ex) * inverse, 0.0), 1.0)
                    square = (dz - t * ez) ** 2 + (dy - t * ey) ** 2 + (dx - t * ex) ** 2
                    if square < reach * reach:
                        ridge = np.exp(-square / (2 * RIDGE_SIGMA**2))
                        canvas[z, y, x] = max(canvas[z, y, x], ridge)
