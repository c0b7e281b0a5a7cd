"""Training crops: a new specimen under a new microscope every time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.imaging.normalise import CLEAN_UNIT, compress
from neuron_monai.morphology import Tree
from neuron_monai.synthesis.arbors import Arbor, Habit
from neuron_monai.synthesis.draws import Rng, direction, log_uniform
from neuron_monai.synthesis.microscope import Microscope
from neuron_monai.synthesis.preparations import KINDS, draw_habit, draw_microscope

#: How often each of `KINDS` is drawn, unless the caller says otherwise.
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
) -> Crop:
    """One random crop.

    Args:
        faint: whether fibres may be near the limit of what can be seen.
        mix: the share of each kind of preparation, in place of `MIX`.
    """
    shape, mix = tuple(shape), mix or MIX
    if not set(mix) <= set(KINDS) or min(mix.values()) < 0 or abs(sum(mix.values()) - 1) > 1e-8:
        raise NeuronError(f"mix is {mix}; give shares of {', '.join(KINDS)} that add up to 1")
    kind = str(rng.choice(list(mix), p=list(mix.values())))
    family, scope = KINDS[kind].family, draw_microscope(rng, kind)
    clutter = scope.clutter(rng, shape)
    clutter -= np.median(clutter[::2, ::3, ::3])
    spread = float(np.hypot(scope.noise, np.quantile(clutter[::2, ::3, ::3], 0.84)))
    level = spread * log_uniform(rng, *KINDS[kind].level)
    # Noise averages out along a fibre, but clutter does not.
    dimmest = max(2.2 * scope.noise, 3 * float(clutter[::2, ::3, ::3].std()))
    dimmest *= (1 if faint else 2) * (2.2 if family == "binary" else 1)
    if scope.haze:
        clutter += (veil := scope.veil(rng, shape))
        dimmest *= float(np.sqrt(1 + scope.shot * veil.mean()))
    dimmest = max(dimmest, level * {"brain": 0, "binary": 0.45}.get(family, 0.15))
    level = max(level, 1.3 * dimmest)
    tree, brightness = _specimen(rng, kind, shape, scope.z_ratio, level, dimmest)
    if rng.random() < 0.4:
        clutter += _filaments(rng, scope, shape, dimmest)
    image = scope.record(rng, scope.light(rng, tree, brightness, shape) + clutter)
    labels = tree_to_labels(tree, shape, scope.z_ratio, soft=True)
    image = _stored(rng, family, image, spread, level + scope.haze, dimmest)
    image = compress(image).astype(np.float32)
    if rng.random() < 0.08:
        # A stack may end inside a crop.
        axis = int(rng.integers(3))
        beyond = (slice(None),) * axis + (slice(int(shape[axis] * rng.uniform(0.3, 1)), None),)
        image[beyond] = labels[(slice(None), *beyond)] = 0
    return Crop(np.ascontiguousarray(image), labels, tree, scope.z_ratio)


def _specimen(
    rng: Rng, kind: str, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    family = KINDS[kind].family
    brain = family == "brain"
    habit = draw_habit(rng, kind, dimmest)
    arbor = Arbor(rng, habit)
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    reach = 0.6 * float(size.max())
    if rng.random() < {"brain": 0.28, "binary": 0.15}.get(family, 0.07):
        place = size * rng.uniform(0.05, 0.95, 3)
        radius = log_uniform(rng, 5.5, 20) if brain else log_uniform(rng, 11, 34)
        glow = level * (log_uniform(rng, 2, 60) if brain else log_uniform(rng, 1, 3))
        root = arbor.soma(place, radius, min(glow, 2500), lobes=int(rng.integers(4)))
        for _ in range(rng.integers(1, 10 if brain else 4)):
            thickness = log_uniform(rng, 0.8, 3.5)
            shine = max(dimmest, min(glow, 1000) * log_uniform(rng, 0.03, 0.6))
            heading = direction(rng, habit.flatness)
            arbor.fibre(root, place, heading, 1.5 * reach, thickness, shine, bare=radius)
    counts = (0.05, 0.1, 0.2, 0.25, 0.2, 0.1, 0.1) if brain else (0.14, 0.46, 0.28, 0.12)
    for trunk in range(max(rng.choice(len(counts), p=counts), kind == "tufted")):
        thinnest, thickest = KINDS[kind].radius
        radius = log_uniform(rng, thinnest, thickest * 0.8 ** min(trunk, 2))
        shine = level * (log_uniform(rng, 0.15, 1.5) if brain else rng.uniform(0.6, 1.2))
        shine = max(shine, dimmest)
        place, heading = size * rng.uniform(0.1, 0.9, 3), direction(rng, habit.flatness)
        root = arbor.node(place, radius, shine)
        for sign in (1, -1):
            length = reach * (rng.uniform(0.1, 0.6) if sign < 0 and rng.random() < 0.25 else 1.2)
            arbor.fibre(root, place, sign * heading, length, radius, shine)
    return arbor.finish(z_ratio)


def _filaments(rng: Rng, scope: Microscope, shape: tuple[int, ...], dimmest: float) -> np.ndarray:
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


def _stored(
    rng: Rng, family: str, image: np.ndarray, spread: float, level: float, dimmest: float
) -> np.ndarray:
    """The image as saved (saturated, clipped or thresholded), in the units of `normalise`."""
    if family == "binary":
        ramp = (image - dimmest * rng.uniform(0.6, 1.3)) / (dimmest * log_uniform(rng, 0.02, 0.6))
        return np.clip(ramp, 0, 1) / CLEAN_UNIT * log_uniform(rng, 0.7, 1.4)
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
    # `normalise` takes the background from wide cells, and so lifts it a little near bright things.
    excess = np.median(image[:, ::4, ::4], axis=(1, 2), keepdims=True)
    return (image - np.minimum(excess, 2 * unit) * rng.uniform(0.3, 1)) / unit
