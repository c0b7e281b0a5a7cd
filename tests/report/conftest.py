import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from neuron_monai import Tree
from neuron_monai.morphology.subdivision import subdivide


@pytest.fixture(scope="session")
def y_tree():
    """A trunk of 60 voxels along x, then two arms of 50."""
    return Tree.build([[10, 40, 5], [70, 40, 5], [110, 10, 5], [110, 70, 5]], [-1, 0, 1, 1])


@pytest.fixture(scope="session")
def image_of():
    """The noisy 12 x 80 x 120 image of a tree; `gain` gives the brightness at each x, y, z."""

    def image_of(tree, gain=lambda x, y, z: 1.0):
        x, y, z = np.rint(subdivide(tree, 0.5).xyz).astype(int).T
        lit = np.zeros((12, 80, 120))
        lit[z, y, x] = gain(x, y, z)
        noise = np.random.default_rng(0).normal(200, 3, lit.shape)
        return (2000 * gaussian_filter(lit, 1) + noise).astype(np.uint16)

    return image_of
