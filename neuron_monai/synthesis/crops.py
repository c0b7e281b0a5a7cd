"""Training crops: a new specimen under a new microscope every time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging import background, noise
from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.imaging.normalise import (
    CLEAN_UNIT,
    SLACK,
    check_normalisation,
    compress,
    least_share,
)
from neuron_monai.morphology import Tree
from neuron_monai.synthesis.draws import Rng, log_uniform
from neuron_monai.synthesis.preparations import KINDS
from neuron_monai.synthesis.scenes import ANY, THEMES, Scene, draw_scene

#: Single planes. A crop holds one in every eighth slice, as a network pads a 2D image.
PLANE, TUFTED_PLANE = "plane", "tufted_plane"
#: As those, but each plane is the brightest of a recorded stack's slices, noise and all.
PROJECTION = "projection"
#: How often each kind is drawn, unless the caller says otherwise.
MIX = {"noisy": 0.42, "confocal": 0.17, "brain": 0.26, "binary": 0.15}


@dataclass(frozen=True)
class Crop:
    """A normalised ZYX `image`, its (3, Z, Y, X) `labels`, and the `tree` behind them in voxels."""

    image: np.ndarray
    labels: np.ndarray
    tree: Tree
    z_ratio: float


def training_crop(
    rng: Rng,
    shape: tuple[int, ...] = (32, 64, 64),
    faint: bool = True,
    mix: Mapping[str, float] | None = None,
    normalisation: str = "global",
) -> Crop:
    """One random crop.

    Args:
        faint: whether fibres may be near the limit of what can be seen.
        mix: the share of each kind of preparation, in place of `MIX`.
        normalisation: the one that the network expects.
    """
    shape, mix = tuple(shape), mix or MIX
    kinds = (*KINDS, ANY, *THEMES, PLANE, TUFTED_PLANE, PROJECTION)
    if not set(mix) <= set(kinds) or min(mix.values()) < 0 or abs(sum(mix.values()) - 1) > 1e-8:
        raise NeuronError(f"mix is {mix}; give shares of {', '.join(kinds)} that add up to 1")
    kind = str(rng.choice(list(mix), p=list(mix.values())))
    if kind == PLANE:
        scene = draw_scene(rng, shape, ANY, faint, 0.4)
    elif kind == TUFTED_PLANE:
        scene, kind = draw_scene(rng, shape, ANY, faint, theme="tufts"), PLANE
    elif kind == PROJECTION:
        scene = draw_scene(rng, shape, ANY, faint, 0.3, str(rng.choice(["", "varicosities"])))
    elif kind in THEMES:
        scene = draw_scene(rng, shape, ANY, faint, 0.6, kind)
    else:
        scene = draw_scene(rng, shape, kind, faint)
    tree, z_ratio = scene.tree, scene.scope.z_ratio
    light = scene.light + scene.clutter
    labels = tree_to_labels(tree, shape, z_ratio, soft=True)
    if kind == PLANE:
        light, labels = _projected(scene, labels)
        tree = replace(tree, xyz=tree.xyz * (1, 1, 0))
    image = scene.scope.record(rng, light)
    if kind == PROJECTION:
        image, labels = _as_planes(image.max(0), labels)
        image -= np.quantile(image, 0.35)
        tree, kind = replace(tree, xyz=tree.xyz * (1, 1, 0)), PLANE
    image, unit = saved(rng, scene, image)
    if check_normalisation(normalisation) == "local":
        image = _in_local_units(rng, image, unit)
    elif scene.family == "binary":
        image = image / unit
    else:
        # `normalise` takes the background from wide cells, so it lifts a little near bright things.
        excess = np.median(image[:, ::4, ::4], axis=(1, 2), keepdims=True)
        image = (image - np.minimum(excess, 2 * unit) * rng.uniform(0.3, 1)) / unit
    image = compress(image).astype(np.float32)
    if kind == PLANE:
        planes, image = image, np.zeros(shape, np.float32)
        image[::8] = planes
    elif rng.random() < 0.08:
        # A stack may end inside a crop.
        axis = int(rng.integers(3))
        beyond = (slice(None),) * axis + (slice(int(shape[axis] * rng.uniform(0.3, 1)), None),)
        image[beyond] = labels[(slice(None), *beyond)] = 0
    return Crop(np.ascontiguousarray(image), labels, tree, z_ratio)


def saved(rng: Rng, scene: Scene, image: np.ndarray) -> tuple[np.ndarray, float]:
    """A recorded image as it is saved (saturated, clipped or thresholded), and its global unit."""
    family, spread, dimmest = scene.family, scene.spread, scene.dimmest
    level = scene.level + scene.scope.haze
    if family == "binary":
        ramp = (image - dimmest * rng.uniform(0.6, 1.3)) / (dimmest * log_uniform(rng, 0.02, 0.6))
        return np.clip(ramp, 0, 1), CLEAN_UNIT / log_uniform(rng, 0.7, 1.4)
    if rng.random() < {"confocal": 0.7, "brain": 0.5}.get(family, 0.3):
        ceiling = level * (
            log_uniform(rng, 1.5, 20) if family == "brain" else log_uniform(rng, 0.4, 2)
        )
        image = np.minimum(image, max(ceiling, 8 * spread))
    unit = spread * log_uniform(rng, 0.55, 1.8)
    if rng.random() < (0.1 if family == "noisy" else 0.4):
        black = min(spread * rng.uniform(0, 5), 0.5 * dimmest)
        image = np.maximum(image - black, 0)
        if black > spread:
            unit = level * CLEAN_UNIT * log_uniform(rng, 0.5, 3)
        if rng.random() < 0.5:
            step = min(unit * rng.uniform(0.3, 2), dimmest / 4)
            image = np.round(image / step) * step
    return image, unit


def _in_local_units(rng: Rng, image: np.ndarray, unit: float) -> np.ndarray:
    """As the local normalisation would leave a crop, had it seen the stack around it too."""
    image = image.astype(np.float32)
    cells = background.median(background.cell_samples(image))
    # Farther out there is less of this crop's own light, in its background and in its noise.
    far = cells.min((1, 2), keepdims=True)
    far = np.minimum(far, far * rng.random() ** 2)
    slack = SLACK * max(unit, float(cells.std()) * rng.random() ** 2)
    noises = np.nanmedian(noise.cell_noise(image), axis=(1, 2), keepdims=True)
    noises = np.minimum(noises, 1.3 * np.quantile(noises, 0.25)) * log_uniform(rng, 0.7, 1.35)
    units = np.maximum(noises, least_share([image]) * unit)
    return (image - background.spread_out(np.minimum(cells, far + slack), image.shape)) / units


def _projected(scene: Scene, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A scene's light and labels, `_as_planes`."""
    ground = scene.clutter[:: max(len(scene.clutter) // 4, 1)].max(0)
    return _as_planes(scene.light.max(0) + ground - np.median(ground), labels)


def _as_planes(image: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A YX image, mirrored in turn; and labels with their projections in its slices."""
    plane = np.concatenate([image[None], labels.max(1)])
    count = -(-labels.shape[1] // 8)
    planes = np.stack([plane[:, :: (-1) ** k, :: (-1) ** (k // 2)] for k in range(count)], 1)
    labels = np.zeros_like(labels)
    labels[:, ::8] = planes[1:]
    return planes[0], labels
