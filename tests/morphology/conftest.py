from dataclasses import replace

import numpy as np
import pytest

from neuron_monai import Tree


@pytest.fixture(scope="session")
def random_forest():
    """A winding forest with its rows shuffled, a soma at some roots, and a confidence."""

    def random_forest(seed, count=60):
        random = np.random.default_rng(seed)
        parent, xyz = np.arange(count) - 1, random.normal(0, 1.5, (count, 3))
        for row in range(1, count):
            draw = random.random()
            if draw < 0.3:
                parent[row] = -1 if draw < 0.05 else random.integers(row)
            xyz[row] += xyz[parent[row]] if parent[row] >= 0 else random.normal(0, 50, 3)
        kind = np.where((parent < 0) & (random.random(count) < 0.5), 1, 3)
        tree = Tree.build(xyz, parent, random.uniform(0.2, 0.6, count), kind)
        return replace(tree, confidence=random.random(count)).take(random.permutation(count))

    return random_forest
