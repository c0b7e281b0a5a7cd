"""Random arbors: wandering fibres that branch, swell, bead and fade."""

from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.synthesis.draws import Rng, direction, log_uniform, wave

STEP = 1.5


@dataclass(frozen=True)
class Habit:
    """How one kind of neuron grows. Lengths are in x voxels.

    Attributes:
        wander: how sharply fibres turn, in radians a step.
        branching: side branches for each 100 voxels of trunk.
        twig: the range of their lengths.
        beading: how strongly brightness varies along a fibre, as the spread of its logarithm.
        boutons: swellings for each 100 voxels.
        gaps: dim stretches for each 100 voxels.
        dimmest: no branch is drawn dimmer than this, so that all labelled cable can be seen.
        flatness: below 1, fibres keep near the image plane.
        roughness: how strongly the radius varies, as the spread of its logarithm.
        varicosities: swellings as large as a small soma, for each 100 voxels of thick fibre.
    """

    wander: float = 0.1
    branching: float = 3.0
    twig: tuple[float, float] = (8.0, 50.0)
    beading: float = 0.25
    boutons: float = 1.0
    gaps: float = 0.3
    dimmest: float = 3.0
    flatness: float = 0.6
    roughness: float = 0.18
    varicosities: float = 0.0


class Arbor:
    """A forest under construction, in isotropic space, with a brightness at every node."""

    def __init__(self, rng: Rng, habit: Habit) -> None:
        self.rng, self.habit = rng, habit
        self._parts: list[tuple[np.ndarray, ...]] = []
        self._count = 0

    def finish(self, z_ratio: float) -> tuple[Tree, np.ndarray]:
        """The forest in voxels, and each node's brightness."""
        if not self._parts:
            return Tree.empty(), np.zeros(0)
        xyz, parent, radius, kind, brightness = map(np.concatenate, zip(*self._parts, strict=True))
        tree = Tree.build(xyz, parent, radius, kind)
        return replace(tree, xyz=xyz / (1, 1, z_ratio)), brightness

    def node(
        self, place: np.ndarray, radius: float, brightness: float, kind: int = DENDRITE
    ) -> int:
        """Start a tree, and return its root's row."""
        return self._add(place[None], -1, np.array([radius]), np.array([brightness]), kind)

    def soma(self, place: np.ndarray, radius: float, brightness: float, lobes: int = 0) -> int:
        """Start a tree with a cell body, which `lobes` further balls pull out of round."""
        root = self.node(place, radius, brightness, SOMA)
        for _ in range(lobes):
            centre = place + direction(self.rng) * radius * self.rng.uniform(0.3, 0.9)
            size = np.array([radius * self.rng.uniform(0.45, 0.85)])
            self._add(centre[None], root, size, np.array([brightness]), SOMA)
        return root

    def spindle(
        self, root: int, place: np.ndarray, reach: np.ndarray, radius: float, brightness: float
    ) -> int:
        """Draw a soma out along `reach` from its centre, tapering to `radius`; returns that end."""
        return self._add(
            (place + reach)[None], root, np.array([radius]), np.array([brightness]), SOMA
        )

    def course(
        self, parent: int, points: np.ndarray, radius: float, brightness: float, tip: bool = False
    ) -> int:
        """Lay a fibre from row `parent` along `points`, `STEP` apart. Returns its last row."""
        radii, values = self._profile(len(points), radius, brightness, tapers=tip)
        return self._add(points, parent, radii, values, DENDRITE) + len(points) - 1

    def cable(self, start: int = 0) -> tuple[np.ndarray, ...]:
        """The rows from `start` on that are no soma, and their places, radii and brightness."""
        xyz, _, radius, kind, brightness = map(np.concatenate, zip(*self._parts, strict=True))
        rows = start + np.flatnonzero(kind[start:] != SOMA)
        return rows, xyz[rows], radius[rows], brightness[rows]

    def spine(self, parent: int, points: np.ndarray, head: float, brightness: float) -> None:
        """A thin, dim neck along `points`, which ends in a head of that radius."""
        radii, values = np.full(len(points), 0.6), np.full(len(points), 0.5 * brightness)
        radii[-1], values[-1] = head, brightness
        self._add(points, parent, radii, np.maximum(values, self.habit.dimmest), DENDRITE)

    def __len__(self) -> int:
        return self._count

    def fibre(
        self,
        parent: int,
        start: np.ndarray,
        heading: np.ndarray,
        length: float,
        radius: float,
        brightness: float,
        *,
        order: int = 0,
        bare: float = 0.0,
    ) -> None:
        """Grow a fibre and its branches from row `parent`, with no branch in the first `bare`."""
        rng, habit = self.rng, self.habit
        count = max(int(length / STEP), 3)
        turn = habit.wander * (1 + 0.5 * order) / max(radius, 1) ** 0.5
        drift = np.cumsum(rng.normal(size=(count, 3)), 0) * 0.5 + rng.normal(size=(count, 3))
        headings = heading + turn * drift * (1, 1, habit.flatness)
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        points = start + STEP * np.cumsum(headings, 0)
        radii, values = self._profile(count, radius, brightness, tapers=order > 0)
        first = self._add(points, parent, radii, values, DENDRITE)
        if order >= 3 or length <= bare + 2 * STEP:
            return
        for _ in range(rng.poisson(habit.branching * (length - bare) / 100 * 0.6**order)):
            at = int(rng.integers(int(bare / STEP), count))
            side = np.cross(headings[at], direction(rng, 1 / habit.flatness))
            away = side / np.linalg.norm(side) + headings[at] * rng.uniform(-0.4, 1.2)
            self.fibre(
                first + at,
                points[at],
                away / np.linalg.norm(away),
                log_uniform(rng, *habit.twig) * 0.8**order + radii[at],
                max(0.5, min(radius, 3.5) * rng.uniform(0.35, 0.95)),
                max(habit.dimmest, brightness * log_uniform(rng, 0.25, 1.15)),
                order=order + 1,
            )

    def _profile(
        self, count: int, radius: float, brightness: float, tapers: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        rng, habit = self.rng, self.habit
        along = np.arange(count) * STEP
        radii = radius * np.exp(habit.roughness * wave(rng, count, 3 + 2 * radius))
        slow = np.exp(0.25 * wave(rng, count, 16))
        values = np.maximum(brightness * slow, habit.dimmest)
        values *= np.exp(habit.beading * wave(rng, count, rng.uniform(1.2, 3)))
        swellings = list(rng.uniform(0, along[-1], rng.poisson(habit.boutons * along[-1] / 100)))
        if tapers and rng.random() < min(habit.boutons / 4, 0.6):
            swellings.append(along[-1])
        elif tapers:
            radii *= np.linspace(1, rng.uniform(0.6, 1), count)
        for centre in swellings:
            growth = log_uniform(rng, 0.4, 3.2)
            bump = np.exp(-(((along - centre) / (radius + growth)) ** 2))
            radii += growth * bump
            values *= 1 + rng.uniform(0, 1.2) * bump
        if habit.varicosities and radius > (2.5 if tapers else 1.5):
            radii = np.maximum(radii, self._varicosities(along, radius))
        for centre in rng.uniform(0, along[-1], rng.poisson(habit.gaps * along[-1] / 100)):
            gap = np.abs(along - centre) < rng.uniform(1, 4)
            gap[-3:] = False
            values[gap] *= rng.uniform(0, 0.35)
            radii[gap] = np.minimum(radii[gap], 1.2)
        return np.maximum(radii, 0.5), values

    def _varicosities(self, along: np.ndarray, radius: float) -> np.ndarray:
        """Their radii along a fibre, which often ends in one."""
        rng, length = self.rng, along[-1]
        centres = rng.uniform(0, length, rng.poisson(self.habit.varicosities * length / 100))
        if length > 14 and rng.random() < 0.5:
            centres = np.r_[centres, length]
        sizes = np.minimum(radius * rng.uniform(1.5, 3.2, len(centres)), rng.uniform(7, 11))
        spans = sizes * rng.uniform(0.9, 2.2, len(centres))
        bumps = sizes * np.exp(-(((along[:, None] - centres) / spans) ** 2))
        return bumps.max(1, initial=0)

    def _add(
        self, points: np.ndarray, parent: int, radii: np.ndarray, values: np.ndarray, kind: int
    ) -> int:
        first = self._count
        parents = np.r_[parent, first + np.arange(len(points) - 1)]
        self._parts.append((points, parents, radii, np.full(len(points), kind), values))
        self._count += len(points)
        return first
