"""Random numbers, directions, curves and fields."""

import numpy as np
from scipy import ndimage

Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def sometimes(rng: Rng, chance: float, low: float, high: float) -> float:
    """With that `chance` a log-uniform number, and otherwise 0."""
    return log_uniform(rng, low, high) if rng.random() < chance else 0.0


def direction(rng: Rng, flatness: float = 1.0) -> np.ndarray:
    """A unit vector x, y, z; `flatness` below 1 favours the image plane."""
    vector = rng.normal(size=3) * (1, 1, flatness)
    return vector / np.linalg.norm(vector)


def wave(rng: Rng, count: int, period: float) -> np.ndarray:
    """`count` values of about unit spread that change over `period` of them."""
    knots = rng.normal(size=int(count / period) + 3)
    return np.interp(np.arange(count) / period + rng.random(), np.arange(len(knots)), knots)


def field(rng: Rng, shape: tuple[int, ...], scale: float, z_scale: float) -> np.ndarray:
    """A smooth float32 ZYX field of unit spread, with features of about the given sizes."""
    values = rng.standard_normal(
        [int(n / s) + 4 for n, s in zip(shape, (z_scale, scale, scale), strict=True)], np.float32
    )
    for axis, step in enumerate((z_scale, scale, scale)):
        offsets = (np.arange(shape[axis]) / step + 1 + rng.random())[:, None]
        weights = np.exp(-((offsets - np.arange(values.shape[0])) ** 2) / 0.8)
        weights[weights < 1e-6] = 0
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        values = np.tensordot(values, weights.astype(np.float32), (0, 1))
    return values


def blur(volume: np.ndarray, sigma: float, z_sigma: float) -> np.ndarray:
    """A Gaussian blur of a float32 ZYX volume, with mirrored edges."""
    if max(volume.shape) > 256:
        return ndimage.gaussian_filter(volume, (z_sigma, sigma, sigma))
    # On a crop, three small matrix products are much quicker than three filters.
    for width in (z_sigma, sigma, sigma):
        kernel = ndimage.gaussian_filter1d(np.eye(len(volume), dtype=np.float32), width + 1e-3, 0)
        volume = np.tensordot(volume, kernel, (0, 1))
    return volume
