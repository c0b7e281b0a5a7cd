"""The measures of each tree and branch, and Sholl profiles. docs/guide/measuring.md defines them.

Lengths are in micrometres if the tree's voxel size is known; each record's `units` says which.
Trees are numbered from 1 in the order of their roots.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from neuron_monai.errors import NeuronError
from neuron_monai.morphology.branches import find_branches, rooted_at_somas
from neuron_monai.morphology.scale import to_scale
from neuron_monai.morphology.tree import FIBRE_TYPES, SOMA, Tree, sum_to_root

Record = dict[str, Any]
Columns = dict[str, Any]

SHOLL_STEP = 5.0
MOST_SPHERES = 2_000_000
_TYPE_NAMES = {code: name for name, code in FIBRE_TYPES.items()}


def measure_trees(tree: Tree, sholl_step: float = SHOLL_STEP) -> list[Record]:
    """A record for each tree of a forest. A measure that a tree does not have is None."""
    return records(Morphometry(tree, sholl_step).cells())


def measure_branches(tree: Tree) -> list[Record]:
    """A record for each branch, tree by tree and parents first."""
    return records(Morphometry(tree).branches())


def sholl_analysis(tree: Tree, step: float = SHOLL_STEP) -> list[Record]:
    """A record for each tree and radius: how often it crosses that sphere about its own soma."""
    return records(Morphometry(tree, step).sholl())


def records(columns: Columns) -> list[Record]:
    """A table's rows from its columns, with None for NaN."""
    lists = [
        [None if value != value else value for value in np.asarray(column).tolist()]
        for column in columns.values()
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def check_sholl_step(step: float) -> None:
    """Refuse a step that is no length."""
    if not 0 < step < math.inf:
        raise NeuronError(f"the Sholl step is {step}; give a length above 0")


class Morphometry:
    """The three tables of one forest as columns, from the work that they share."""

    def __init__(self, forest: Tree, sholl_step: float = SHOLL_STEP) -> None:
        check_sholl_step(sholl_step)
        self._step, self._count = sholl_step, len(forest.roots)
        self._index = forest.tree_index
        self._tree = tree = rooted_at_somas(to_scale(forest))
        self._soma = soma = tree.type == SOMA
        self._cable = (tree.parent >= 0) & ~(soma & soma[tree.parent])
        self._edges = tree.edge_lengths * self._cable
        # A tree's origin is its root, and the soma nodes that are joined to it by no cable.
        top, self._path = sum_to_root(tree.parent, self._edges)
        self._origin = sum_to_root(tree.parent, self._cable)[1] == 0
        self._centre = np.column_stack([self._mean(axis, self._origin) for axis in tree.xyz.T])
        self._distance = np.linalg.norm(tree.xyz - self._centre[self._index], axis=1)
        self._has_soma = self._sum(soma[top]) > 0
        # A fibre does not swell to the radius of the soma that it leaves.
        own, other = tree.radius, tree.radius[tree.parent]
        near, far = np.where(soma, other, own), np.where(soma[tree.parent], own, other)
        self._diameter = near + far
        self._surface = np.pi * (near + far) * np.hypot(self._edges, near - far) * self._cable
        self._volume = np.pi * self._edges * (near**2 + near * far + far**2) / 3

    def cells(self) -> Columns:
        """A row for each tree."""
        tree, index, branches = self._tree, self._index, self._branches
        owner, length = branches["tree"] - 1, self._sum(self._edges)
        soma_radius = np.maximum(
            self._most(tree.radius * self._origin), self._mean(self._distance, self._origin)
        )
        absent = np.where(self._has_soma, 0, np.nan)
        kind = np.where(self._soma, tree.type[tree.parent], tree.type)
        named = {name: kind == code for name, code in FIBRE_TYPES.items() if code}
        named["other"] = ~np.any(list(named.values()), axis=0)
        counted = self._sum(None, owner)
        winding = np.isfinite(branches["tortuosity"])
        extent = [self._most(axis) + self._most(-axis) for axis in tree.xyz.T]
        profiles = self.profiles
        return {
            **self._labels(np.arange(self._count)),
            "length": length,
            "branch_points": self._sum(None, index[tree.branch_points]),
            "tips": self._sum(None, index[tree.tips]),
            "stems": self._sum(None, index[self._cable & self._origin[tree.parent]]),
            "branches": counted,
            **{f"soma_{axis}": self._centre[:, i] + absent for i, axis in enumerate("xyz")},
            "soma_radius": soma_radius + absent,
            "max_branch_order": self._most(branches["order"], owner).clip(0).astype(int),
            "strahler_number": self._most(branches["strahler_order"], owner).clip(0).astype(int),
            "longest_path": self._most(self._path),
            "mean_branch_length": _ratio(length, counted),
            "tortuosity": _ratio(
                self._sum(branches["tortuosity"][winding], owner[winding]),
                self._sum(None, owner[winding]),
            ),
            "mean_diameter": self._mean(self._diameter, self._edges),
            "surface": self._sum(self._surface),
            "volume": self._sum(self._volume),
            **{f"extent_{axis}": side for axis, side in zip("xyz", extent, strict=True)},
            **self._hulls(),
            **{f"length_{name}": self._sum(self._edges * mask) for name, mask in named.items()},
            "sholl_peak": [int(profile.max(initial=0)) for profile in profiles],
            "sholl_peak_radius": [
                self._radii(profile.argmax()) if profile.any() else np.nan for profile in profiles
            ],
        }

    def branches(self) -> Columns:
        """A row for each branch."""
        return self._branches

    def sholl(self) -> Columns:
        """A row for each tree and radius."""
        sizes = np.array([len(profile) for profile in self.profiles], int)
        owner = np.repeat(np.arange(self._count), sizes)
        return {
            **self._labels(owner),
            "radius": self._radii(np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]),
            "crossings": np.concatenate([np.empty(0, int), *self.profiles]),
        }

    @cached_property
    def profiles(self) -> list[np.ndarray]:
        """Each tree's crossings at one step, two steps and so on, to the first sphere beyond it."""
        # The allowance keeps a node that lies on a sphere there, whatever the rounding.
        shell = np.floor(self._distance / self._step + 1e-9)
        sizes = self._most(shell) + 1
        if sizes.sum() > MOST_SPHERES:
            raise NeuronError(
                f"a node lies {self._distance.max():.3g} from its root, which takes over "
                f"{MOST_SPHERES:,} Sholl spheres; correct it, or raise measure's --sholl-step"
            )
        bounds = np.append(0, np.cumsum(sizes)).astype(np.int64)
        slot = bounds[self._index] + shell.astype(np.int64)
        ends = np.stack([slot, slot[self._tree.parent]])[:, self._cable]
        inner, outer = (np.bincount(end, minlength=bounds[-1]) for end in np.sort(ends, axis=0))
        crossings = np.cumsum(inner - outer)
        return [crossings[start:stop] for start, stop in pairwise(bounds.tolist())]

    @cached_property
    def _branches(self) -> Columns:
        tree, found = self._tree, find_branches(self._tree)
        real = self._cable[found.end]
        order, highest, ties = real.astype(int).tolist(), [0] * len(real), [0] * len(real)
        parents = found.parent.tolist()
        for branch, parent in enumerate(parents):
            if parent >= 0:
                order[branch] += order[parent]
        strahler = [1] * len(real)
        for branch, parent in reversed(list(enumerate(parents))):
            own = strahler[branch] = max(highest[branch] + (ties[branch] > 1), 1)
            if parent >= 0 and own >= highest[parent]:
                ties[parent] = ties[parent] + 1 if own == highest[parent] else 1
                highest[parent] = own

        rows = np.flatnonzero(real)
        rows = rows[np.argsort(self._index[found.end[rows]], kind="stable")]
        start, end, length = found.start[rows], found.end[rows], found.length[rows]
        owner = self._index[end]
        number = np.zeros(len(real) + 1, int)
        number[rows] = np.arange(len(rows)) - np.searchsorted(owner, owner) + 1
        chord = np.linalg.norm(tree.xyz[end] - tree.xyz[start], axis=1)

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(found.of_node + 1, values, len(real) + 1)[rows + 1]

        return {
            **self._labels(owner),
            "branch": number[rows],
            "parent_branch": number[found.parent[rows]],
            "type": [_TYPE_NAMES.get(code, str(code)) for code in tree.type[end].tolist()],
            "order": np.array(order, int)[rows],
            "strahler_order": np.array(strahler, int)[rows],
            "terminal": (tree.child_counts[end] == 0) & ~self._soma[end],
            "length": length,
            "tortuosity": _ratio(length, chord),
            "mean_diameter": _ratio(total(self._diameter * self._edges), length),
            "surface": total(self._surface),
            "volume": total(self._volume),
            "path_distance": self._path[end],
            **{f"start_{axis}": tree.xyz[start, i] for i, axis in enumerate("xyz")},
            **{f"end_{axis}": tree.xyz[end, i] for i, axis in enumerate("xyz")},
        }

    def _hulls(self) -> Columns:
        order = np.argsort(self._index, kind="stable")
        bounds = np.append(0, np.cumsum(self._sum(None))).tolist()
        clouds = [self._tree.xyz[order[start:stop]] for start, stop in pairwise(bounds)]
        return {
            "hull_area": [_hull_content(points[:, :2]) for points in clouds],
            "hull_volume": [_hull_content(points) for points in clouds],
        }

    def _labels(self, owner: np.ndarray) -> Columns:
        return {"tree": owner + 1, "units": [self._tree.units or "unknown"] * len(owner)}

    def _radii(self, sphere: Any) -> Any:
        return np.round((sphere + 1.0) * self._step, 9)

    def _sum(self, values: np.ndarray | None, owner: np.ndarray | None = None) -> np.ndarray:
        """The sum, or with no values the count, for each tree; of its nodes unless `owner` says."""
        return np.bincount(self._index if owner is None else owner, values, self._count)

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _ratio(self._sum(values * weights), self._sum(weights))

    def _most(self, values: np.ndarray, owner: np.ndarray | None = None) -> np.ndarray:
        most = np.full(self._count, -np.inf)
        np.maximum.at(most, self._index if owner is None else owner, values.astype(float))
        return most


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0)


def _hull_content(points: np.ndarray) -> float:
    """The area of the convex hull of points in 2D, or its volume in 3D."""
    if len(points) <= points.shape[1]:
        return 0.0
    try:
        return float(ConvexHull(points - points[0]).volume)
    except QhullError:  # the points lie in a plane or on a line
        return 0.0
