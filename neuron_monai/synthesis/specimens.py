"""Any specimen: somas, trunks, dense arbors, bundles and passing axons, each drawn by itself."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neuron_monai.morphology import Tree
from neuron_monai.synthesis.arbors import STEP, Arbor, Habit
from neuron_monai.synthesis.draws import Rng, direction, log_uniform, sometimes, wave
from neuron_monai.synthesis.territories import fill_territory


def any_specimen(
    rng: Rng,
    shape: tuple[int, ...],
    z_ratio: float,
    level: float,
    dimmest: float,
    most: float,
    theme: str = "",
) -> tuple[Tree, np.ndarray]:
    """Random neurons in voxels, and each node's brightness: about `level`, `dimmest` at least.

    One with more than `most` voxels of cable in view is drawn again, a few times.
    The `theme` "somas" adds a soma, and "crossings" gives only fibres that fork and cross.
    """
    for _ in range(4):
        tree, brightness = _draw(rng, shape, z_ratio, level, dimmest, theme)
        seen = ((tree.xyz >= 0) & (tree.xyz < shape[::-1])).all(1)
        if tree.edge_lengths[seen].sum() <= most:
            break
    return tree, brightness


def _draw(
    rng: Rng, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float, theme: str
) -> tuple[Tree, np.ndarray]:
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    arbor = Arbor(rng, _habit(rng, dimmest, size))

    def shine() -> float:
        return max(level * log_uniform(rng, 0.4, 1.2), dimmest)

    if theme == "crossings":
        _junctions(rng, arbor, size, shine)
        return arbor.finish(z_ratio)
    for _ in range((theme == "somas") + rng.choice(3, p=(0.7, 0.26, 0.04))):
        _cell(rng, arbor, size, shine(), 11 if theme and rng.random() < 0.4 else 29)
    for _ in range(rng.choice(4, p=(0.36, 0.42, 0.16, 0.06))):
        _trunk(
            rng,
            arbor,
            size,
            log_uniform(rng, 0.6, 4.5) * (1.7 if rng.random() < 0.12 else 1),
            shine(),
        )
    for _ in range(rng.choice(3, p=(0.66, 0.29, 0.05))):
        _territory(rng, arbor, size, shine())
    if rng.random() < 0.22:
        _axons(rng, arbor, size, level, log_uniform(rng, 2, 30) * np.prod(shape) ** (2 / 3) / 2200)
    return arbor.finish(z_ratio)


def neuropil(
    rng: Rng, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    """As `any_specimen`: thin axons all through the view, and the arbors in which they end."""
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    arbor = Arbor(rng, _habit(rng, dimmest, size))
    _axons(rng, arbor, size, level, log_uniform(rng, 15, 60) * np.prod(shape) ** (2 / 3) / 2200)
    arbor.habit = replace(arbor.habit, wander=log_uniform(rng, 0.2, 0.5))
    for _ in range(rng.integers(4)):
        _territory(rng, arbor, size, dimmest * log_uniform(rng, 1.2, 3), thickest=1.1)
    return arbor.finish(z_ratio)


def varicose(
    rng: Rng, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    """As `any_specimen`: a thick terminal axon with large swellings and short filopodia."""
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    habit = Habit(
        wander=log_uniform(rng, 0.12, 0.45),
        branching=log_uniform(rng, 1.5, 12),
        twig=(7, rng.uniform(14, 35)),
        beading=rng.uniform(0.1, 0.35),
        boutons=sometimes(rng, 0.7, 0.5, 3),
        dimmest=dimmest,
        flatness=rng.uniform(0.35, 0.9),
        roughness=rng.uniform(0.15, 0.3),
        varicosities=rng.uniform(0.7, 3.5),
    )
    arbor = Arbor(rng, habit)
    for _ in range(rng.choice((1, 2), p=(0.75, 0.25))):
        place, heading = size * rng.uniform(0.25, 0.75, 3), direction(rng, habit.flatness)
        radius, reach = log_uniform(rng, 1.6, 4.8), 0.75 * float(size[:2].max())
        root = arbor.node(place, radius, level)
        arbor.fibre(root, place, heading, reach, radius, level)
        arbor.fibre(root, place, -heading, reach * min(rng.uniform(0.1, 2), 1), radius, level)
    return arbor.finish(z_ratio)


def dendrite(
    rng: Rng, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    """As `any_specimen`: a bright trunk with many thin, beaded twigs, which branch again."""
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    habit = Habit(
        wander=log_uniform(rng, 0.12, 0.4),
        branching=log_uniform(rng, 4, 13),
        twig=(10, rng.uniform(25, 55)),
        beading=rng.uniform(0.3, 0.7),
        boutons=log_uniform(rng, 1, 4),
        gaps=log_uniform(rng, 1, 5),
        dimmest=dimmest,
        flatness=rng.uniform(0.6, 1),
    )
    arbor = Arbor(rng, habit)
    middle = size * rng.uniform(0.3, 0.7, 3)
    _trunk(rng, arbor, size, log_uniform(rng, 1, 3), level, alone=True, through=middle)
    return arbor.finish(z_ratio)


def large_cells(
    rng: Rng, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    """As `any_specimen`: one or two somas that fill much of the view, and their stems."""
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    arbor = Arbor(rng, _habit(rng, dimmest, size, axons=True))
    for _ in range(rng.choice((1, 2), p=(0.6, 0.4))):
        _cell(rng, arbor, size, level * log_uniform(rng, 0.3, 1.2), 32, smallest=11)
    return arbor.finish(z_ratio)


def tapered_cell(
    rng: Rng, shape: tuple[int, ...], z_ratio: float, level: float, dimmest: float
) -> tuple[Tree, np.ndarray]:
    """As `any_specimen`: a soma that is drawn out into its stems, as a pyramidal cell's is."""
    size = np.array(shape[::-1]) * (1, 1, z_ratio)
    arbor = Arbor(rng, _habit(rng, dimmest, size, axons=True))
    place, radius = size * rng.uniform(0.25, 0.75, 3), log_uniform(rng, 5.5, 16)
    glow, reach = max(level, 2.5 * dimmest) * log_uniform(rng, 1, 8), 0.9 * float(size[:2].max())
    root, horns = arbor.soma(place, radius, glow), rng.integers(2, 4)
    for stem in range(horns + int(sometimes(rng, 0.5, 1, 8))):
        heading, thickness = direction(rng, 0.3), log_uniform(rng, 0.7, min(radius / 2.6, 4.5))
        shine = max(glow * log_uniform(rng, 0.05, 0.6), dimmest)
        start, parent = place, root
        if stem < horns:
            start = place + heading * radius * rng.uniform(0.8, 3.2 if radius > 9 else 1.6)
            parent = arbor.spindle(root, place, start - place, max(thickness, 0.3 * radius), glow)
        if stem != 1 or rng.random() < 0.5:
            arbor.fibre(parent, start, heading, reach, thickness, shine, bare=radius + 3)
    return arbor.finish(z_ratio)


def _junctions(rng: Rng, arbor: Arbor, size: np.ndarray, shine: Callable[[], float]) -> None:
    """Long fibres, each of which branches off an earlier one, runs through it or ends on it."""
    if plain := rng.random() < 0.6:
        arbor.habit = _habit(rng, arbor.habit.dimmest, size, axons=True)
    middle = size * rng.uniform(0.35, 0.65, 3)
    _trunk(rng, arbor, size, log_uniform(rng, 0.7, 3), shine(), alone=True, through=middle)
    for _ in range(rng.integers(2, 10 if plain else 5)):
        rows, xyz, radii, values = arbor.cable()
        inside = np.flatnonzero((np.abs(xyz / size - 0.5) < 0.35).all(1))
        k = rng.choice(inside) if len(inside) else 0
        if (luck := rng.random()) < 0.6:
            heading, length = direction(rng, arbor.habit.flatness), size[0] * rng.uniform(0.4, 0.9)
            radius, level = np.array([radii[k], values[k]]) * rng.uniform(0.6, 1.1, 2)
            radius, parent, place = float(np.clip(radius, 0.7, 3)), rows[k], xyz[k]
            if luck < 0.15:
                # A dimmer neuron's fibre, which only ends here.
                level, place = level * rng.uniform(0.15, 0.5), place + 2 * heading
                parent = arbor.node(place, radius, max(level, arbor.habit.dimmest))
            arbor.fibre(parent, place, heading, length, radius, max(level, arbor.habit.dimmest))
        else:
            place = xyz[k] + rng.normal(size=3)
            _trunk(rng, arbor, size, log_uniform(rng, 0.7, 3), shine(), alone=True, through=place)


def _axons(rng: Rng, arbor: Arbor, size: np.ndarray, level: float, count: float) -> None:
    dimmest, radius = arbor.habit.dimmest, log_uniform(rng, 0.5, 1.4)
    arbor.habit = _habit(rng, dimmest, size, axons=True)
    for _ in range(int(count)):
        # Most axons of a field are dim.
        brightness = dimmest * (1.5 * level / dimmest) ** rng.random() ** 1.6
        _trunk(rng, arbor, size, radius * log_uniform(rng, 0.8, 1.3), brightness, alone=True)


def _habit(rng: Rng, dimmest: float, size: np.ndarray, axons: bool = False) -> Habit:
    return Habit(
        wander=log_uniform(rng, 0.04, 0.3 if axons else 0.45),
        branching=sometimes(rng, 0.5, 0.2, 1) if axons else sometimes(rng, 0.8, 0.8, 16),
        twig=(20, 80) if axons else (6, log_uniform(rng, 14, 80)),
        beading=rng.uniform(0.03, 0.55),
        boutons=sometimes(rng, 0.4 if axons else 0.7, 0.4, 2 if axons else 6),
        gaps=sometimes(rng, 0.45, 0.3, 2.5),
        dimmest=dimmest,
        flatness=rng.uniform(0.3, 1) * min(1.0, 1.5 * size[2] / size[0]) ** 0.5,
        roughness=rng.uniform(0.03, 0.33),
    )


def _cell(
    rng: Rng, arbor: Arbor, size: np.ndarray, level: float, largest: float, smallest: float = 5.5
) -> None:
    """A round, lobed, pear-shaped or long soma, and its stems."""
    place, radius = size * rng.uniform(0.1, 0.9, 3), log_uniform(rng, smallest, largest)
    # A dimmer body could not be told from the tissue's own cells.
    level = max(level, 2.5 * arbor.habit.dimmest)
    glow = level * 30 ** rng.random() ** 1.8 if rng.random() < 0.75 else level
    root = arbor.soma(place, radius, glow, lobes=int(rng.integers(4)) * (rng.random() < 0.5))
    heading, reach = direction(rng, 0.5 * arbor.habit.flatness), 0.9 * float(size[:2].max())
    poles = int(rng.integers(3))
    for stem in range(max(int(log_uniform(rng, 1, 8)), poles)):
        thickness = log_uniform(rng, 0.7, min(radius / 2.6, 4.5))
        shine = level if glow == level else glow * log_uniform(rng, 0.03, 0.8)
        start, parent, bare = place, root, radius
        if stem < poles:
            heading = -heading
            length = min(radius * rng.uniform(0.8, 2.6), 50)
            bare = max(radius * rng.uniform(0.15, 0.6), thickness)
            parent = arbor.spindle(root, place, heading * length, bare, glow)
            start = place + heading * length
        else:
            heading = direction(rng, arbor.habit.flatness)
        shine = max(shine, arbor.habit.dimmest)
        arbor.fibre(parent, start, heading, reach + bare, thickness, shine, bare=bare + 3)


def _trunk(
    rng: Rng,
    arbor: Arbor,
    size: np.ndarray,
    radius: float,
    level: float,
    alone: bool = False,
    through: np.ndarray | None = None,
) -> None:
    """A fibre through the view; unless it is `alone`, perhaps with spines or a companion."""
    place = size * rng.uniform(0.1 * (not alone), 1 - 0.1 * (not alone), 3)
    place = place if through is None else through
    heading, reach = direction(rng, arbor.habit.flatness), 0.75 * float(size[:2].max())
    root = arbor.node(place, radius, level)
    for sign in (1, -1):
        length = reach * (rng.uniform(0.1, 0.6) if sign < 0 and rng.random() < 0.2 else 1)
        arbor.fibre(root, place, sign * heading, length, radius, level)
    if alone:
        return
    rows, xyz, radii, values = arbor.cable(root)
    if rng.random() < 0.18:
        way = xyz[1 : 1 + max(int(reach / STEP), 3)]
        other = min(radius, 2.5) * rng.uniform(0.5, 1)
        side = np.cross(heading, direction(rng))
        apart = (radius + other + rng.uniform(1, 3.5)) * np.exp(0.25 * wave(rng, len(way), 14))
        way = way + side / np.linalg.norm(side) * apart[:, None]
        shine = max(level * log_uniform(rng, 0.4, 1.2), arbor.habit.dimmest)
        first = arbor.node(way[0], other, shine)
        arbor.course(first, way[1:], other, shine)
        arbor.fibre(first, way[0], direction(rng, 0.5) * 0.4 - heading, reach, other, shine)
    if rng.random() < 0.12:
        for k in rng.integers(len(rows), size=int(min(len(rows), 400) * rng.uniform(0.05, 0.25))):
            steps = np.arange(1, int((radii[k] + rng.uniform(5, 11)) / STEP) + 1)[:, None]
            neck = xyz[k] + STEP * steps * direction(rng)
            arbor.spine(rows[k], neck, rng.uniform(1, 2.2), values[k] * rng.uniform(0.3, 1))


def _territory(
    rng: Rng, arbor: Arbor, size: np.ndarray, level: float, thickest: float = 3.2
) -> None:
    """A dense arbor in part of the view, and the fibre that feeds it."""
    extent = np.minimum(size[0] * rng.uniform(0.25, 0.6, 3), 0.6 * size)
    centre = size * rng.uniform(0.3, 0.7, 3)
    count = int(np.clip(4 * extent.prod() / log_uniform(rng, 8, 22) ** 3, 6, 260))
    targets = rng.normal(size=(count, 3))
    targets *= (rng.random(count) ** (1 / 3) / np.linalg.norm(targets, axis=1))[:, None]
    outward = direction(rng, 0.3)
    points = centre + np.vstack([outward, targets]) * extent
    radius = log_uniform(rng, 0.9, thickest)
    root = arbor.node(points[0], radius, level)
    fill_territory(rng, arbor, root, points, radius, level)
    arbor.fibre(root, points[0], outward, 0.5 * float(size[0]), radius, level, order=1)
