"""The microscope: optics, the clutter of tissue, and the camera.

Brightness is contrast above the background, in units of about the camera's noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from neuron_monai.imaging.labels import THINNEST, paint_tubes
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.synthesis.draws import Rng, blur, field, log_uniform, wave

_CROP_VOXELS = 32 * 64 * 64


def _shifted(volume: np.ndarray, shift: np.ndarray) -> np.ndarray:
    for axis, step in enumerate(shift):
        volume = volume.take(np.arange(volume.shape[axis]) + step, axis, mode="clip")
    return volume


@dataclass(frozen=True)
class Microscope:
    """One instrument and one preparation. Lengths are in voxels.

    Attributes:
        z_ratio: the z step over the x step.
        sigma, z_sigma: the core of the point-spread function.
        halo, halo_sigma: the share of light in its wide skirt, and the skirt's width.
        underglow: for a block face that is cut as it is imaged, the light that comes up from
            deeper slices, in a skirt on one side only; negative for the other side.
        coma, coma_tail: the light in the one-sided tail of an aberrated lens, and its z, y, x.
        glow: the share of light that tissue scatters still wider.
        mottle: how unevenly the label fills a fibre.
        hollow: how much dimmer the inside of a thick fibre is than its membrane.
        specks, speck_level: faint puncta in 32×64×64 voxels, and their typical brightness.
        puncta, punctum_level: the same for larger, bright ones.
        spines: puncta that sit beside fibres, for each 100 nodes.
        lumps: bulges on the surface of fibres, for each 100 nodes.
        haze: the brightness of light scattered from cells that are out of view.
        texture: the strength of cloudy autofluorescence.
        membranes: the brightness of the outlines of unlabelled cells.
        noise, shot: the camera's noise, and the variance added by each unit of signal.
        grain: the blur of that noise in the plane.
        flicker: the spread of the gain between slices.
        jitter: the chance that a slice is a voxel out of register.
        stripes: the spread of the gain between the lines of a line scanner.
        defocus, cone: with no pinhole, the share of a slice's light that reaches the next one, and
            the voxels by which it widens on the way.
        ringing: the dark fringe beside bright things that deconvolution or diffraction leaves.
        nucleus, nucleus_size: the brightness of a soma's nucleus against its cytoplasm, and its
            share of the radius.
        absorption: in transmitted light, the contrast of a stain that lets nothing through.
        counting: the share of the background's variance that is whole photons. If there is one,
            a photon is `shot` bright.
        pattern: the spread of a gain that repeats every few pixels.
        ruffles: for a label in the membrane, how much dimmer and patchier thick parts are.
        streaks: the spread of a noise that lasts along a scanner's line.
    """

    z_ratio: float = 2.0
    sigma: float = 0.8
    z_sigma: float = 1.0
    halo: float = 0.1
    halo_sigma: float = 3.0
    underglow: float = 0.0
    coma: float = 0.0
    coma_tail: tuple[float, ...] = (0, 0, 0)
    glow: float = 0.0
    mottle: float = 0.0
    hollow: float = 0.0
    specks: float = 0.0
    speck_level: float = 1.0
    puncta: float = 0.0
    punctum_level: float = 8.0
    spines: float = 0.0
    lumps: float = 0.0
    haze: float = 0.0
    texture: float = 0.0
    membranes: float = 0.0
    noise: float = 1.0
    shot: float = 0.1
    grain: float = 0.0
    flicker: float = 0.0
    jitter: float = 0.0
    stripes: float = 0.0
    defocus: float = 0.0
    cone: float = 1.0
    ringing: float = 0.0
    nucleus: float = 1.0
    nucleus_size: float = 0.6
    absorption: float = 0.0
    counting: float = 0.0
    pattern: float = 0.0
    ruffles: float = 0.0
    streaks: float = 0.0

    def light(
        self, rng: Rng, tree: Tree, brightness: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The noiseless image of a forest whose nodes peak at about `brightness`."""
        canvas = np.zeros(shape, np.float32)
        if not len(tree):
            return canvas
        paint_tubes(canvas, tree, brightness * self._lost_to_blur(tree.radius), self.z_ratio)
        if self.lumps:
            self._bulge(rng, canvas, tree, brightness)
        if self.ruffles:
            self._ruffle(rng, canvas)
        if self.hollow:
            thick = tree.take(tree.radius > 2.2)
            inner = np.where(thick.type == SOMA, 0.65 * thick.radius, thick.radius - 1.4)
            core = np.zeros(shape, np.float32)
            thick = Tree.build(thick.xyz, thick.parent, inner, thick.type)
            paint_tubes(core, thick, np.full(len(thick), self.hollow), self.z_ratio)
            canvas *= 1 - core
        if self.nucleus != 1:
            cells = tree.take((tree.type == SOMA) & (tree.parent < 0))
            core = np.zeros(shape, np.float32)
            cells = replace(cells, radius=cells.radius * self.nucleus_size)
            paint_tubes(core, cells, np.ones(len(cells)), self.z_ratio)
            canvas *= 1 + (self.nucleus - 1) * core
        if self.mottle:
            scale = rng.uniform(1.5, 4)
            canvas *= np.exp(self.mottle * field(rng, shape, scale, scale))
        hosts = rng.integers(len(tree), size=rng.poisson(self.spines * len(tree) / 100))
        if len(hosts):
            away = rng.normal(size=(len(hosts), 3))
            reach = tree.radius[hosts] + rng.uniform(1, 6, len(hosts))
            away *= (reach / np.linalg.norm(away, axis=1))[:, None] / (1, 1, self.z_ratio)
            levels = np.minimum(brightness[hosts], 200) * rng.uniform(0.1, 0.7, len(hosts))
            self._dots(canvas, tree.xyz[hosts] + away, rng.uniform(0.8, 1.5, len(hosts)), levels)
        image = self.focus(canvas)
        if self.glow:
            width = 2.5 * self.halo_sigma
            image += self.glow * blur(image, width, width / self.z_ratio)
        return image

    def clutter(self, rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
        """The noiseless image of everything that is no neuron."""
        canvas = np.zeros(shape, np.float32)
        crops = np.prod(shape) / _CROP_VOXELS
        if self.specks or self.puncta:
            crowding = np.exp(rng.uniform(0, 1.5) * field(rng, shape, 16, 16).ravel())
            for count, level, largest in (
                (self.specks, self.speck_level, 1.3),
                (self.puncta, self.punctum_level, rng.uniform(1.3, 3.5)),
            ):
                count = rng.poisson(count * crops)
                spots = rng.integers(canvas.size, size=(count, 4))
                luck = crowding[spots] * rng.random(spots.shape)
                chosen = spots[np.arange(count), luck.argmax(1)]
                xyz = np.stack(np.unravel_index(chosen, shape)[::-1], 1) + rng.random((count, 3))
                radii = 0.8 + (largest - 0.8) * rng.random(count) ** 2
                self._dots(canvas, xyz, radii, level * np.exp(0.55 * rng.normal(size=count)))
        if self.membranes:
            scale = rng.uniform(7, 16)
            walls = field(rng, shape, scale, scale / self.z_ratio) * (scale / rng.uniform(1, 3))
            canvas += self.membranes * np.maximum(1 - walls * walls / 2, 0)
        canvas = self.focus(canvas)
        if self.texture:
            for low, high in ((1.5, 4), (4, 20)):
                scale = log_uniform(rng, low, high)
                cloud = field(rng, shape, scale, max(scale / self.z_ratio, 1.5 * self.z_sigma, 1))
                skew = rng.uniform(0.05, 0.7)
                canvas += self.texture * rng.uniform(0.3, 1) * np.exp(skew * cloud) / (skew + 0.3)
        return canvas

    def veil(self, rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
        """The noiseless image of the haze, which fades away from a place in or near the view."""
        steps = (self.z_ratio, 1, 1)
        offsets = [(np.arange(n) - n * rng.uniform(-0.5, 1.5)) for n in shape]
        away = np.sqrt(
            sum((a * step) ** 2 for a, step in zip(np.ix_(*offsets), steps, strict=True))
        )
        fading = (1 + (away / log_uniform(rng, 12, 50)) ** 2) ** -rng.uniform(0.8, 2)
        return (self.haze * fading / fading.max()).astype(np.float32)

    def record(self, rng: Rng, light: np.ndarray) -> np.ndarray:
        """What the camera makes of a noiseless image, before any clipping."""
        noise = rng.standard_normal(light.shape, np.float32)
        if self.grain:
            noise = blur(noise, self.grain, 0)
            noise /= noise.std()
        if self.streaks:
            rows = field(
                rng, (len(light) * light.shape[1], 1, light.shape[2]), rng.uniform(8, 40), 1
            )
            noise += self.streaks * rng.permutation(rows[:, 0]).reshape(light.shape)
        if self.absorption:
            light = -self.absorption * np.expm1(-np.maximum(light / self.absorption, -0.5))
        if self.counting:
            glow = self.counting * self.noise**2 / self.shot
            photons = rng.poisson(np.maximum(light + glow, 0) / self.shot).astype(np.float32)
            image = photons * self.shot - glow + noise * self.noise * (1 - self.counting) ** 0.5
        else:
            image = light + noise * np.sqrt(self.noise**2 + self.shot * np.maximum(light, 0))
        if self.pattern:
            period = rng.uniform(2.5, 6)
            y, x = (
                np.cos(2 * np.pi * np.arange(n) / period, dtype=np.float32) for n in light.shape[1:]
            )
            image *= 1 + self.pattern * (y[:, None] + x)
        image *= np.exp(self.flicker * rng.standard_normal((len(image), 1, 1), np.float32))
        for z in np.flatnonzero(rng.random(len(image)) < self.jitter):
            image[z] = np.roll(image[z], tuple(rng.integers(-1, 2, 2)), (0, 1))
        if self.stripes:
            axis = int(rng.integers(1, 3))
            gains = np.exp(self.stripes * wave(rng, image.shape[axis], rng.uniform(1, 4)))
            image *= gains.astype(np.float32).reshape(-1, *[1] * (2 - axis))
        return image

    def _bulge(self, rng: Rng, canvas: np.ndarray, tree: Tree, brightness: np.ndarray) -> None:
        """Add lumps that stand out of a fibre by less than their width, and so are no twigs."""
        hosts = rng.integers(len(tree), size=rng.poisson(self.lumps * len(tree) / 100))
        hosts = hosts[tree.type[hosts] != SOMA]
        girth = tree.radius[hosts]
        radii = np.maximum(girth * rng.uniform(0.4, 0.9, len(hosts)), 1)
        away = rng.normal(size=(len(hosts), 3))
        away *= (girth * rng.uniform(0.6, 1.2, len(hosts)) / np.linalg.norm(away, axis=1))[:, None]
        balls = Tree.build(tree.xyz[hosts] + away / (1, 1, self.z_ratio), 0 * hosts - 1, radii)
        levels = brightness[hosts] * self._lost_to_blur(girth) * rng.uniform(0.5, 1.5, len(hosts))
        paint_tubes(canvas, balls, levels, self.z_ratio)

    def _ruffle(self, rng: Rng, canvas: np.ndarray) -> None:
        """Dim what lies deep inside, and gather the label of thick parts into patches and folds."""
        inside = (canvas > 0).astype(np.float32)
        deep = np.clip(blur(inside, 1.4, 1.4 / self.z_ratio) * 4 - 2.9, 0, 1)
        thick = np.clip(blur(inside, 3.5, 3.5 / self.z_ratio) * 4 - 0.8, 0, 1)
        patches, folds = (field(rng, canvas.shape, s, s) for s in rng.uniform((2.5, 4), (5, 9)))
        uneven = 0.7 * patches + rng.uniform(0, 1.5) * (np.exp(-6 * folds * folds) - 0.4)
        canvas *= (1 - self.ruffles * rng.random() ** 0.5 * deep) * np.exp(
            self.ruffles * thick * uneven
        )

    def focus(self, canvas: np.ndarray) -> np.ndarray:
        """What the lens makes of a painted specimen."""
        core = blur(canvas, self.sigma, self.z_sigma)
        image = core
        if self.halo:
            depth = max(self.halo_sigma / self.z_ratio, 2.3 * self.z_sigma)
            image = (1 - self.halo) * core + self.halo * blur(core, self.halo_sigma, depth)
        if self.underglow:
            image = image + self._from_below(core)
        if self.coma:
            tail = self.coma * core
            for share in (1 / 7, 2 / 7, 4 / 7):
                shift = np.round(share * np.array(self.coma_tail)).astype(int)
                tail = (tail + 0.8 * _shifted(tail, shift)) / 1.8
            image = image + tail
        if self.defocus:
            image = image + self._out_of_focus(core)
        if self.ringing:
            fringe = blur(image, 1.2 + self.sigma, 1.5 * self.z_sigma)
            image = image + self.ringing * (image - fringe)
        return image

    def _out_of_focus(self, core: np.ndarray) -> np.ndarray:
        """The light from other slices. Each step of the way damps every spatial frequency."""
        ky, kx = (np.arange(size, dtype=np.float32) * np.pi / size for size in core.shape[1:])
        damping = self.defocus * np.exp(-self.cone * np.hypot(ky[:, None], kx))
        spectra = fft.dctn(core, axes=(1, 2))
        total = np.zeros_like(spectra)
        for order in (range(len(core)), range(len(core))[::-1]):
            carried = np.zeros_like(spectra[0])
            for z in order:
                total[z] += carried
                carried = damping * (carried + spectra[z])
        return fft.idctn(total, axes=(1, 2))

    def _from_below(self, core: np.ndarray) -> np.ndarray:
        """Each slice's light, spread wider and wider in the slices that come before it."""
        order = slice(None, None, 1 if self.underglow > 0 else -1)
        skirt = np.zeros_like(core)
        light, slices = core[order], skirt[order]
        fading = 1 - 1 / (1 + self.halo_sigma)
        for z in range(1, len(core)):
            carried = fading * slices[z - 1] + abs(self.underglow) * light[z - 1]
            slices[z] = ndimage.gaussian_filter(carried, 0.4 * self.halo_sigma, truncate=2.5)
        return skirt

    def _lost_to_blur(self, radius: np.ndarray) -> np.ndarray:
        """About how many times the blur dims the axis of a fibre of this radius."""
        across = np.maximum(radius, THINNEST)
        deep = np.maximum(radius / self.z_ratio, THINNEST)
        spread = (1 + 1.8 * (self.sigma / across) ** 2) * (1 + 1.8 * (self.z_sigma / deep) ** 2)
        return np.sqrt(spread) / (1 - self.halo)

    def _dots(
        self, canvas: np.ndarray, xyz: np.ndarray, radii: np.ndarray, levels: np.ndarray
    ) -> None:
        peak = levels * self._lost_to_blur(radii) * np.sqrt(1 + 1.8 * (self.sigma / radii) ** 2)
        paint_tubes(canvas, Tree.build(xyz, np.full(len(xyz), -1), radii), peak, self.z_ratio)
