"""Whole simulated stacks with their true trees."""

from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.morphology import Tree
from neuron_monai.synthesis.arbors import Arbor, Habit
from neuron_monai.synthesis.draws import Rng, direction
from neuron_monai.synthesis.microscope import Microscope


@dataclass(frozen=True)
class Simulation:
    """A ZYX `image` as a camera saves it, the true `tree` in voxels, and the z step in x steps."""

    image: np.ndarray
    tree: Tree
    z_ratio: float


@dataclass(frozen=True)
class _Preset:
    scope: Microscope
    habit: Habit
    radius: float
    level: float
    soma_glow: float
    has_soma: bool
    gain: float
    offset: float
    dtype: type[np.unsignedinteger]


PRESETS = {
    "confocal": _Preset(
        Microscope(z_ratio=2.0, shot=0.3, puncta=0.2),
        Habit(branching=2.5, twig=(15, 70), dimmest=15),
        radius=2.2, level=60, soma_glow=2, has_soma=False, gain=3, offset=2, dtype=np.uint8,
    ),
    "noisy": _Preset(
        Microscope(
            z_ratio=1.5, z_sigma=2.0, halo=0.2, mottle=0.2, specks=200, speck_level=1.5,
            puncta=3, texture=0.6, flicker=0.08,
        ),
        Habit(branching=3.5, twig=(10, 50), dimmest=5),
        radius=2.2, level=11, soma_glow=2, has_soma=False, gain=8, offset=45, dtype=np.uint8,
    ),
    "brain": _Preset(
        Microscope(z_ratio=2.0, sigma=0.7, z_sigma=0.7, texture=0.4, specks=20, shot=0.05),
        Habit(branching=1.2, twig=(30, 110), beading=0.35, dimmest=7),
        radius=1.3, level=18, soma_glow=50, has_soma=True, gain=6, offset=180, dtype=np.uint16,
    ),
}  # fmt: skip


def simulate(
    shape: tuple[int, int, int] = (48, 256, 256),
    seed: int = 0,
    preset: str = "confocal",
    neurons: int = 1,
    soma: bool | None = None,
) -> Simulation:
    """Grow random neurons and image them.

    Args:
        shape: Z, Y, X.
        seed: the same seed gives the same stack.
        preset: "confocal" is clean; "noisy" has puncta, texture and flicker; "brain" has 16 bits
            and a soma 50 times brighter than its axons.
        neurons: how many; 0 gives the tissue alone.
        soma: whether each has a cell body. By default only those of "brain" do.
    """
    if preset not in PRESETS:
        raise NeuronError(f"no preset named {preset!r}; choose from {', '.join(PRESETS)}")
    if len(shape) != 3 or min(shape) < 4 or neurons < 0 or seed < 0:
        raise NeuronError("give three sides of 4 voxels or more, and no negative count or seed")
    rng, chosen = np.random.default_rng(seed), PRESETS[preset]
    scope = chosen.scope
    size = np.array(shape[::-1]) * (1, 1, scope.z_ratio)
    arbor = Arbor(rng, replace(chosen.habit, flatness=float(np.clip(size[2] / size[0], 0.2, 0.8))))
    for _ in range(neurons):
        place = size * (rng.uniform(0.4, 0.6, 3) if neurons == 1 else rng.uniform(0.15, 0.85, 3))
        _grow(rng, arbor, chosen, place, size, chosen.has_soma if soma is None else soma)
    tree, brightness = arbor.finish(scope.z_ratio)
    inside = _reached_inside(tree, shape)
    tree, brightness = tree.take(inside), brightness[inside]
    image = scope.record(rng, scope.light(rng, tree, brightness, shape) + scope.clutter(rng, shape))
    grey = np.clip(np.round(image * chosen.gain + chosen.offset), 0, np.iinfo(chosen.dtype).max)
    header = {"model": f"simulator ({preset}, seed {seed})"}
    return Simulation(
        grey.astype(chosen.dtype, order="C"), replace(tree, header=header), scope.z_ratio
    )


def _grow(
    rng: Rng, arbor: Arbor, chosen: _Preset, place: np.ndarray, size: np.ndarray, soma: bool
) -> None:
    body = rng.uniform(8, 12) if soma else 0.0
    if soma:
        root = arbor.soma(place, body, chosen.level * chosen.soma_glow)
    else:
        root = arbor.node(place, chosen.radius, chosen.level)
    stems = int(rng.integers(4, 7)) if soma else 2
    turn = rng.uniform(0, 2 * np.pi)
    for angle in turn + 2 * np.pi * np.arange(stems) / stems:
        heading = np.array([np.cos(angle), np.sin(angle), 0.3 * direction(rng)[2]])
        length = float(size[:2].max()) * rng.uniform(0.35, 0.6)
        arbor.fibre(root, place, heading, length, chosen.radius, chosen.level, bare=body + 3)


def _reached_inside(tree: Tree, shape: tuple[int, ...]) -> np.ndarray:
    """Which nodes have their whole path from the root inside the stack."""
    inside = ((tree.xyz >= 0) & (tree.xyz <= np.array(shape[::-1]) - 1)).all(axis=1)
    for node in np.flatnonzero(tree.parent >= 0):
        inside[node] &= inside[tree.parent[node]]
    return inside
