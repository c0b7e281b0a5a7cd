"""The kinds of preparation that training draws: a random microscope and habit for each."""

from dataclasses import dataclass, replace

from neuron_monai.synthesis.arbors import Habit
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
