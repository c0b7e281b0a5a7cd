"""The editor: every correction of a trace, with undo. It has no window, so scripts can use it."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.scale import check_diameter
from neuron_monai.io import check_free, read_swc
from neuron_monai.io.files import PathLike
from neuron_monai.io.swc.deleted import read_deleted
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.measures import measure_trees
from neuron_monai.morphology.tree import FIBRE_TYPES
from neuron_monai.pipeline.retracing import Retracer
from neuron_monai.pipeline.trace_stack import Settings
from neuron_monai.proofreading import edits, saving, spots
from neuron_monai.proofreading.grafting import graft, link
from neuron_monai.proofreading.history import History
from neuron_monai.proofreading.maps import Maps, Progress
from neuron_monai.proofreading.paths import find_path
from neuron_monai.proofreading.radii import soma_radius
from neuron_monai.proofreading.replay import Edit, at, deletion, marking, parting, replay
from neuron_monai.proofreading.review import Place, doubtful_places
from neuron_monai.proofreading.state import State, fit, open_stack, traced_diameter

Point = Sequence[float] | np.ndarray

#: How far, in voxels, a place may lie from the cable that it means.
REACH = 8.0
_LOOP = "the two places are joined already, and a second way would close a loop; cut the first"


class Editor:
    """Corrects the trace of a stack. Places are x, y, z in voxels, and so is `tree`.

    An edit that cannot be made raises `NeuronError` and changes nothing.

    Args:
        stack: a path, a ZYX array or a `Stack`.
        tree: a `Tree` or the path of an SWC, in voxels or micrometres; by default an empty tree.
        model, channel, voxel_size, diameter: as for `trace`. The time point and scene, and by
            default the channel and diameter, are those that the tree was traced with.

    Attributes:
        target: where `save` writes, and in what units.
        listeners: functions to call after each edit, undo, redo and save.
    """

    def __init__(
        self,
        stack: Any,
        tree: Tree | PathLike | None = None,
        *,
        model: str | Path = "default",
        channel: int | str | None = None,
        voxel_size: Sequence[float] | None = None,
        diameter: float | None = None,
    ) -> None:
        check_diameter(diameter)
        self.target = saving.Target()
        self.listeners: list[Callable[[], None]] = []
        self._earlier: dict[Path, Tree] = {}
        if tree is not None and not isinstance(tree, Tree):
            path = Path(os.path.abspath(tree))
            self.target, tree = saving.Target(path, saving.stamp(path)), read_swc(tree)
            self._earlier[path] = read_deleted(path)
        given, name = Tree.empty() if tree is None else tree, self.target.path or "the tree"
        stack = open_stack(stack, given.header, voxel_size, channel=channel)
        tree, self.stack, micrometres = fit(given, stack, name, voxel_size is None)
        self.target = self.target._replace(micrometres=micrometres)
        record = tuple(deletion(tree, gone) for gone in self._earlier.values() if len(gone))
        self._numbers, self._saved = itertools.count(1), 0
        self._history = History(State(tree, (), record), State.size)
        self._places: tuple[Tree | None, list[Place]] = None, []
        self._diameter = diameter or traced_diameter(tree.header)
        self.use_model(model)

    def use_model(self, model: str | Path) -> None:
        """Take another model for the paths and traces to come."""
        self.model, self._maps = model, Maps(self.stack, model, self._diameter)
        self._retracer: Retracer | None = None

    @property
    def state(self) -> State:
        """All that an edit changes."""
        return self._history.current

    @property
    def tree(self) -> Tree:
        """The forest as it stands, in voxels."""
        return self.state.tree

    @property
    def modified(self) -> bool:
        """Whether the tree is other than it was opened or last saved."""
        return self.state.number != self._saved

    @property
    def traced(self) -> bool:
        """Whether `trace` has run, and so needs no further pass of the network."""
        return self._retracer is not None and self._retracer.ready

    @property
    def places(self) -> list[Place]:
        """The doubtful places that are still open, the gravest first."""
        if self._places[0] is not (tree := self.tree):
            self._places = tree, doubtful_places(tree)
        return self._places[1]

    def measures(self, place: Point) -> dict[str, Any]:
        """The measures of the neuron at a place, as `measure` gives them."""
        return measure_trees(replace(self.tree, rejected=None).take(self._neuron(place)))[0]

    def snap(self, place: Point, reach: float = REACH) -> np.ndarray | None:
        """The nearest point of the trace, if one is within `reach`."""
        spot = spots.nearest_spots(self.tree, self._point(place, False), reach)
        return spot.xyz[0] if spot.row[0] >= 0 else None

    def trace(self, sensitivity: float = 0.5, progress: Progress | None = None) -> None:
        """Trace the stack in place of the tree, and make this editor's edits again on the result.

        Only the first call runs the network. An error raised by `progress` stops it.
        """
        settings = Settings(self.model, diameter=self._diameter)
        self._retracer = self._retracer or Retracer(self.stack, settings)
        tree = self._retracer.trace(sensitivity, progress)
        self._commit(replay(tree, self.state.record, self.tree, self._z_ratio))

    def connect(self, start: Point, end: Point, progress: Progress | None = None) -> None:
        """Add the best path between two places, joined to the trees that it meets."""
        self._commit(*self._connected(self.tree, start, end, progress))

    def join(self, start: Point, end: Point) -> None:
        """Join the trees at two places with one straight edge."""
        tree, a = spots.node_at(self.tree, self._spot(start)[1])
        tree, b = spots.node_at(tree, self._spot(end)[1])
        if len(set(tree.ancestry()[0][[a, b]])) == 1:
            raise NeuronError(_LOOP)
        ends = np.column_stack([tree.xyz, tree.radius])[[a, b]]
        self._commit(link(tree, a, ends[:0], b), [Edit("draw", ends)])

    def cut(self, place: Point) -> None:
        """Part a tree in two."""
        row, xyz = self._spot(place)
        if self.tree.parent[row] < 0:
            raise NeuronError("there is only a node here, and no cable to cut")
        self._commit(edits.cut(self.tree, row, xyz), [parting(self.tree, row, xyz)])

    def delete_branch(self, place: Point) -> None:
        """Delete from the fork above a place down to the tips, as no neuron."""
        row, _ = self._spot(place)
        if self.tree.parent[row] < 0:
            self.delete_tree(place)
        else:
            self._delete(edits.branch_at(self.tree, row))

    def delete_tree(self, place: Point) -> None:
        """Delete the whole tree at a place, as no neuron."""
        self._delete(own := self._neuron(place), own)

    def keep_only(self, place: Point) -> None:
        """Drop all trees but the one at a place. They may be neurons, so are not `deleted`."""
        own = self._neuron(place)
        points, _ = spots.dense_points(self.tree, np.flatnonzero(own), 2.0)
        self._commit(edits.remove(self.tree, ~own, ~own)[0], [at("keep", points)])

    def set_root(self, place: Point) -> None:
        """Make a place the root of its tree."""
        tree, node = spots.node_at(self.tree, self._spot(place)[1])
        self._commit(tree.rerooted(node), [at("root", tree.xyz[node])])

    def set_soma(self, place: Point, radius: float | None = None) -> None:
        """Make a place the root and only soma of its tree, or a new soma if no cable is there.

        Args:
            radius: in voxels; by default it is measured in the stack.
        """
        xyz = self._point(place)
        if radius is None:
            radius = soma_radius(self._maps, xyz)
        if not 0 < radius < np.inf:
            raise NeuronError(f"the soma's radius is {radius}; give a number of voxels above 0")
        tree, node = spots.with_nodes(self.tree, at("soma", xyz).points, -1, SOMA), len(self.tree)
        if (foot := self.snap(xyz, max(radius, 2))) is not None:
            tree, node = spots.node_at(self.tree, foot)
            tree = replace(tree, xyz=np.where(np.arange(len(tree))[:, None] == node, xyz, tree.xyz))
        self._commit(edits.with_soma(tree, node, radius), [at("soma", xyz, radius)])

    def set_type(self, place: Point, type: str | int) -> None:
        """Give a type to the branch at a place and all beyond it; at the root, to the tree.

        Args:
            type: "axon", "dendrite", "apical", "undefined", or an SWC code other than the soma's.
        """
        code = FIBRE_TYPES.get(type) if isinstance(type, str) else type
        if code is None or code == SOMA or code < 0 or code != int(code):
            raise NeuronError(f"no fibre type {type!r}; choose from {', '.join(FIBRE_TYPES)}")
        tree, rows = self.tree, edits.subtree_at(self.tree, *self._spot(place))
        self._commit(edits.retyped(tree, rows, int(code)), [marking("type", tree, rows, int(code))])

    def accept(self, place: Place) -> None:
        """Say that the trace is right at one of `places`."""
        tree = self._current(place)
        if place.link is not None:
            ends = _link_ends(tree, place)
            self._commit(edits.without_link(tree, ends, 0), [at("dismiss", ends)])
        else:
            rows = spots.edges_among(tree, place.rows)
            self._commit(edits.confirmed(tree, rows), [marking("confirm", tree, rows)])

    def take_alternative(self, place: Place, progress: Progress | None = None) -> None:
        """Do what one of `places` proposes."""
        tree, record = self._current(place), []
        if place.action == "delete":
            doomed = np.isin(np.arange(len(tree)), place.stake)
            return self._delete(doomed | (doomed[tree.parent] & (tree.parent >= 0)), doomed)
        rows = spots.edges_among(tree, place.rows)
        if place.action == "cut":
            return self._delete(rows)
        ends = _link_ends(tree, place)
        for row in np.flatnonzero(rows).tolist():
            middle = (tree.xyz[row] + tree.xyz[tree.parent[row]]) / 2
            tree, record = edits.cut(tree, row, middle), [parting(tree, row, middle)]
        tree, drawn = self._connected(edits.without_link(tree, ends, 0), ends[0], ends[1], progress)
        return self._commit(tree, [*record, *drawn, at("dismiss", ends)])

    def undo(self) -> bool:
        """Take back the last edit. Returns whether there was one."""
        return self._history.move(-1) and self._changed()

    def redo(self) -> bool:
        """Make again the edit that was last undone. Returns whether there was one."""
        return self._history.move(1) and self._changed()

    def restore(self, state: State, target: saving.Target) -> None:
        """Go on from where another session stopped."""
        self.target = target
        self._history = History(state._replace(number=next(self._numbers)), State.size)
        self._changed()

    def save(self, path: PathLike | None = None, overwrite: bool = False) -> Path:
        """Write the SWC in the units that it came in, and `<stem>.deleted.swc` beside it.

        Args:
            path: by default the file that was opened or last saved.
            overwrite: replace another file, or that one though something else has changed it.
        """
        if path is None and self.target.path is not None:
            path = self.target.path.with_suffix(".swc")
        if path is None:
            raise NeuronError("the trace has no file yet; give a path to save it to")
        path, state = Path(os.path.abspath(path)), self.state
        check_free(path, overwrite or self.target.owns(path))
        if path not in self._earlier:
            self._earlier[path] = read_deleted(path)
        source = {"source": self.stack.path.name} if self.stack.path else {}
        source |= {key: str(number) for key, number in self.stack.selection.items()}
        tree = replace(state.tree, header=source | state.tree.header)
        saving.write_corrections(tree, [*self._earlier.values(), *state.deleted], self.target, path)
        self.target = self.target._replace(path=path, stamp=saving.stamp(path))
        self._saved = state.number
        self._changed()
        return path

    @property
    def _z_ratio(self) -> float:
        return self.stack.z_ratio or 1.0

    def _point(self, place: Point, in_stack: bool = True) -> np.ndarray:
        try:
            xyz = np.array(place, float).reshape(3)
        except (TypeError, ValueError):
            xyz = np.full(3, np.nan)
        if not np.isfinite(xyz).all():
            raise NeuronError(f"the place is {place!r}; give three numbers as x, y, z")
        size = self.stack.data.shape[::-1]
        if in_stack and ((xyz < -2) | (xyz > np.add(size, 1))).any():
            sides = " × ".join(map(str, size))
            raise NeuronError(f"{_written(xyz)} lies outside the stack of {sides}; give x, y, z")
        return xyz

    def _spot(self, place: Point) -> tuple[int, np.ndarray]:
        """The row of the edge nearest to a place, and the point on it."""
        spot = spots.nearest_spots(self.tree, self._point(place, False), REACH)
        if spot.row[0] < 0:
            raise NeuronError(f"no cable near {_written(spot.xyz[0])}; choose a place on the trace")
        return int(spot.row[0]), spot.xyz[0]

    def _neuron(self, place: Point) -> np.ndarray:
        top, _ = self.tree.ancestry()
        return top == top[self._spot(place)[0]]

    def _current(self, place: Place) -> Tree:
        if place not in self.places:
            raise NeuronError("the trace has changed since that place was listed; use `places`")
        return self.tree

    def _connected(
        self, tree: Tree, start: Point, end: Point, progress: Progress | None
    ) -> tuple[Tree, list[Edit]]:
        ends = np.array([self._point(start), self._point(end)])
        on_cable = spots.nearest_spots(tree, ends, 1.0).row >= 0
        path = find_path(self._maps, ends, ~on_cable, progress)
        tree, added = graft(tree, path, self._z_ratio)
        if not any(len(stretch) > 1 for stretch in added):
            raise NeuronError(_LOOP if len(path) > 1 else "the two places are the same")
        return tree, [*(Edit("draw", stretch) for stretch in added), Edit("follow", path)]

    def _delete(self, edges: np.ndarray, nodes: np.ndarray | None = None) -> None:
        tree, gone = edits.remove(self.tree, edges, nodes)
        self._commit(tree, [deletion(tree, gone)], [gone])

    def _commit(self, tree: Tree, record: Sequence[Edit] = (), gone: Sequence[Tree] = ()) -> None:
        old, number = self.state, next(self._numbers)
        self._history.push(State(tree, (*old.deleted, *gone), (*old.record, *record), number))
        self._changed()

    def _changed(self) -> bool:
        for listener in self.listeners:
            listener()
        return True


def _link_ends(tree: Tree, place: Place) -> np.ndarray:
    return np.asarray(tree.rejected)[place.link, :6].reshape(2, 3)


def _written(xyz: np.ndarray) -> str:
    return ", ".join(f"{value:.0f}" for value in xyz)
