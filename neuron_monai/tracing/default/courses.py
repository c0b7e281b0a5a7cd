"""The evidence along a fibre, averaged over three lengths of path, and what is usual in a stack."""

from typing import NamedTuple

import numpy as np

from neuron_monai.tracing.default.graph import Graph

#: The lengths of path, in voxels, over which evidence is averaged.
REACHES = (3.0, 10.0, 40.0)
TRAITS = ("strength", "fibre", "contrast", "prominence", "width")
#: Beyond this many nodes, the size of a tree says more of the stack's size than of the neuron.
LARGE = 150
#: Sure fibres are brought to this strength; but the best of a stack's clutter is not.
SURE, LEAST_SURE = 0.85, 0.55
# Clutter that holds only this share of the cells counts half: it may be a few dim fibres.
_CELL, _FEW = 16, 0.12
_PAIRS = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]).T


class Usual(NamedTuple):
    """What is usual in a stack.

    That is its sure fibres' `contrast` and `strength`; and the contrast of its `clutter`.
    """

    contrast: float
    strength: float
    clutter: float
    thresholded: bool

    @property
    def gain(self) -> float:
        """What brings the strengths to one scale, however sure a model is of this kind of stack."""
        return SURE / max(self.strength, LEAST_SURE)

    @classmethod
    def of(cls, graph: Graph, thresholded: bool) -> "Usual":
        """Measured on a skeleton. Long, strong and bright cable counts most."""
        nodes = graph.nodes
        if not len(nodes):
            return cls(0.0, 0.0, 0.0, thresholded)
        mass, mean = graph.rooted.along(nodes["strength"][:, None], 20.0)
        sure = mean[:, 0] * mass**0.25, nodes["contrast"]
        contrast, strength = (sure_fibres(nodes[name], *sure) for name in ("contrast", "strength"))
        # Under a threshold, clutter is as bright as fibres.
        clutter = 0.0 if thresholded else _clutter(nodes, 0.75 * strength)
        return cls(contrast, strength, clutter, thresholded)


class Course(NamedTuple):
    """The cable within some reach of each of N nodes, along its tree.

    Attributes:
        mass: its length over the reach: 1 at a tip of a long fibre, 2 in its middle.
        traits: (N, 5) its mean of each of `TRAITS`.
        heading: (N, 3) from its centre to the node, over the reach: at a tip, the way on.
        shape: (N, 6) its covariance xx, yy, zz, xy, xz, yz, with a trace of 1.
        extent: the root of that trace before scaling, over the reach.
    """

    mass: np.ndarray
    traits: np.ndarray
    heading: np.ndarray
    shape: np.ndarray
    extent: np.ndarray

    @property
    def way(self) -> np.ndarray:
        """The heading as a unit vector; shorter in the middle of a fibre, where there is none."""
        return self.heading / np.maximum(np.linalg.norm(self.heading, axis=1, keepdims=True), 0.15)

    def likeness(self, shape: np.ndarray) -> np.ndarray:
        """The product with other shapes: the squared cosine between two straight fibres."""
        return (self.shape * shape) @ np.array([1, 1, 1, 2, 2, 2], np.float32)

    def columns(self, usual: Usual) -> list[np.ndarray]:
        """As features, which are the same however the stack is mirrored or transposed."""
        return [
            np.log(self.mass),
            self.traits - np.array([0, 0, usual.contrast, usual.contrast, 0], np.float32),
            np.linalg.norm(self.heading, axis=1),
            self.likeness(self.shape),
            self.shape[:, 2],
            self.extent,
        ]


class Ends(NamedTuple):
    """Stretches of cable, each from a `node` away from its neighbour `behind`; -1 is none."""

    node: np.ndarray
    behind: np.ndarray

    @classmethod
    def whole(cls, node: np.ndarray) -> "Ends":
        """All the cable around each node."""
        return cls(node, np.full(len(node), -1))

    def take(self, rows: np.ndarray) -> "Ends":
        """Some of them."""
        return Ends(self.node[rows], self.behind[rows])


class Courses:
    """The `Course` of any stretch of a graph, at each of `REACHES`."""

    def __init__(self, graph: Graph) -> None:
        self.graph, xyz = graph, graph.points
        values = np.column_stack([*(graph.nodes[name] for name in TRAITS), xyz, shape_of(xyz)])
        self._sums = [graph.rooted.sums(values, reach) for reach in REACHES]

    def at(self, node: np.ndarray, behind: np.ndarray) -> list[Course]:
        """The courses of `Ends`."""
        courses, xyz = [], self.graph.points[node]
        for reach, sums in zip(REACHES, self._sums, strict=True):
            rows = sums.beyond(node, behind)
            mean = rows[:, 1:] / rows[:, :1]
            traits, centre, squares = np.split(mean, [len(TRAITS), len(TRAITS) + 3], axis=1)
            shape = squares - shape_of(centre)
            trace = np.maximum(shape[:, :3].sum(1), 0.01)
            heading, extent = (xyz - centre) / reach, trace**0.5 / reach
            parts = rows[:, 0] / reach, traits, heading, shape / trace[:, None], extent
            courses.append(Course(*(part.astype(np.float32) for part in parts)))
        return courses

    def of_two(self, first: Ends, second: Ends, arrival: np.ndarray, usual: Usual) -> list:
        """Features of two stretches, and of how well they continue each other.

        Args:
            arrival: where the second is met, in units of length.
        """
        nodes, points = self.graph.nodes, self.graph.points
        span, way = arrival - points[first.node], points[second.node] - points[first.node]
        way /= np.maximum(np.linalg.norm(way, axis=1, keepdims=True), 1e-6)
        line = shape_of(way)
        columns: list = [
            usual.thresholded,
            np.log1p(np.linalg.norm(span, axis=1)),
            np.abs(way[:, 2]),
        ]
        for a, b in zip(self.at(*first), self.at(*second), strict=True):
            ahead, back = a.way, b.way
            columns += [*a.columns(usual), *b.columns(usual), np.abs(a.traits - b.traits)[:, 2:]]
            columns += [(ahead * way).sum(1), (back * way).sum(1), (ahead * back).sum(1)]
            columns += [a.likeness(line), b.likeness(line), a.likeness(b.shape)]
            columns += [np.log1p(np.linalg.norm(np.cross(w, span), axis=1)) for w in (ahead, back)]
        wholes = self.wholes(usual, first, second)
        columns += [np.abs(wholes[0] - wholes[1])[:, 3], np.minimum(*wholes)[:, 0]]
        for ends, whole in zip((first, second), wholes, strict=True):
            here = nodes[ends.node]
            columns += [whole, here["soma"], here["bridge"], here["strength"], here["width"]]
            columns += [
                here["contrast"] - usual.contrast,
                np.minimum(self.graph.degree[ends.node], 4),
            ]
        return columns

    def wholes(self, usual: Usual, *sides: Ends) -> list[np.ndarray]:
        """Features of all the cable that each stretch leads to."""
        nodes, found = self.graph.nodes, []
        values = np.column_stack(
            [nodes["soma"], nodes["fibre"], nodes["contrast"] - usual.contrast]
        )
        sums = self.graph.rooted.sums(values, np.inf)
        for ends in sides:
            rows = sums.beyond(*ends)
            size = np.log(np.minimum(rows[:, 0], LARGE))
            found.append(np.column_stack([size, rows[:, 1], rows[:, 2:] / rows[:, :1]]))
        return found


def shape_of(directions: np.ndarray) -> np.ndarray:
    """`Course.shape` of straight fibres along (N, 3) unit vectors."""
    return directions[:, _PAIRS[0]] * directions[:, _PAIRS[1]]


def table(columns: list, rows: int) -> np.ndarray:
    """(rows, F) float32 of columns, blocks of columns, and numbers that hold for every row."""
    blocks = [np.full((1, rows), c) if np.ndim(c) == 0 else np.atleast_2d(c.T) for c in columns]
    return np.concatenate(blocks, dtype=np.float32, casting="unsafe").T


def _clutter(nodes: np.ndarray, doubtful: float) -> float:
    """The mean peak contrast in the cells that hold only doubtful nodes; near 0 if they are few.

    Counting nodes would not do: in a clean stack most doubtful ones lie in the halo of fibres.
    """
    keys = (nodes["xyz"] // _CELL).astype(np.int64) @ [2**40, 2**20, 1]
    cells = np.unique(keys, return_inverse=True)[1]
    strength, contrast = np.zeros((2, cells.max() + 1), np.float32)
    np.maximum.at(strength, cells, nodes["strength"])
    np.maximum.at(contrast, cells, nodes["contrast"])
    peaks = contrast[strength < doubtful]
    return float(
        peaks.sum() / (len(peaks) + _FEW * (np.ptp(nodes["xyz"], axis=0) / _CELL + 1).prod())
    )


def sure_fibres(values: np.ndarray, strength: np.ndarray, contrast: np.ndarray) -> float:
    """What `values` are like where the cable is strong and bright: an upper weighted median."""
    if not len(values):
        return 0.0
    ranks = np.argsort(values)
    sums = np.cumsum((strength**4 * np.exp(contrast / 2))[ranks], dtype=np.float64)
    return float(values[ranks[np.searchsorted(sums, sums[-1] * 0.65)]])
