import itertools

import numpy as np
import pytest
from scipy.spatial import cKDTree

import neuron_monai as nm


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def along(*corners):
    steps = itertools.pairwise(corners)
    parts = [np.linspace(a, b, round(np.linalg.norm(np.subtract(a, b))), False) for a, b in steps]
    return np.vstack([*parts, corners[-1]])


@pytest.fixture(scope="session")
def tubes():
    """A noisy stack of tubes along lists of corners, whose half-width at half height is given."""

    def draw(*fibres, shape=(12, 80, 100), radius=1.8):
        voxels = np.indices(shape).reshape(3, -1).T[:, ::-1]
        index = cKDTree(np.vstack([along(*corners) for corners in fibres]))
        away = index.query(voxels, distance_upper_bound=4 * radius)[0].reshape(shape)
        noise = np.random.default_rng(0).normal(100, 3, shape)
        return (noise + 200 * 0.5 ** ((away / radius) ** 2)).astype(np.float32)

    return draw


@pytest.fixture(scope="session")
def cable():
    """A forest with a node a voxel. A fibre that starts on an earlier one hangs on it."""

    def build(*fibres):
        xyz, parent = np.empty((0, 3)), []
        for corners in fibres:
            points = along(*corners)
            (same,) = np.nonzero(np.linalg.norm(xyz - points[0], axis=1) < 0.01)
            points = points[len(same) :]
            parent += [same[0] if len(same) else -1, *len(xyz) + np.arange(len(points) - 1)]
            xyz = np.vstack([xyz, points])
        return nm.Tree.build(xyz, parent)

    return build
