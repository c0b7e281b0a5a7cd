import numpy as np
import pytest
import torch

import neuron_monai as nm
from neuron_monai.imaging.normalise import normalise
from neuron_monai.inference.bundles import find_bundle, load_network, shipped_bundles
from neuron_monai.inference.model import load_model
from neuron_monai.inference.occupancy import occupied_boxes
from neuron_monai.inference.tiles import predict_tiled
from neuron_monai.morphology.comparison import compare_trees


@pytest.fixture(scope="module")
def made():
    return nm.simulate((27, 101, 150), 0, "noisy")


@pytest.fixture(scope="module")
def plain(made):
    """The default network as it was trained: its input and its maps."""
    network = load_network(find_bundle("default"))
    batch = torch.from_numpy(normalise(made.image))[None, None]
    with torch.no_grad():
        return network, batch, network(batch).sigmoid()[0].numpy()


@pytest.mark.parametrize(("bf16", "rounding"), [(False, 1e-4), (True, 0.15)])
def test_the_tuned_runtime_gives_the_networks_own_maps(plain, bf16, rounding):
    model = load_model("default")
    model.bf16 = bf16
    assert np.abs(model.predict(plain[1][0, 0].numpy()) - plain[2]).max() < rounding


def test_tiles_leave_no_seam(plain):
    network, batch, maps = plain
    with torch.no_grad():
        tiled = predict_tiled(network, batch, network, (16, 56, 48)).sigmoid()[0].numpy()
    assert np.abs(tiled - maps).max() < 1e-4


def test_only_the_bright_parts_of_a_clean_stack_are_run():
    image, covered = np.zeros((2, 32, 256, 256), np.float32)
    image[10:12, 30:33, 20:240] = 1
    for box in occupied_boxes(image, (slice(0, 32), slice(0, 256), slice(0, 256))):
        covered[box] += 1
    assert (covered[image > 0] == 1).all()
    assert covered.mean() < 0.15


@pytest.mark.parametrize("name", [name for name in shipped_bundles() if name != "spe_dnr"])
def test_every_shipped_model_finds_a_simulated_neuron(made, name):
    assert compare_trees(nm.trace(made.image, model=name), made.tree)["f1"] > 0.8


def test_a_tracers_bundle_is_no_model(made):
    with pytest.raises(nm.NeuronError, match="--tracer spe-dnr"):
        nm.trace(made.image, model="spe_dnr")


def test_every_bundle_is_complete_and_small(bundles):
    assert len(shipped_bundles()) == 9
    for name in shipped_bundles():
        for file in ("LICENSE", "docs/README.md", "configs/train.json", "models/model.pt"):
            assert 0 < (bundles / name / file).stat().st_size < 15e6
