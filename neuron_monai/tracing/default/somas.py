"""Cell bodies: one node each, from which the fibres that touch them leave."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neuron_monai.tracing.default.cable import Cable, Pieces
from neuron_monai.tracing.default.evidence import SOMA_STEP
from neuron_monai.tracing.default.skeleton import neighbours
from neuron_monai.tracing.default.worth import Norms, contrast_of

#: The smallest soma's radius in the plane, in voxels. Boutons stay below it.
SMALLEST = 5.5
#: A lump that the network doubts is a soma if it is this many times as bright as the fibres.
BODY_GLOW = 1.5
#: A swelling is this wide, and this many times as bright as the stack's fibres.
SWELLING = 4.5
SWELLING_GLOW = 3.0
#: How far a body's glare reaches, in radii from its surface.
GLARE = 0.5
#: How many times as far it reaches along z.
GLARE_DEPTH = 2.0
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


def find_bodies(soma: np.ndarray, norms: Norms) -> list[Body]:
    """The lumps of soma evidence that are large enough, and sure or bright enough, to be cells."""
    bodies = []
    for voxels in _lumps(soma, SOMA_STEP):
        sure = voxels[voxels["strength"] > 0.5]
        widest = np.unique(sure["zyx"][:, 0], return_counts=True)[1].max(initial=0)
        radius = SOMA_STEP * float(np.sqrt(widest / np.pi))
        if radius >= SMALLEST and (
            np.quantile(sure["strength"], 0.9) > 0.85
            or np.median(contrast_of(sure)) > BODY_GLOW * norms.contrast
        ):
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


def plant_hubs(cable: Cable, swellings: list[Body], scale: np.ndarray) -> dict[int, Body]:
    """Give a tree that has no soma its largest swelling as one, if three or more stems leave it.

    A small soma looks like a bouton to the network, which cannot see the whole tree.
    """
    if not swellings:
        return {}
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
    return plant_somas(cable, hubs, scale)


def plant_somas(cable: Cable, bodies: list[Body], scale: np.ndarray) -> dict[int, Body]:
    """Replace the cable inside each body with one node, linked to the trees that touch it.

    `scale` is the length of a step in x, y and z. Returns the bodies by their nodes.
    """
    if not bodies:
        return {}
    radius = np.array([body.radius for body in bodies])
    # A stem must earn its keep beyond the body's glare, which is full of false ridges.
    away, owner = _nearest_body(cable, bodies, scale / (1, 1, GLARE_DEPTH))
    cable.worth[away <= GLARE * radius[owner]] *= 0.4
    away, owner = _nearest_body(cable, bodies, scale)
    for node in np.flatnonzero(away <= _INSIDE + _RIND * radius[owner]).tolist():
        cable.isolate(node)
    rows = [cable.add_soma(body.voxels.mean(0), body.radius) for body in bodies]
    pieces, (ends, heading) = Pieces(cable), cable.loose_ends(scale, elbows=True)
    somas, away = np.array(rows)[owner[ends]], away[ends]
    stems = (away <= _TOUCHING + GLARE * cable.radius[somas]) & (
        _aim(cable, ends, heading, somas, scale) > np.where(cable.degree[ends] > 1, _AIM, 0)
    )
    for k in np.flatnonzero(stems)[np.argsort(away[stems], kind="stable")].tolist():
        if not pieces.join(int(ends[k]), int(somas[k])) and away[k] <= _TOUCHING:
            _reattach(cable, int(ends[k]), int(somas[k]))
    return dict(zip(rows, bodies, strict=True))


def adopt_stems(cable: Cable, planted: dict[int, Body], scale: np.ndarray) -> None:
    """Link a tree that has no soma to one near it, by a tip or an elbow that points there.

    A tree that forks may also join by a node in the glare. One that does not is likely passing by.
    """
    if not planted:
        return
    bodies, pieces = list(planted.values()), Pieces(cable)
    away, owner = _nearest_body(cable, bodies, scale / (1, 1, GLARE_DEPTH))
    soma = np.array(list(planted))[owner]
    gap = away - GLARE * cable.radius[soma] - cable.radius
    forked = np.bincount(pieces.of, cable.degree > 2)[pieces.of] > 0
    fit = forked & (gap <= _INSIDE) & ~cable.soma
    ends, heading = cable.loose_ends(scale, elbows=True)
    fit[ends] |= (gap[ends] <= _TOUCHING) & (_aim(cable, ends, heading, soma[ends], scale) > _AIM)
    for node in np.flatnonzero(fit)[np.argsort(gap[fit], kind="stable")].tolist():
        pieces.join(node, int(soma[node]))


def _aim(
    cable: Cable, ends: np.ndarray, heading: np.ndarray, somas: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The cosine between each end's heading and the way to its soma."""
    towards = (cable.xyz[somas] - cable.xyz[ends]) * scale
    return (heading * towards).sum(1) / np.maximum(np.linalg.norm(towards, axis=1), 1e-6)


def _nearest_body(
    cable: Cable, bodies: list[Body], scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far each node is from the nearest body (infinite if far), and which that is."""
    owners = np.repeat(np.arange(len(bodies)), [len(body.voxels) for body in bodies])
    away, nearest = KDTree(np.vstack([body.voxels for body in bodies]) * scale).query(
        cable.xyz * scale, distance_upper_bound=_TOUCHING + max(body.radius for body in bodies)
    )
    return away, owners[nearest % len(owners)]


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
