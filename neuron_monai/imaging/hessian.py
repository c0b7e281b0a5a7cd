"""Adaptive Hessian enhancement of fibres (DDeep3M+, section 3.1), and pseudo-labels from it."""

import numpy as np
from numba import njit
from scipy import ndimage

#: A voxel's response depends on nothing farther away than this along any axis.
REACH = 32

# The paper's a and b. Its c and its thresholds are in grey values; these are in normalised units.
_A, _B, _C = 5.55, 2.0, 0.1**2
_FIBRE_LEVEL, _SOMA_LEVEL = 0.6, 1.0
_SOMA_DEPTH = 6
#: The Gaussian scale for voxels less than 2, less than 4, and 4 or more deep in the foreground.
_SCALES = (1.4, 2.0, 2.8)


def enhance(normalised: np.ndarray, z_ratio: float = 1.0) -> np.ndarray:
    """How much each voxel of a normalised ZYX stack looks like a fibre or a soma, from 0 to 1.

    Each voxel gets one scale, by the logarithm of its depth in the foreground. Somas, which a line
    filter leaves hollow, are filled.
    """
    image = np.asarray(normalised, np.float32)
    # A microscope blurs most along z. Uncorrected, a fibre would look like a plate on its edge.
    z_step = float(np.clip(0.6 * np.sqrt(z_ratio), 0.6, 1.5))
    smooth = _blur(image, _SCALES[0], z_step)
    depth = _squared_depth(smooth > _FIBRE_LEVEL, 4, z_step)
    level = (depth >= 2**2).view(np.uint8) + (depth >= 4**2)
    slice_step = float(np.clip(z_ratio, 1.5, 3.0))
    core = _squared_depth(smooth > _SOMA_LEVEL, _SOMA_DEPTH, slice_step) >= _SOMA_DEPTH**2
    response = np.zeros(image.shape, np.float32)
    for index, scale in enumerate(_SCALES):
        chosen = level == index
        if not chosen.any():
            break
        box = _around(chosen, REACH)
        blurred = _blur(image[box], scale, z_step) if index else smooth[box]
        _respond(response[box], np.pad(blurred, 1, "edge"), chosen[box], scale, z_step)
    if core.any():
        box = _around(core, _SOMA_DEPTH)
        response[box][_squared_depth(~core[box], _SOMA_DEPTH, slice_step) < _SOMA_DEPTH**2] = 1
    return response


def long_parts(mask: np.ndarray, extent: float = 20.0) -> np.ndarray:
    """The connected parts of a ZYX mask whose bounding box has a diagonal of `extent` or more."""
    parts, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    sides = [[axis.stop - axis.start for axis in box] for box in ndimage.find_objects(parts)]
    return (np.linalg.norm([[0, 0, 0], *sides], axis=1) >= extent)[parts]


def _blur(image: np.ndarray, scale: float, z_step: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, (scale / z_step, scale, scale), truncate=3.0)


def _around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    plane = np.asarray(mask.any(0))
    spans = [np.flatnonzero(seen) for seen in (mask.any((1, 2)), plane.any(1), plane.any(0))]
    return tuple(slice(max(span[0] - margin, 0), span[-1] + margin + 1) for span in spans)


def _squared_depth(mask: np.ndarray, limit: int, z_step: float) -> np.ndarray:
    """The squared Euclidean distance to the background, up to `limit`, which keeps it local."""
    depth = mask * np.uint8(limit**2)
    if mask.any():
        z, y, x = mask.shape
        for shape, step in (((z * y, x, 1), 1.0), ((z, y, x), 1.0), ((1, z, y * x), z_step)):
            depth = _nearest_along(depth.reshape(shape), limit, step)
    return depth.reshape(mask.shape)


@njit(cache=True, nogil=True)
def _nearest_along(depth: np.ndarray, limit: int, step: float) -> np.ndarray:
    """One pass of a separable distance transform, along the middle axis."""
    result = depth.copy()
    before, size, after = depth.shape
    span = int(limit / step)
    for i in range(before):
        for j in range(size):
            for k in range(after):
                if depth[i, j, k]:
                    for other in range(max(j - span, 0), min(j + span + 1, size)):
                        squared = depth[i, other, k] + int(((other - j) * step) ** 2)
                        result[i, j, k] = min(result[i, j, k], squared)
    return result


@njit(cache=True, nogil=True, fastmath=True)
def _respond(
    response: np.ndarray, padded: np.ndarray, chosen: np.ndarray, scale: float, z_step: float
) -> None:
    """Write eq. 2 at the chosen voxels, from a blurred image with a margin of one."""
    f, s = padded, scale * scale
    for z in range(1, f.shape[0] - 1):
        for y in range(1, f.shape[1] - 1):
            for x in range(1, f.shape[2] - 1):
                if not chosen[z - 1, y - 1, x - 1]:
                    continue
                twice = 2 * f[z, y, x]
                zz = (f[z + 1, y, x] + f[z - 1, y, x] - twice) * s / z_step**2
                yy = (f[z, y + 1, x] + f[z, y - 1, x] - twice) * s
                xx = (f[z, y, x + 1] + f[z, y, x - 1] - twice) * s
                # Most voxels end here: a sum of curvatures this weak gives less than 0.02.
                if zz + yy + xx > -0.02:
                    continue
                zy = (
                    f[z + 1, y + 1, x]
                    + f[z - 1, y - 1, x]
                    - f[z + 1, y - 1, x]
                    - f[z - 1, y + 1, x]
                )
                zx = (
                    f[z + 1, y, x + 1]
                    + f[z - 1, y, x - 1]
                    - f[z + 1, y, x - 1]
                    - f[z - 1, y, x + 1]
                )
                yx = (
                    f[z, y + 1, x + 1]
                    + f[z, y - 1, x - 1]
                    - f[z, y + 1, x - 1]
                    - f[z, y - 1, x + 1]
                )
                cross = s / (4 * z_step)
                values = _eigenvalues(zz, yy, xx, zy * cross, zx * cross, yx * s / 4)
                response[z - 1, y - 1, x - 1] = _line_measure(*values)


@njit(cache=True, fastmath=True)
def _eigenvalues(
    a: float, b: float, c: float, ab: float, ac: float, bc: float
) -> tuple[float, float, float]:
    """Of a symmetric 3×3 matrix, from the highest down, by the trigonometric cubic formula."""
    mean = (a + b + c) / 3
    a, b, c = a - mean, b - mean, c - mean
    spread = np.sqrt((a * a + b * b + c * c + 2 * (ab * ab + ac * ac + bc * bc)) / 6) + 1e-12
    determinant = a * (b * c - bc * bc) - ab * (ab * c - bc * ac) + ac * (ab * bc - b * ac)
    angle = np.arccos(min(max(determinant / (2 * spread**3), -1.0), 1.0)) / 3
    high, low = 2 * spread * np.cos(angle), 2 * spread * np.cos(angle + 2 * np.pi / 3)
    return mean + high, mean - high - low, mean + low


@njit(cache=True, fastmath=True)
def _line_measure(along: float, second: float, third: float) -> float:
    if along + second >= 0:
        return 0.0
    not_plate = 1 - np.exp(-_A * (second / third) ** 2)
    not_dot = np.exp(-_B * along**2 / (second * third))
    return not_plate * not_dot * (1 - np.exp(-(along**2 + second**2 + third**2) / _C))
