"""A scene: neurons and tissue under one microscope, before the camera has seen them."""

from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.morphology import Tree
from neuron_monai.synthesis import specimens, tissue
from neuron_monai.synthesis.draws import Rng, log_uniform, sometimes
from neuron_monai.synthesis.instruments import any_microscope, suited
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
    "dim_tufts": "the same, with so few photons that only its shape tells it from tissue",
    "fragments": "a dendrite under a threshold that breaks its twigs into dots",
    "varicosities": "an axon with large swellings",
    "neuropil": "thin axons that fill the view",
    "organs": "the tissue's own cells",
}
_SPECIMENS = {
    "neuropil": specimens.neuropil,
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
    scope, crowded = any_microscope(rng), rng.random() < 0.1 * crowding
    theme = theme or ("neuropil" if crowded else "")
    scope = suited(rng, scope, theme)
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
    family, level, dimmest = _brightness(rng, scope, theme, dimmest)
    if scope.absorption:
        scope = replace(scope, absorption=scope.absorption * level)
    if theme in _SPECIMENS:
        tree, brightness = _SPECIMENS[theme](rng, shape, scope.z_ratio, level, dimmest)
    elif theme == "organs" and rng.random() < 0.5:
        tree, brightness = Tree.empty(), np.zeros(0)
    elif theme in ("widefield_tufts", "dim_tufts") and rng.random() < 0.5:
        scope = replace(scope, ruffles=rng.uniform(0.35, 0.9), lumps=log_uniform(rng, 10, 60))
        tree, brightness = specimens.varicose(rng, shape, scope.z_ratio, level, dimmest)
    elif theme in ("tufts", "widefield_tufts", "dim_tufts"):
        scope = replace(scope, mottle=rng.uniform(0.2, 0.55), lumps=sometimes(rng, 0.85, 10, 70))
        tree, brightness = draw_specimen(rng, "tufted", shape, scope.z_ratio, level, dimmest)
    else:
        # The finer the optics, the more cable can be told apart.
        most = crowding * np.prod(shape) / (45 + 2.5 * voxels + 120 * scope.defocus)
        tree, brightness = specimens.any_specimen(
            rng, shape, scope.z_ratio, level, dimmest, most, theme
        )
    if rng.random() < 0.15 and theme != "neuropil":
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


def _brightness(
    rng: Rng, scope: Microscope, theme: str, dimmest: float
) -> tuple[str, float, float]:
    """A scene's `family`, `level` and `dimmest`, given the dimmest that its microscope can show."""
    level = dimmest * 1.3 * (4 if scope.counting else 250) ** rng.random() ** 1.7
    if theme in ("varicosities", "widefield_tufts"):
        level = dimmest * log_uniform(rng, 1.8, 12)
    elif theme == "dim_tufts":
        level = dimmest * log_uniform(rng, 1, 2.6)
    elif theme in ("large_somas", "tapered_somas") and not scope.counting:
        level = max(level, dimmest * log_uniform(rng, 1.3, 100))
    family = "confocal" if rng.random() < 0.4 else "noisy"
    if rng.random() < 0.06 and not (scope.defocus or scope.haze):
        family = "binary"
    if theme == "fragments":
        family, dimmest = "binary", max(2 * dimmest, 6.0)
        level = dimmest * rng.uniform(2, 4)
    elif theme in ("widefield_tufts", "dim_tufts"):
        family, dimmest = "noisy", max(dimmest, 0.3 * level)
    elif family == "binary":
        dimmest = max(2.2 * dimmest, 5.0)
        level = dimmest * rng.uniform(1.3, 2.2)
    elif rng.random() < 0.65:
        dimmest = max(dimmest, level * rng.uniform(0.08, 0.3))
    else:
        family = "brain"
    # Under the haze of brighter fibres, a very dim one is lost.
    return family, level, float(max(dimmest, level * (0.2 if scope.defocus else 1 / 30)))
