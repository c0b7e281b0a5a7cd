"""Cell bodies: the candidates, what the scorer knows of each, and one node in place of each."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.tracing.default.courses import Usual
from neuron_monai.tracing.default.evidence import SOMA_STEP, Evidence
from neuron_monai.tracing.default.graph import NODE, Graph, log_contrast
from neuron_monai.tracing.default.skeleton import lumps

#: A candidate is at least this wide in its widest slice, as a radius in voxels.
SMALLEST = 3.5
#: Two somas this likely keep their trees apart, and one stands even if no fibre leaves it.
SURE_SOMA = 0.85
_FEATURES = 9
# Cable this near to a body's voxels is part of it.
_INSIDE = 2.5


@dataclass(frozen=True)
class Body:
    """A candidate's `VOXEL`s on the lattice of somas, and the `radius` of a ball of its volume."""

    voxels: np.ndarray
    radius: float

    @property
    def xyz(self) -> np.ndarray:
        """(N, 3) its voxels."""
        return self.voxels["zyx"][:, ::-1].astype(np.float64)


def find_bodies(evidence: Evidence, z_ratio: float) -> list[Body]:
    """The lumps of the soma map, each at half its own height, and parted where two only touch."""
    bodies = []
    for lump in lumps(evidence.soma, SOMA_STEP):
        if _widest(lump) < SMALLEST:
            continue
        for part in lumps(lump[lump["strength"] >= 0.5 * lump["strength"].max()], SOMA_STEP):
            if (disc := _widest(part)) >= SMALLEST:
                ball = SOMA_STEP * (len(part) * z_ratio * 3 / (4 * np.pi)) ** (1 / 3)
                # A body that the stack shows in one plane only is taken to be as deep as wide.
                bodies.append(Body(part, ball if np.ptp(part["zyx"][:, 0]) else disc))
    return bodies


def body_features(bodies: list[Body], graph: Graph, usual: Usual) -> np.ndarray:
    """(N, F) for the question whether each is a cell body, and no bouton, nucleus or haze."""
    rows = np.zeros((len(bodies), _FEATURES), np.float32)
    nodes, finder = graph.nodes, KDTree(graph.nodes["xyz"])
    mass = graph.rooted.along(nodes["fibre"][:, None], 20.0)[0] * nodes["fibre"] / 20
    largest = max((len(body.voxels) for body in bodies), default=1)
    for row, body in enumerate(bodies):
        voxels, xyz, disc = body.voxels, body.xyz, _widest(body.voxels)
        contrast = np.median(log_contrast(voxels["contrast"]))
        centre = xyz.mean(0)
        near = np.array(finder.query_ball_point(centre, np.abs(xyz - centre).max() * 1.8 + 12), int)
        away = KDTree(xyz).query(nodes["xyz"][near], distance_upper_bound=12)[0]
        inside, around = near[away <= _INSIDE], near[(away > 4) & (away <= 12)]
        weights = nodes["fibre"][around] + 1e-3
        width, stems = (
            nodes[name][around] @ weights / (weights.sum() + 0.01) for name in ("width", "contrast")
        )
        rows[row] = [
            np.log(disc),
            np.log(len(voxels) / largest),
            voxels["strength"].mean(),
            voxels["strength"].max(),
            contrast - usual.contrast,
            np.log1p(nodes["strength"][inside].sum() / disc),
            np.log1p(mass[around].sum()),
            np.log(disc / (width + 0.5)),
            contrast - stems,
        ]
    return rows


def plant_somas(graph: Graph, bodies: list[Body], chances: np.ndarray) -> Graph:
    """Take out the cable inside the bodies, and put a lone node for each after the others."""
    if not bodies:
        return graph
    away = KDTree(np.vstack([body.xyz for body in bodies])).query(
        graph.nodes["xyz"], distance_upper_bound=_INSIDE
    )[0]
    somas = np.zeros(len(bodies), NODE)
    for soma, body in zip(somas, bodies, strict=True):
        soma["xyz"], soma["radius"], soma["width"] = body.xyz.mean(0), body.radius, 4
        soma["contrast"] = soma["prominence"] = np.median(log_contrast(body.voxels["contrast"]))
    somas["strength"] = somas["soma"] = 1
    somas["fibre"] = chances
    return graph.take(np.isinf(away)).plus(somas, np.zeros((0, 2), np.int64), np.zeros(0))


def with_one_soma_a_tree(graph: Graph) -> Graph:
    """Of several somas in a tree, all but the likeliest were swellings of its fibres."""
    nodes = graph.nodes.copy()
    somas = np.flatnonzero(nodes["soma"])
    somas = somas[np.argsort(-nodes["fibre"][somas], kind="stable")]
    nodes["soma"] = False
    nodes["soma"][somas[np.unique(graph.rooted.top[somas], return_index=True)[1]]] = True
    return Graph(nodes, graph.edges, graph.chance, graph.scale)


def _widest(voxels: np.ndarray) -> float:
    """The radius of a disc as large as the widest slice."""
    count = np.unique(voxels["zyx"][:, 0], return_counts=True)[1].max(initial=0)
    return SOMA_STEP * float(np.sqrt(count / np.pi))
