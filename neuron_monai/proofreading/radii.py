"""Radii as the half-width at half height of the stack's brightness, in the plane of the image."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates, median_filter

from neuron_monai.proofreading.maps import Maps, box_around, corner

_STEP = 0.5
#: How far a ray looks across a fibre of the usual width. Its outer half must be background.
_ACROSS = 16
#: The largest radius for which the editor's distances, in voxels, were chosen.
_USUAL_RADIUS = 3.0
_WIDEST_SOMA = 64
_THINNEST = 0.5


def fibre_radii(maps: Maps, xyz: np.ndarray) -> np.ndarray:
    """The radius at each point of a path."""
    along = np.gradient(gaussian_filter1d(xyz, 2, axis=0), axis=0) if len(xyz) > 1 else xyz
    across = np.arctan2(along[:, 1], along[:, 0])[:, None] + (np.pi / 2, -np.pi / 2)

    def measured(reach: int, times: float) -> np.ndarray:
        # Averaging along the fibre lifts a faint one out of the noise.
        profiles = gaussian_filter1d(_profiles(maps, xyz, across, reach), 2 * times, axis=0)
        radii = median_filter(_half_widths(profiles).mean(axis=1), round(7 * times), mode="mirror")
        return np.maximum(gaussian_filter1d(radii, times), _THINNEST)

    times = coarseness(measured(3 * _ACROSS, 1))
    return measured(round(_ACROSS * times), times)


def coarseness(radii: np.ndarray) -> float:
    """How many times wider than usual a path's fibre is, as in a finely sampled stack; or 1."""
    return max(float(np.median(radii)) / _USUAL_RADIUS, 1.0)


def soma_radius(maps: Maps, xyz: np.ndarray) -> float:
    """The radius of the body around a point. Fibres that leave it do not count."""
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)[None]
    profiles = gaussian_filter1d(_profiles(maps, xyz[None], angles, _WIDEST_SOMA), 2, axis=2)
    widths = _half_widths(profiles).reshape(2, -1).mean(axis=0)
    return max(float(np.median(widths)), _THINNEST)


def _profiles(maps: Maps, xyz: np.ndarray, angles: np.ndarray, reach: int) -> np.ndarray:
    """(points, angles, steps) contrast along rays: positive on the fibre, even a dark one."""
    box = box_around(xyz, (0, reach, reach), maps.stack.data.shape)
    rays = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], axis=-1)
    offsets = rays[:, :, None] * np.arange(0, reach, _STEP)[:, None]
    points = (xyz - corner(box))[:, None, None] + offsets
    voxels = maps.voxels(box)
    voxels = voxels.astype(np.float32) if voxels.dtype in (np.float16, bool) else voxels
    values = map_coordinates(voxels, points.T[::-1], float, order=1, mode="nearest").T
    outer = values[:, :, values.shape[2] // 2 :]
    values -= np.median(outer, axis=(1, 2), keepdims=True)
    return values if values[:, :, 0].sum() >= 0 else -values


def _half_widths(profiles: np.ndarray) -> np.ndarray:
    """Where each ray first falls to half of its point's peak; 0 where there is no peak."""
    half = profiles[:, :, :3].max(axis=(1, 2), keepdims=True) / 2
    after = (profiles <= half).argmax(axis=2)[..., None]
    high, low = (np.take_along_axis(profiles, i, 2) for i in (np.maximum(after - 1, 0), after))
    widths = (after - (half - low) / np.maximum(high - low, 1e-12)) * _STEP
    return np.where((after > 0) & (half > 0), widths, 0)[..., 0]
