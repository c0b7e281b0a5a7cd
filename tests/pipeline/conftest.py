import numpy as np
import pytest

import neuron_monai as nm
from neuron_monai.pipeline.block_work import BlockWork


@pytest.fixture(scope="session")
def specimen():
    return nm.simulate((32, 160, 192), seed=3, preset="confocal")


@pytest.fixture(scope="session")
def stack(specimen, tmp_path_factory):
    path = tmp_path_factory.mktemp("stacks") / "cell.tif"
    nm.write_stack(path, specimen.image, (specimen.z_ratio / 2, 0.5, 0.5))
    return path


@pytest.fixture
def done(monkeypatch):
    """The blocks that were computed."""
    indices, result = [], BlockWork.result
    monkeypatch.setattr(BlockWork, "result", lambda s, i, *a: indices.append(i) or result(s, i, *a))
    return indices


@pytest.fixture
def all_large(monkeypatch):
    """Treat every stack as one that is too large to read at once."""
    monkeypatch.setattr("neuron_monai.pipeline.survey.SMALL", 0)


@pytest.fixture(scope="session")
def same_tree():
    def same(a, b):
        fields = ("xyz", "radius", "parent", "type")
        return len(a) > 0 and all(np.array_equal(getattr(a, f), getattr(b, f)) for f in fields)

    return same
