from dataclasses import replace

import numpy as np
import pytest

from neuron_monai import NeuronError, NeuronWarning, Stack, Tree
from neuron_monai.imaging.fit import check_fit, tree_on_stack

LINE = replace(Tree.build([[10, 40, 8], [85, 40, 8]], [-1, 0]), units=None)
SPACING = (1.0, 0.5, 0.5)
IN_UM = replace(LINE, xyz=LINE.xyz * SPACING[::-1], radius=LINE.radius / 2)


def tube(inner=-1, outer=1.5):
    z, y, _ = np.indices((17, 96, 96))
    away = np.hypot(z - 8, y - 40)
    noise = np.random.default_rng(0).normal(0, 0.1, away.shape)
    return ((away > inner) & (away < outer)) + noise


@pytest.mark.parametrize("image", [tube(), 5 - tube()], ids=["bright", "dark"])
@pytest.mark.filterwarnings("error")
def test_the_units_that_lie_on_the_fibre_are_found(image):
    stack = Stack(image, SPACING)
    assert np.array_equal(tree_on_stack(LINE, stack).xyz, LINE.xyz)
    with pytest.warns(NeuronWarning, match="a.swc: .*read as micrometres"):
        found = tree_on_stack(IN_UM, stack, name="a.swc")
    assert np.array_equal(found.xyz, LINE.xyz) and found.units == "voxel"


def test_given_units_are_believed_and_a_toss_up_is_admitted():
    stack = Stack(tube(outer=0), SPACING)
    assert np.array_equal(tree_on_stack(IN_UM, stack, "um").xyz, LINE.xyz)
    with pytest.warns(NeuronWarning, match="--units um"):
        assert np.array_equal(tree_on_stack(IN_UM, stack).xyz, IN_UM.xyz)
    with pytest.raises(NeuronError, match="--voxel-size"):
        tree_on_stack(IN_UM, Stack(tube()), "um")


def test_a_tree_on_a_2d_image_lies_in_its_plane():
    assert not tree_on_stack(LINE, Stack(tube()[8:9])).xyz[:, 2].any()


def test_a_hollow_tube_fits_although_its_axis_is_dark():
    check_fit(LINE, tube(3.5, 5.5), "a.swc")
    with pytest.raises(NeuronError, match="misses"):
        check_fit(replace(LINE, xyz=LINE.xyz + np.array([0, 30, 0])), tube(3.5, 5.5), "a.swc")


@pytest.mark.parametrize("look", ["dark", "relief", "grainy"])
def test_a_fibre_fits_although_it_is_no_brighter_than_its_ground(look):
    side, grain = (
        np.indices((17, 96, 96))[1] - 40,
        np.random.default_rng(1).normal(size=(17, 96, 96)),
    )
    image = tube(outer=3.5) * {"dark": -1, "relief": np.sign(side), "grainy": grain}[look]
    check_fit(LINE, image, "a.swc")
    with pytest.raises(NeuronError, match="misses"):
        check_fit(replace(LINE, xyz=LINE.xyz + np.array([0, 30, 0])), image, "a.swc")
