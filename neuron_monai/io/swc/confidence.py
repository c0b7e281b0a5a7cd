"""The file beside an SWC that holds the tracer's confidence and the links that it rejected.

An edge is known by where its two ends are, never by its row, so no edit of the SWC can hand one
edge another's confidence. The file is a NumPy archive:

    format        1
    edges         (N, 6) x, y, z of both ends, in the SWC's units when it was written
    confidence    (N,) absent if the tree had none
    rejected      (M, 7) as `Tree.rejected`; absent if the tree had none
    voxel         (3,) the size of a voxel along x, y, z in those units
    micrometre    (3,) likewise that of a micrometre; NaN if unknown
"""

import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from neuron_monai.errors import NeuronWarning
from neuron_monai.io.files import PathLike, atomic_path
from neuron_monai.morphology import Tree

FORMAT = 1
#: How far an end may lie from where it was: editors round to as few as two decimals.
_ROUNDING = 0.006


def confidence_path(swc: PathLike) -> Path:
    """`cell.confidence.npz` for `cell.swc`."""
    return Path(swc).with_suffix(".confidence.npz")


def write_confidence(tree: Tree, swc: PathLike) -> None:
    """Write the file for `tree`; or, if it has nothing to keep, remove that of an earlier tree."""
    path = confidence_path(swc)
    if tree.confidence is None and tree.rejected is None:
        path.unlink(missing_ok=True)
        return
    size = np.array(tree.spacing[::-1] if tree.spacing else [np.nan] * 3)
    arrays = {
        "format": np.array(FORMAT),
        "edges": np.round(_edges(tree), 4),
        "voxel": size if tree.units == "um" else np.ones(3),
        "micrometre": np.ones(3) if tree.units == "um" else 1 / size,
    }
    if tree.confidence is not None:
        arrays["confidence"] = tree.confidence[tree.parent >= 0]
    if tree.rejected is not None:
        arrays["rejected"] = tree.rejected
    with atomic_path(path, overwrite=True) as temporary:
        np.savez_compressed(temporary, **arrays)  # type: ignore[arg-type]


def with_confidence(tree: Tree, swc: PathLike) -> Tree:
    """`tree` with what the file beside `swc` says of it. An edge that it lacks is a person's."""
    path = confidence_path(swc)
    if not path.is_file():
        return tree
    try:
        with np.load(path) as archive:
            stored = dict(archive)
        if stored["format"] == FORMAT:
            return _restored(tree, stored)
        cause = "was written by a later version"
    except (OSError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        cause = "is damaged"
    warnings.warn(f"{path}: {cause}, so the tree has no confidence", NeuronWarning, stacklevel=3)
    return tree


def _restored(tree: Tree, stored: dict[str, np.ndarray]) -> Tree:
    edges, best = _edges(tree), None
    # Another tool may have changed the units, whatever the header still says.
    for unit in (np.ones(3), stored["voxel"], stored["micrometre"]):
        if np.isfinite(unit).all():
            twins = _twins(edges, stored["edges"] / np.tile(unit, 2))
            if best is None or (twins >= 0).sum() > (best[0] >= 0).sum():
                best = twins, unit
            if (twins >= 0).all():
                break
    assert best is not None
    twins, unit = best
    if not (twins >= 0).any() and (len(edges) or len(stored["edges"])):
        return tree
    confidence = rejected = None
    if "confidence" in stored:
        confidence = np.ones(len(tree))
        confidence[tree.parent >= 0] = np.append(stored["confidence"], 1.0)[twins]
    if "rejected" in stored:
        rejected = stored["rejected"].reshape(-1, 7) / [*unit, *unit, 1]
        if len(rejected) and (len(edges) != len(stored["edges"]) or (twins < 0).any()):
            nodes, voxel = stored["edges"].reshape(-1, 3) / unit, stored["voxel"] / unit
            rejected = _still_open(rejected, nodes, tree, np.nan_to_num(voxel[0], nan=1.0))
    return replace(tree, confidence=confidence, rejected=rejected)


def _edges(tree: Tree) -> np.ndarray:
    return np.hstack([tree.xyz, tree.xyz[tree.parent]])[tree.parent >= 0].astype(np.float64)


def _twins(edges: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each edge, the row of the known one with the same ends, either way round; or -1."""
    if edges.shape == known.shape and (np.abs(edges - known) < _ROUNDING).all():
        return np.arange(len(edges))
    if not (len(edges) and len(known)):
        return np.full(len(edges), -1)
    from scipy.spatial import cKDTree

    index = cKDTree(np.vstack([known, np.roll(known, 3, axis=1)]))
    away, rows = index.query(edges, p=np.inf, distance_upper_bound=_ROUNDING)
    return np.where(np.isfinite(away), rows % len(known), -1)


def _still_open(links: np.ndarray, nodes: np.ndarray, tree: Tree, voxel: float) -> np.ndarray:
    """The links that a person has not made, and whose cable is still where it was."""
    from scipy.spatial import cKDTree

    ends = links[:, :6].reshape(-1, 3)
    before, now = (cKDTree(points).query(ends)[0].reshape(-1, 2) for points in (nodes, tree.xyz))
    on_cable = (before <= voxel) | (before == before.min(axis=1, keepdims=True))
    gone = (on_cable & (now > before + voxel / 2)).any(axis=1)
    return links[~gone & (_twins(links[:, :6], _edges(tree)) < 0)]
