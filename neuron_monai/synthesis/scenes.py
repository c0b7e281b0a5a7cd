"""A scene: neurons and tissue under one microscope, before the camera has seen them."""

from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.morphology import Tree
from neuron_monai.synthesis import specimens, tissue
from neuron_monai.synthesis.draws import Rng, direction, log_uniform, sometimes
from neuron_monai.synthesis.microscope import Microscope
from neuron_monai.synthesis.preparations import KINDS, draw_microscope, draw_specimen

#: The kind whose properties are all drawn independently, beside the named ones of `KINDS`.
ANY = "any"
#: What a scene of that kind may be about, since it is rare by chance.
THEMES = {
    "somas": "a cell body",
    "large_somas": "cell bodies that fill the view",
    "tapered_somas": "a cell body that is drawn out into its stems",
    "crossings": "fibres that fork and cross",
    "tufts": "a lumpy terminal arbor",
    "widefield_tufts": "the same, with no pinhole",
    "fragments": "a dendrite under a threshold that breaks its twigs into dots",
    "varicosities": "an axon with large swellings",
    "neuropil": "thin axons that fill the view",
    "organs": "the tissue's own cells",
}
_SPECIMENS = {
    "varicosities": specimens.varicose,
    "large_somas": specimens.large_cells,
    "tapered_somas": specimens.tapered_cell,
    "fragments": specimens.dendrite,
}


@dataclass(frozen=True)
class Scene:
    """The noiseless ZYX `light` of the neurons in `tree`, and of the `clutter` around them.

    Attributes:
        family: "noisy", "confocal", "brain" or "binary": how such images tend to be saved.
        spread: that of the noise and the clutter together.
        level: the brightness of a trunk.
        dimmest: that of the faintest fibre that can be seen.
    """

    scope: Microscope
    tree: Tree
    light: np.ndarray
    clutter: np.ndarray
    family: str
    spread: float
    level: float
    dimmest: float


def draw_scene(
    rng: Rng,
    shape: tuple[int, ...],
    kind: str = ANY,
    faint: bool = True,
    crowding: float = 1.0,
    theme: str = "",
) -> Scene:
    """A random scene of `ANY` kind, or one of `KINDS`.

    Args:
        faint: whether fibres may be near the limit of what can be seen.
        crowding: for `ANY`, multiplies the most cable that there may be in a volume.
        theme: for `ANY`, one of `THEMES`.
    """
    if kind == ANY:
        return _any_scene(rng, shape, faint, crowding, theme)
    family, scope = KINDS[kind].family, draw_microscope(rng, kind)
    clutter, spread, unevenness = _clutter(rng, scope, shape)
    level = spread * log_uniform(rng, *KINDS[kind].level)
    # Noise averages out along a fibre, but clutter does not.
    dimmest = max(2.2 * scope.noise, 3 * unevenness)
    dimmest *= (1 if faint else 2) * (2.2 if family == "binary" else 1)
    if scope.haze:
        clutter += (veil := scope.veil(rng, shape))
        dimmest *= float(np.sqrt(1 + scope.shot * veil.mean()))
    dimmest = max(dimmest, level * {"brain": 0, "binary": 0.45}.get(family, 0.15))
    level = max(level, 1.3 * dimmest)
    tree, brightness = draw_specimen(rng, kind, shape, scope.z_ratio, level, dimmest)
    if rng.random() < 0.4:
        clutter += tissue.threads(rng, scope, shape, dimmest)
    light = scope.light(rng, tree, brightness, shape)
    return Scene(scope, tree, light, clutter, family, spread, level, dimmest)


def _clutter(
    rng: Rng, scope: Microscope, shape: tuple[int, ...]
) -> tuple[np.ndarray, float, float]:
    """The clutter about 0, its spread with the noise, and its own standard deviation."""
    clutter = scope.clutter(rng, shape)
    clutter -= np.median(clutter[::2, ::3, ::3])
    sample = clutter[::2, ::3, ::3]
    return clutter, float(np.hypot(scope.noise, np.quantile(sample, 0.84))), float(sample.std())


def _any_scene(rng: Rng, shape: tuple[int, ...], faint: bool, crowding: float, theme: str) -> Scene:
    scope, neuropil = _any_microscope(rng), rng.random() < 0.1 * crowding
    neuropil = theme == "neuropil" if theme else neuropil
    if neuropil:
        # Where fibres fill the view they are the texture, and only a fine lens parts them.
        fine = {"sigma": log_uniform(rng, 0.5, 1.1), "z_sigma": log_uniform(rng, 1, 5.5)}
        scope = replace(scope, z_ratio=log_uniform(rng, 0.8, 2), defocus=0, coma=0, **fine)  # type: ignore[arg-type]
        scope = replace(scope, specks=0.1 * scope.specks, puncta=0.2 * scope.puncta, membranes=0)
    scope = _suited(rng, scope, theme)
    # The wider the blur, the more voxels show a fibre, and the less each must stand out.
    voxels = np.pi * np.sqrt((1 + 2 * scope.sigma**2) * (0.6 + 2 * scope.z_sigma**2))
    faintest = max(4.6 * np.sqrt((1 + 4 * scope.grain**2) / voxels), 0.65)
    faintest = min(faintest, 2.4) + 5 * scope.shot / voxels
    # Tissue keeps in proportion, so that the same specimen is also seen with far fewer photons.
    glow = faintest / 2.2 * (log_uniform(rng, 1, 6) if rng.random() < 0.25 else 1)
    scope = replace(
        scope,
        speck_level=scope.speck_level * glow,
        punctum_level=scope.punctum_level * glow,
        texture=scope.texture * glow,
        membranes=scope.membranes * glow,
    )
    clutter, spread, unevenness = _clutter(rng, scope, shape)
    dimmest = max(faintest, 2.7 * unevenness) * (1 if faint else 2)
    if scope.haze:
        clutter += (veil := scope.veil(rng, shape))
        dimmest *= float(np.sqrt(1 + scope.shot * veil.mean()))
    level = dimmest * 1.3 * (4 if scope.counting else 250) ** rng.random() ** 1.7
    if theme in ("varicosities", "widefield_tufts"):
        level = dimmest * log_uniform(rng, 1.8, 12)
    elif theme in ("large_somas", "tapered_somas") and not scope.counting:
        level = max(level, dimmest * log_uniform(rng, 1.3, 100))
    family = "confocal" if rng.random() < 0.4 else "noisy"
    if rng.random() < 0.06 and not (scope.defocus or scope.haze):
        family = "binary"
    if theme == "fragments":
        family, dimmest = "binary", max(2 * dimmest, 6.0)
        level = dimmest * rng.uniform(2, 4)
    elif theme == "widefield_tufts":
        family, dimmest = "noisy", max(dimmest, 0.3 * level)
    elif family == "binary":
        dimmest = max(2.2 * dimmest, 5.0)
        level = dimmest * rng.uniform(1.3, 2.2)
    elif rng.random() < 0.65:
        dimmest = max(dimmest, level * rng.uniform(0.08, 0.3))
    else:
        family = "brain"
    # Under the haze of brighter fibres, a very dim one is lost.
    dimmest = float(max(dimmest, level * (0.2 if scope.defocus else 1 / 30)))
    if scope.absorption:
        scope = replace(scope, absorption=scope.absorption * level)
    if neuropil:
        tree, brightness = specimens.neuropil(rng, shape, scope.z_ratio, level, dimmest)
    elif theme in _SPECIMENS:
        tree, brightness = _SPECIMENS[theme](rng, shape, scope.z_ratio, level, dimmest)
    elif theme == "organs" and rng.random() < 0.5:
        tree, brightness = Tree.empty(), np.zeros(0)
    elif theme == "widefield_tufts" and rng.random() < 0.5:
        scope = replace(scope, ruffles=rng.uniform(0.35, 0.9), lumps=log_uniform(rng, 10, 60))
        tree, brightness = specimens.varicose(rng, shape, scope.z_ratio, level, dimmest)
    elif theme in ("tufts", "widefield_tufts"):
        scope = replace(scope, mottle=rng.uniform(0.2, 0.55), lumps=sometimes(rng, 0.85, 10, 70))
        tree, brightness = draw_specimen(rng, "tufted", shape, scope.z_ratio, level, dimmest)
    else:
        # The finer the optics, the more cable can be told apart.
        most = crowding * np.prod(shape) / (45 + 2.5 * voxels + 120 * scope.defocus)
        tree, brightness = specimens.any_specimen(
            rng, shape, scope.z_ratio, level, dimmest, most, theme
        )
    if rng.random() < 0.15 and not neuropil:
        clutter += tissue.threads(rng, scope, shape, min(dimmest, 3 * faintest))
    if rng.random() < 0.28 and theme != "fragments":
        clutter += tissue.blobs(rng, scope, shape, dimmest * log_uniform(rng, 0.3, 1.8))
    if rng.random() < 0.18 and theme != "fragments":
        clutter += tissue.edge(rng, scope, shape, dimmest * log_uniform(rng, 0.3, 2))
    if theme == "organs" or (theme == "varicosities" and rng.random() < 0.3):
        brightest = min(2.5 * dimmest, 0.6 * level) if len(tree) else 9 * spread
        clutter += tissue.organs(rng, scope, shape, brightest * log_uniform(rng, 0.3, 1))
    light = scope.light(rng, tree, brightness, shape)
    # Nobody sets the exposure so that the haze saturates.
    level = max(level, 3 * float(np.quantile(light[::2, ::3, ::3], 0.6)))
    if theme == "fragments":
        # The threshold is set by this, and so lies above the dimmest fibres.
        dimmest *= rng.uniform(1, 1.6)
    elif theme == "widefield_tufts":
        # Light from other slices adds up to far more than a fibre's own.
        level = max(level, float(light.max()))
        scope = replace(scope, absorption=sometimes(rng, 0.4, 0.3, 2) * level)
    return Scene(scope, tree, light, clutter, family, spread, level, dimmest)


def _suited(rng: Rng, scope: Microscope, theme: str) -> Microscope:
    """The microscope, as it tends to be set up for a theme."""
    if theme in ("large_somas", "tapered_somas"):
        # A few thick slices through a cell, perhaps by a spinning disc, which leaves a pattern.
        z_ratio = log_uniform(rng, 1, 9)
        return replace(
            scope,
            z_ratio=z_ratio,
            z_sigma=max(log_uniform(rng, 1, 7) / z_ratio, 0.3),
            defocus=sometimes(rng, 0.5, 0.15, 0.8),
            cone=log_uniform(rng, 0.5, 1.3) * z_ratio,
            pattern=sometimes(rng, 0.4, 0.03, 0.15),
            absorption=0,
            lumps=0,
        )
    if theme in ("varicosities", "organs", "widefield_tufts", "fragments"):
        scope = replace(
            scope,
            z_ratio=log_uniform(rng, 0.8, 2.2),
            sigma=log_uniform(rng, 0.6, 1.5),
            z_sigma=log_uniform(rng, 1.5, 5.5),
            cone=log_uniform(rng, 0.5, 1.5),
            streaks=sometimes(rng, 0.25, 0.15, 0.6),
            ringing=0,
        )
        if rng.random() < 0.6:
            plain = {"counting": 0, "absorption": 0, "defocus": 0, "haze": 0, "pattern": 0}
            scope = replace(scope, shot=log_uniform(rng, 0.01, 0.4), **plain)  # type: ignore[arg-type]
    if theme == "widefield_tufts":
        return replace(scope, defocus=rng.uniform(0.75, 0.99), haze=0, counting=0, shot=0.02)
    if theme == "fragments":
        fine = {"sigma": log_uniform(rng, 0.5, 1.1), "z_sigma": log_uniform(rng, 1, 3)}
        plain = {"defocus": 0, "absorption": 0, "haze": 0, "counting": 0, "spines": 0, "coma": 0}
        uneven = {"mottle": rng.uniform(0.25, 0.6), "puncta": sometimes(rng, 0.6, 0.5, 4)}
        return replace(
            scope, grain=rng.uniform(0.5, 1.1), halo=0, glow=0, **fine, **plain, **uneven
        )  # type: ignore[arg-type]
    if theme == "varicosities":
        ruffles, lumps = sometimes(rng, 0.85, 0.35, 0.9), sometimes(rng, 0.9, 10, 60)
        return replace(scope, ruffles=ruffles, lumps=lumps, hollow=0, spines=0)
    return scope


def _any_microscope(rng: Rng) -> Microscope:
    defocus = rng.uniform(0.6, 0.99) if rng.random() < 0.26 else 0.0
    # With no pinhole there is little to gain from thin slices.
    z_ratio = log_uniform(rng, 0.8, 6) * (rng.uniform(1, 2) if defocus else 1)
    counting = rng.uniform(0.3, 1) if rng.random() < 0.18 else 0.0
    return Microscope(
        z_ratio=z_ratio,
        sigma=log_uniform(rng, 0.4, 2.0),
        z_sigma=max(log_uniform(rng, 0.9, 7) / z_ratio, 0.3),
        halo=sometimes(rng, 0.6, 0.08, 0.5),
        halo_sigma=rng.uniform(2, 8),
        coma=sometimes(rng, 0.12, 0.2, 1.2),
        coma_tail=tuple(direction(rng) * rng.uniform(5, 12)),
        glow=sometimes(rng, 0.25, 0.05, 0.5),
        defocus=defocus,
        cone=log_uniform(rng, 0.5, 1.3) * z_ratio**0.7,
        ringing=sometimes(rng, 0.12, 0.3, 1.5),
        absorption=sometimes(rng, 0.1, 0.7, 6),
        mottle=sometimes(rng, 0.55, 0.1, 0.45),
        hollow=sometimes(rng, 0.1, 0.3, 0.7),
        nucleus=float(rng.choice([1, rng.uniform(0, 0.5), rng.uniform(1.3, 3)])),
        nucleus_size=rng.uniform(0.45, 0.88),
        specks=sometimes(rng, 0.5, 10, 900),
        speck_level=log_uniform(rng, 0.5, 4),
        puncta=sometimes(rng, 0.55, 1, 35),
        punctum_level=log_uniform(rng, 3, 25),
        spines=sometimes(rng, 0.15, 4, 35),
        lumps=sometimes(rng, 0.3, 5, 60),
        haze=sometimes(rng, 0.15, 3, 200) * (not counting),
        texture=sometimes(rng, 0.6, 0.1, 1.6),
        membranes=sometimes(rng, 0.1, 0.7, 4),
        shot=log_uniform(rng, 0.3, 4) if counting else log_uniform(rng, 0.003, 0.8),
        counting=counting,
        grain=sometimes(rng, 0.3, 0.4, 1.3) * (not counting),
        flicker=sometimes(rng, 0.4, 0.02, 0.15),
        jitter=sometimes(rng, 0.08, 0.05, 0.4),
        stripes=sometimes(rng, 0.12, 0.005, 0.05),
        pattern=sometimes(rng, 0.08, 0.02, 0.1),
    )
