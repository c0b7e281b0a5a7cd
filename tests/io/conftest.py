import numpy as np
import pytest


@pytest.fixture
def volume():
    """Random voxels with three unequal sides, so that a swapped axis shows."""
    return np.random.default_rng(0).integers(0, 4000, (6, 37, 50)).astype(np.uint16)


@pytest.fixture
def fibre():
    """A bright rod in a dark stack."""
    stack = np.zeros((6, 37, 50), np.uint8)
    stack[2:4, 15:18, 5:45] = 200
    return stack
