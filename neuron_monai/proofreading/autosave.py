"""Edits that are not saved yet, kept aside after each step and offered again after a crash.

Each editor has one NumPy archive, named after its stack, in `state_folder()`:

    format     1
    about      JSON: the tree's header, comments and voxel size, and the file it is saved to
    tree_*     the tree's arrays, in voxels; deleted_* likewise for the cable that was deleted
    edits      the kind, number of points and value of each edit
    points     the points of all edits, end to end
"""

import json
import os
import uuid
import warnings
import zipfile
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuron_monai.engine.fingerprints import fingerprint
from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import Stack, atomic_path
from neuron_monai.morphology import Tree
from neuron_monai.proofreading.editor import Editor
from neuron_monai.proofreading.replay import Edit
from neuron_monai.proofreading.saving import Target
from neuron_monai.proofreading.state import State

FORMAT = 1
_ARRAYS = ("xyz", "radius", "parent", "type", "confidence", "rejected")


class Unsaved(NamedTuple):
    """What another session left in the file `path` at `time`."""

    path: Path
    time: datetime
    state: State
    target: Target


def state_folder() -> Path:
    """The user's own folder for unsaved edits, since a stack's may be read-only or shared."""
    base = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".local" / "state", "neuron-monai", "unsaved")


class Autosave:
    """Keeps an editor's unsaved edits in the file `path`, which goes once they are saved."""

    def __init__(self, editor: Editor) -> None:
        self._editor, self._key = editor, _key(editor.stack)
        self.path = state_folder() / f"{self._key}-{uuid.uuid4().hex[:12]}.npz"
        editor.listeners.append(self._keep)

    def offer(self) -> Unsaved | None:
        """The latest edits of this stack that another session did not save."""
        others = set(self.path.parent.glob(f"{self._key}-*.npz")) - {self.path}
        for path in sorted(others, key=os.path.getmtime, reverse=True):
            try:
                return _read(path)
            except (OSError, EOFError, LookupError, ValueError, zipfile.BadZipFile) as error:
                _warn(f"{path}: unsaved edits cannot be read ({error})")
        return None

    def recover(self, unsaved: Unsaved) -> None:
        """Take over those edits."""
        self._editor.restore(unsaved.state, unsaved.target)
        if self.path.exists():
            unsaved.path.unlink(missing_ok=True)

    def _keep(self) -> None:
        try:
            if self._editor.modified:
                _write(self.path, self._editor.state, self._editor.target)
            else:
                self.path.unlink(missing_ok=True)
        except (NeuronError, OSError) as error:
            _warn(f"edits are not being kept aside, so save often: {error}")


def _key(stack: Stack) -> str:
    data = stack.data
    if stack.path is not None:
        part = [stack.selection.get(key, 0) for key in ("time", "scene")]
        return fingerprint([str(stack.path.resolve()), tuple(data.shape), *part])
    sample = data[:, ::4, ::4] if type(data) is np.ndarray else data[len(data) // 2, :1024, :1024]
    return fingerprint([tuple(data.shape), np.asarray(sample)])


def _write(path: Path, state: State, target: Target) -> None:
    tree = state.tree
    about = {
        "header": tree.header,
        "comments": tree.comments,
        "spacing": tree.spacing,
        "target": [target.path and str(target.path), *target[1:]],
    }
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "about": json.dumps(about, default=float),
        "edits": json.dumps([[edit.kind, len(edit.points), edit.value] for edit in state.record]),
        "points": np.vstack([np.empty((0, 4)), *(edit.points for edit in state.record)]),
    }
    for name, own in (("tree", tree), ("deleted", Tree.concatenate(state.deleted))):
        arrays |= {f"{name}_{a}": getattr(own, a) for a in _ARRAYS if getattr(own, a) is not None}
    with atomic_path(path, overwrite=True) as temporary:
        np.savez(temporary, **arrays)


def _read(path: Path) -> Unsaved:
    with np.load(path) as archive:
        stored = dict(archive)
    if stored["format"] != FORMAT:
        raise ValueError("a later version wrote them")
    about, kinds = (json.loads(str(stored[name])) for name in ("about", "edits"))

    def tree(name: str, **more: Any) -> Tree:
        return Tree(
            **{a: stored[f"{name}_{a}"] for a in _ARRAYS if f"{name}_{a}" in stored}, **more
        )

    points = np.split(stored["points"], np.cumsum([count for _, count, _ in kinds], dtype=int))
    record = tuple(Edit(kind, own, v) for (kind, _, v), own in zip(kinds, points, strict=False))
    spacing, comments = _tuple(about["spacing"]), tuple(about["comments"])
    edited = tree("tree", spacing=spacing, header=about["header"], comments=comments)
    swc, stamp, micrometres = about["target"]
    return Unsaved(
        path,
        datetime.fromtimestamp(path.stat().st_mtime),
        State(edited, (tree("deleted"),), record),
        Target(swc and Path(swc), _tuple(stamp), _tuple(micrometres)),
    )


def _tuple(values: list | None) -> Any:
    return None if values is None else tuple(values)


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=3)
