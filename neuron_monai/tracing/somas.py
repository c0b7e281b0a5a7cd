"""Cell bodies: one node each, from which the fibres that touch them leave."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neuron_monai.tracing.cable import Cable, Pieces
from neuron_monai.tracing.evidence import SOMA_STEP
from neuron_monai.tracing.skeleton import neighbours

#: The smallest soma's radius in the plane, in voxels. Boutons stay below it.
SMALLEST = 5.5
_INSIDE = 2.5
_TOUCHING = 10.0


@dataclass(frozen=True)
class Body:
    """A soma's `voxels` (x, y, z) and its `radius` in the plane."""

    voxels: np.ndarray
    radius: float


def find_bodies(soma: np.ndarray) -> list[Body]:
    """The connected lumps of soma evidence that are large and sure enough to be cells."""
    if not len(soma):
        return []
    around = neighbours(soma["zyx"] // SOMA_STEP)
    rows, columns = np.nonzero(around >= 0)
    links = coo_array((np.ones(len(rows), bool), (rows, around[rows, columns])), (len(soma),) * 2)
    lump = connected_components(links, directed=False)[1]
    bodies = []
    for voxels in np.split(
        soma[np.argsort(lump, kind="stable")], np.cumsum(np.bincount(lump))[:-1]
    ):
        widest = np.unique(voxels["zyx"][:, 0], return_counts=True)[1].max()
        radius = SOMA_STEP * float(np.sqrt(widest / np.pi))
        if radius >= SMALLEST and np.quantile(voxels["strength"], 0.9) > 0.85:
            xyz = voxels["zyx"][:, ::-1].astype(np.float64)
            bodies.append(Body(xyz, radius))
    return bodies


def plant_somas(cable: Cable, bodies: list[Body]) -> None:
    """Replace the cable inside each body with one node, linked to the trees that touch it."""
    if not bodies:
        return
    owner = np.repeat(np.arange(len(bodies)), [len(body.voxels) for body in bodies])
    away, nearest = KDTree(np.vstack([body.voxels for body in bodies])).query(
        cable.xyz, distance_upper_bound=_TOUCHING
    )
    for node in np.flatnonzero(away <= _INSIDE).tolist():
        cable.isolate(node)
    rows = [cable.add_soma(body.voxels.mean(0), body.radius) for body in bodies]
    pieces = Pieces(cable)
    for node in np.argsort(away, kind="stable")[: np.isfinite(away).sum()].tolist():
        if len(cable.links[node]) == 1:
            soma = rows[owner[nearest[node]]]
            behind = cable.farthest(node, cable.links[node][0], 8)[-1]
            ranges = np.linalg.norm(cable.xyz[[node, behind]] - cable.xyz[soma], axis=1)
            if ranges[0] < ranges[1]:
                _attach(pieces, node, soma)


def _attach(pieces: Pieces, tip: int, soma: int) -> None:
    """Link a tip to a soma. If its tree has a soma already, first cut the way to that one."""
    cable = pieces.cable
    if pieces.join(tip, soma):
        return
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
