"""How wide a stack's fibres are, measured with no network.

Long ridges are sought in projections at three scales. Across each, the stack's own profile gives
the full width at half height.
"""

from typing import NamedTuple

import numpy as np

from neuron_monai.imaging.normalise import expand, measure_levels, normalise
from neuron_monai.imaging.resampling import binned

_BINNINGS = (2, 4, 8, 16)
#: At its own scale, a fibre is this many binned pixels wide.
_MATCHED = 2.6
_SIGMA = 1.3
#: A ridge runs this many binned pixels at least; puncta and noise do not.
_SHORTEST = 12
_STRETCH = 6
_MOST_STRETCHES = 80
_DEEPEST = 24


class Calibre(NamedTuple):
    """A typical fibre's `diameter` in pixels, and its `depth` in slices."""

    diameter: float
    depth: float


def fibre_profiles(block: np.ndarray) -> np.ndarray:
    """(N, 4) for stretches of fibre in a raw ZYX block: binning, width, depth and clearness."""
    found = [np.zeros((0, 4))]
    if min(block.shape[1:]) < 4 * _SHORTEST:
        return found[0]
    image = binned(block)
    levels = measure_levels([image], "local")
    image = normalise(image, levels)
    if len(image) > 2:
        image[1:-1] = (image[:-2] + image[2:] + 2 * image[1:-1]) / 4
    for binning in _BINNINGS:
        if min(image.shape[1:]) < _SHORTEST:
            break
        for yx, across, clearness in _stretches(image.max(0)):
            columns = image[:, yx[:, 0], yx[:, 1]]
            z = columns.argmax(0)
            profile = _profile(block, z, (yx + 0.5) * binning - 0.5, across, binning)
            if width := _width(-profile if levels.dark else profile):
                around = np.clip(z + np.arange(-_DEEPEST, _DEEPEST + 1)[:, None], 0, len(image) - 1)
                depth = _width(expand(np.take_along_axis(columns, around, 0)).mean(1))
                found.append(np.array([[binning, width, depth, clearness]]))
        image = binned(image)
    return np.concatenate(found)


def coarse_clearness(profiles: np.ndarray) -> float:
    """How much long fibre the rows from `fibre_profiles` show. Puncta fade when binned."""
    return float(profiles[profiles[:, 0] > _BINNINGS[0], 3].sum())


def typical(profiles: np.ndarray) -> Calibre | None:
    """Of the rows from `fibre_profiles`; None if they are too few to tell.

    Each scale finds what is about its own size, and a coarse one takes a tuft for a fibre. So the
    answer is at the finest scale whose fibres are no wider than it expects. That favours thin
    twigs, which are lost sooner than thick trunks.
    """
    scales = [profiles[profiles[:, 0] == binning] for binning in _BINNINGS]
    finer, excess = None, 0.0
    for rows, coarser in zip(scales, [*scales[1:], profiles[:0]], strict=True):
        # Fibres give a fine scale more to find than a coarse one; noise does not.
        if len(rows) < 3 or rows[:, 3].sum() < 0.7 * coarser[:, 3].sum():
            continue
        found = np.array([_median(rows[:, k], rows[:, 3]) for k in (1, 2)])
        over = found[0] / rows[0, 0] - _MATCHED
        if over <= 0:
            share = 1 if finer is None else excess / (excess - over)
            return Calibre(
                *(share * found + (1 - share) * (0 if finer is None else finer)).tolist()
            )
        finer, excess = found, over
    return None if finer is None else Calibre(*finer.tolist())


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    ranks = np.argsort(values, kind="stable")
    sums = np.cumsum(weights[ranks])
    return float(values[ranks[np.searchsorted(sums, sums[-1] / 2)]])


def _stretches(plane: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Short stretches of the clearest long ridges: (N, 2) pixels, the way across, a weight."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(plane, _SIGMA)
    dy, dx = np.gradient(smooth)
    (yy, xy), xx = np.gradient(dy), np.gradient(dx, axis=1)
    middle, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    ridge = half - middle - np.abs(middle + half)
    floor = max(4 * float(np.median(np.abs(middle))), 0.12 * float(ridge.max()), 1e-3)
    yx = np.argwhere(ridge[2:-2, 2:-2] > floor) + 2
    at = tuple(yx.T)
    angle = np.arctan2(-2 * xy[at], (yy - xx)[at]) / 2
    across = np.column_stack([np.sin(angle), np.cos(angle)])
    step = np.rint(across).astype(int)
    top = (smooth[at] >= smooth[tuple((yx + step).T)]) & (
        smooth[at] >= smooth[tuple((yx - step).T)]
    )
    yx, across = yx[top], across[top]
    mask = np.zeros(plane.shape, bool)
    mask[tuple(yx.T)] = True
    line = ndimage.label(mask, np.ones((3, 3)))[0][tuple(yx.T)]
    long = np.bincount(line, minlength=1)[line] >= _SHORTEST
    yx, across = yx[long], across[long]
    cells = np.column_stack([line[long], yx // _STRETCH])
    stretch = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    size = np.bincount(stretch)
    clearness = np.bincount(stretch, ridge[tuple(yx.T)])
    chosen = np.argsort(-clearness, kind="stable")
    chosen = chosen[size[chosen] >= _STRETCH // 2]
    every = len(chosen) // _MOST_STRETCHES + 1
    return [(yx[stretch == k], across[stretch == k], every * clearness[k]) for k in chosen[::every]]


def _profile(
    block: np.ndarray, z: np.ndarray, centres: np.ndarray, across: np.ndarray, binning: int
) -> np.ndarray:
    """The grey values across a stretch, a pixel apart, as a mean along it."""
    across = across * np.where(across @ across[0] < 0, -1, 1)[:, None]
    steps = np.arange(-5 * binning, 5 * binning + 1)[:, None, None, None]
    along = (np.arange(binning) - (binning - 1) / 2)[:, None, None] * across[:, ::-1] * (1, -1)
    places = np.rint(centres + along + steps * across).astype(int)
    y, x = (np.clip(places[..., k], 0, block.shape[k + 1] - 1) for k in (0, 1))
    return np.nan_to_num(block[z, y, x].astype(np.float32), posinf=0, neginf=0).mean((1, 2))


def _width(profile: np.ndarray) -> float:
    """The full width at half height of the peak in the middle of a profile; 0 if there is none.

    Haze gives a peak a wide skirt, so it counts as no wider than its top suggests.
    """
    middle, near = len(profile) // 2, len(profile) // 10 + 1
    top = middle - near + int(profile[middle - near : middle + near + 1].argmax())
    sides = profile[top:], profile[top::-1]
    height = profile[top] - max(float(np.sort(side)[len(side) // 7]) for side in sides)
    if height <= 0:
        return 0.0
    widths = np.zeros(2)
    for side in sides:
        for k, level in enumerate(profile[top] - height * np.array([0.5, 0.25])):
            step = int(np.argmax(side <= level))
            widths[k] += step - (level - side[step]) / (side[step - 1] - side[step])
    # That is the ratio of the two in a Gaussian.
    return float(min(widths[0], 1.55 * widths[1]))
