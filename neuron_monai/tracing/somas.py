"""Cell bodies: one node each, from which the fibres that touch them leave."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neuron_monai.tracing.cable import Cable, Pieces
from neuron_monai.tracing.evidence import SOMA_STEP
from neuron_monai.tracing.skeleton import neighbours
from neuron_monai.tracing.worth import Norms, contrast_of

#: The smallest soma's radius in the plane, in voxels. Boutons stay below it.
SMALLEST = 5.5
#: A swelling is this wide, and this many times as bright as the stack's fibres.
SWELLING = 4.5
SWELLING_GLOW = 3.0
#: How far a body's glare reaches, in radii from its surface.
GLARE = 0.5
# Cable this near to a body is part of it; more for a large one, whose surface is rough.
_INSIDE = 2.0
_RIND = 0.1
_TOUCHING = 10.0
# The cosine of the most by which a stem may miss its soma's centre.
_AIM = 0.6


@dataclass(frozen=True)
class Body:
    """A soma's `voxels` (x, y, z) and its `radius` in the plane."""

    voxels: np.ndarray
    radius: float


def find_bodies(soma: np.ndarray) -> list[Body]:
    """The connected lumps of soma evidence that are large and sure enough to be cells."""
    bodies = []
    for voxels in _lumps(soma, SOMA_STEP):
        widest = np.unique(voxels["zyx"][:, 0], return_counts=True)[1].max()
        radius = SOMA_STEP * float(np.sqrt(widest / np.pi))
        if radius >= SMALLEST and np.quantile(voxels["strength"], 0.9) > 0.85:
            xyz = voxels["zyx"][:, ::-1].astype(np.float64)
            bodies.append(Body(xyz, radius))
    return bodies


def find_swellings(crest: np.ndarray, norms: Norms) -> list[Body]:
    """Wide and very bright places on the crest, the largest first: small somas, or boutons."""
    swollen = (crest["radius"] >= SWELLING) & (contrast_of(crest) >= SWELLING_GLOW * norms.contrast)
    bodies = []
    for voxels in sorted(_lumps(crest[swollen], 1), key=len, reverse=True):
        radius = float(voxels["radius"].max())
        steps = np.indices((9, 9, 9)).reshape(3, -1).T / 4 - 1
        # Stacks are coarser in z, so the ball is flattened.
        ball = steps[np.linalg.norm(steps, axis=1) <= 1] * radius * (1, 1, 0.5)
        bodies.append(Body(voxels["zyx"][:, ::-1].mean(0) + ball, radius))
    return bodies


def plant_hubs(cable: Cable, swellings: list[Body], scale: np.ndarray) -> None:
    """Give a tree that has no soma its largest swelling as one, if three or more stems leave it.

    A small soma looks like a bouton to the network, which cannot see the whole tree.
    """
    if not swellings:
        return
    nodes, pieces = np.flatnonzero(cable.live), Pieces(cable)
    finder, hubs = KDTree(cable.xyz[nodes]), []
    for body in swellings:
        near = set(nodes[finder.query_ball_point(body.voxels.mean(0), 2 * body.radius)].tolist())
        trees = {pieces.find(node) for node in near}
        stems = sum(other not in near for node in near for other in cable.links[node])
        if stems >= 3 and not any(pieces.has_soma[tree] for tree in trees):
            hubs.append(body)
            for tree in trees:
                pieces.has_soma[tree] = True
    plant_somas(cable, hubs, scale)


def plant_somas(cable: Cable, bodies: list[Body], scale: np.ndarray) -> None:
    """Replace the cable inside each body with one node, linked to the trees that touch it.

    `scale` is the length of a step in x, y and z.
    """
    if not bodies:
        return
    owner = np.repeat(np.arange(len(bodies)), [len(body.voxels) for body in bodies])
    radius = np.array([body.radius for body in bodies])
    away, nearest = KDTree(np.vstack([body.voxels for body in bodies]) * scale).query(
        cable.xyz * scale, distance_upper_bound=_TOUCHING + radius.max()
    )
    owner = owner[nearest % len(owner)]
    for node in np.flatnonzero(away <= _INSIDE + _RIND * radius[owner]).tolist():
        cable.isolate(node)
    # A stem must earn its keep beyond the body's glare, which is full of false ridges.
    cable.worth[away <= GLARE * radius[owner]] *= 0.4
    touching = np.flatnonzero(away <= _TOUCHING + GLARE * radius[owner])
    rows = [cable.add_soma(body.voxels.mean(0), body.radius) for body in bodies]
    pieces = Pieces(cable)
    for node in touching[np.argsort(away[touching], kind="stable")].tolist():
        if len(cable.links[node]) == 1:
            soma = rows[owner[node]]
            behind = cable.farthest(node, cable.links[node][0], 8)[-1]
            ranges = np.linalg.norm(cable.xyz[[node, behind]] - cable.xyz[soma], axis=1)
            if ranges[0] < ranges[1] and not pieces.join(node, soma) and away[node] <= _TOUCHING:
                _reattach(cable, node, soma)


def adopt_stems(cable: Cable, scale: np.ndarray) -> None:
    """Link each tree that has no soma to one at which a tip or an elbow of it points."""
    somas = np.flatnonzero(cable.soma & cable.live)
    if not len(somas):
        return
    (ends, heading), pieces = cable.loose_ends(scale, elbows=True), Pieces(cable)
    away, nearest = KDTree(cable.xyz[somas] * scale).query(cable.xyz[ends] * scale)
    soma = somas[nearest]
    aim = (heading * (cable.xyz[soma] - cable.xyz[ends]) * scale).sum(1) / np.maximum(away, 1e-6)
    gap = away - (1 + GLARE) * cable.radius[soma]
    chosen = np.flatnonzero((gap <= _TOUCHING) & (aim >= _AIM))
    for k in chosen[np.argsort(gap[chosen], kind="stable")].tolist():
        pieces.join(int(ends[k]), int(soma[k]))


def _lumps(voxels: np.ndarray, step: int) -> list[np.ndarray]:
    """The connected parts of `VOXEL`s that lie in raster order on a lattice of `step`."""
    if not len(voxels):
        return []
    around = neighbours(voxels["zyx"] // step)
    rows, columns = np.nonzero(around >= 0)
    links = (np.ones(len(rows), bool), (rows, around[rows, columns]))
    lump = connected_components(coo_array(links, (len(voxels),) * 2), directed=False)[1]
    return np.split(voxels[np.argsort(lump, kind="stable")], np.cumsum(np.bincount(lump))[:-1])


def _reattach(cable: Cable, tip: int, soma: int) -> None:
    """Link a tip to a soma, and cut its way to the soma that its tree has already."""
    order, parent = cable.orient(np.array([tip]))
    others = order[cable.soma[order]]
    if not len(others):
        return
    way = [int(others[0])]
    while parent[way[-1]] >= 0:
        way.append(int(parent[way[-1]]))
    # Two stems that fork right beside their soma are one stem.
    if len(way) < 20:
        return
    inner = np.array(way[1:])
    weakest = 1 + int(np.argmin(cable.worth[inner][3:-3])) + 3
    cable.cut(way[weakest], way[weakest + 1])
    cable.join(tip, soma)
