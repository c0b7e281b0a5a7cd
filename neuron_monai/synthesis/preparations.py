"""Named kinds of preparation: each has its own ranges for the microscope and the neurons."""

from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.morphology import Tree
from neuron_monai.synthesis.arbors import Arbor, Habit
from neuron_monai.synthesis.draws import Rng, direction, log_uniform, sometimes
from neuron_monai.synthesis.microscope import Microscope

Range = tuple[float, float]


@dataclass(frozen=True)
class Kind:
    """The `family` that a kind varies, and its ranges for trunks.

    Attributes:
        level: their brightness, in units of the noise and clutter.
        radius: in voxels.
        branching: their side branches for each 100 voxels.
    """

    family: str
    level: Range
    radius: Range
    branching: Range


KINDS = {
    "noisy": Kind("noisy", (3, 35), (0.8, 5.5), (1.5, 16)),
    "confocal": Kind("confocal", (15, 250), (0.8, 5.5), (1.5, 12)),
    "brain": Kind("brain", (4, 120), (0.5, 3.5), (0.5, 3)),
    "binary": Kind("binary", (8, 25), (0.5, 4.0), (6, 24)),
    "tufted": Kind("noisy", (4, 28), (1.2, 4.2), (6, 24)),
    "hazy": Kind("brain", (8, 300), (0.5, 3.5), (0.5, 3)),
    "stout": Kind("binary", (8, 25), (2.0, 7.0), (4, 16)),
}


def draw_microscope(rng: Rng, kind: str) -> Microscope:
    """An instrument and a tissue for one of `KINDS`."""
    scope = _family_microscope(rng, KINDS[kind].family)
    if kind == "tufted":
        return replace(
            scope,
            sigma=log_uniform(rng, 0.6, 1.4),
            z_sigma=log_uniform(rng, 2, 6),
            halo=log_uniform(rng, 0.1, 0.5),
            coma=0,
            mottle=rng.uniform(0.2, 0.55),
            lumps=sometimes(rng, 0.85, 10, 70),
            jitter=0,
        )
    if kind == "hazy":
        return replace(
            scope,
            haze=log_uniform(rng, 4, 400),
            shot=log_uniform(rng, 0.003, 0.1),
            spines=sometimes(rng, 0.7, 6, 40),
            stripes=sometimes(rng, 0.5, 0.005, 0.03),
        )
    if kind == "stout":
        return replace(scope, z_sigma=log_uniform(rng, 1, 4), lumps=sometimes(rng, 0.6, 5, 40))
    return scope


def draw_habit(rng: Rng, kind: str, dimmest: float) -> Habit:
    """A way to grow for one of `KINDS`."""
    brain, binary = KINDS[kind].family == "brain", KINDS[kind].family == "binary"
    habit = Habit(
        wander=log_uniform(rng, 0.07, 0.35),
        branching=sometimes(rng, 0.8, *KINDS[kind].branching),
        twig=(20, 80) if brain else (5, rng.uniform(15, 50)),
        beading=rng.uniform(0.1, 0.65 if brain or binary else 0.4),
        boutons=sometimes(rng, 0.75, 0.5, 5),
        gaps=log_uniform(rng, 1, 8) if binary else sometimes(rng, 0.5, 0.3, 2),
        dimmest=dimmest,
        flatness=1 if binary else rng.uniform(0.35, 1),
    )
    if kind == "tufted":
        return replace(
            habit,
            wander=log_uniform(rng, 0.15, 0.55),
            twig=(6, rng.uniform(12, 35)),
            roughness=rng.uniform(0.15, 0.35),
        )
    return habit


def draw_specimen(
    rng: Rng, kind: str, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    """The neurons for one of `KINDS`, in voxels, and each node's brightness."""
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


def _family_microscope(rng: Rng, family: str) -> Microscope:
    scope = Microscope(
        z_ratio=rng.uniform(1, 3.5),
        sigma=log_uniform(rng, 0.45, 1.6),
        z_sigma=log_uniform(rng, 0.4, 2.0),
        halo=sometimes(rng, 0.75, 0.08, 0.5),
        halo_sigma=rng.uniform(2, 7),
        coma=sometimes(rng, 0.5 if family == "confocal" else 0.2, 0.2, 1.5),
        coma_tail=tuple(direction(rng) * rng.uniform(6, 14)),
        glow=sometimes(rng, 0.6 if family == "brain" else 0.2, 0.05, 0.5),
        mottle=sometimes(rng, 0.5, 0.1, 0.4),
        specks=sometimes(rng, 0.5, 10, 400),
        speck_level=log_uniform(rng, 0.7, 4),
        puncta=sometimes(rng, 0.6, 1, 15),
        punctum_level=log_uniform(rng, 4, 30),
        texture=sometimes(rng, 0.6, 0.1, 1),
        shot=log_uniform(rng, 0.01, 1.5),
        grain=sometimes(rng, 0.35, 0.4, 1.1),
        flicker=sometimes(rng, 0.4, 0.02, 0.12),
    )
    if family == "confocal":
        return replace(scope, sigma=log_uniform(rng, 0.45, 2.3))
    if family == "binary":
        return replace(
            scope,
            z_ratio=log_uniform(rng, 0.8, 2),
            sigma=log_uniform(rng, 0.45, 1.1),
            z_sigma=log_uniform(rng, 0.7, 2.5),
            glow=0,
            grain=rng.uniform(0.4, 1),
            puncta=sometimes(rng, 0.7, 0.5, 5),
        )
    if family == "brain":
        return replace(
            scope,
            z_ratio=rng.uniform(1, 5),
            sigma=log_uniform(rng, 0.45, 1.4),
            z_sigma=log_uniform(rng, 0.3, 1.3),
            underglow=sometimes(rng, 0.5, 0.04, 0.35) * float(rng.choice([-1, 1])),
            spines=sometimes(rng, 0.5, 4, 35),
            shot=log_uniform(rng, 0.01, 0.3),
        )
    return replace(
        scope,
        z_ratio=log_uniform(rng, 0.8, 2.5),
        z_sigma=log_uniform(rng, 1.2, 5.5),
        mottle=sometimes(rng, 0.8, 0.12, 0.45),
        hollow=sometimes(rng, 0.4, 0.3, 0.8),
        specks=sometimes(rng, 0.85, 40, 1200),
        speck_level=log_uniform(rng, 0.5, 5),
        puncta=sometimes(rng, 0.8, 2, 50),
        punctum_level=log_uniform(rng, 3, 25),
        texture=sometimes(rng, 0.85, 0.15, 2),
        membranes=sometimes(rng, 0.25, 0.7, 4),
        shot=log_uniform(rng, 0.01, 0.4),
        flicker=sometimes(rng, 0.7, 0.03, 0.2),
        jitter=sometimes(rng, 0.25, 0.05, 0.5),
    )
