"""What the report measures and points out, on shapes whose answer is known."""

import numpy as np
import pytest

from neuron_monai import NeuronWarning, Stack, Tree
from neuron_monai.report import cable, scan
from neuron_monai.report.places import find_places


def places(image, tree):
    dense = cable.sampled(tree)
    seen = scan.scan(Stack(image), dense)
    return find_places(dense, seen.contrast, seen.noise, np.ones(3))


def test_a_faithful_trace_raises_no_doubt(y_tree, image_of):
    assert places(image_of(y_tree), y_tree) == []


@pytest.mark.parametrize("dark", [False, True])
def test_a_bridged_gap_is_found_at_its_middle(dark, y_tree, image_of):
    image = image_of(y_tree, lambda x, y, z: abs(x - 40) > 5)
    (gap,) = places(1000 - image if dark else image, y_tree)
    assert gap.kind == "Bridged gap" and gap.xyz == pytest.approx((40, 40, 5), abs=1)
    assert 6 <= gap.length <= 11


def test_a_dim_arm_is_a_weak_branch(y_tree, image_of):
    (weak,) = places(image_of(y_tree, lambda x, y, z: np.where(y > 40, 0.1, 1)), y_tree)
    assert weak.kind == "Weak branch" and weak.xyz == pytest.approx((90, 55, 5), abs=1)
    assert weak.length == pytest.approx(50)


@pytest.mark.parametrize(
    ("parents", "verdict"), [([-1, 0, 1, 1, 1], "joined"), ([-1, 0, 1, -1, 3], "kept apart")]
)
def test_a_crossing_is_listed_whether_joined_or_not(parents, verdict, image_of):
    tree = Tree.build([[10, 40, 5], [60, 40, 5], [110, 40, 5], [60, 5, 5], [60, 75, 5]], parents)
    (crossing,) = places(image_of(tree), tree)
    assert crossing.kind == "Crossing" and verdict in crossing.reason
    assert crossing.xyz == pytest.approx((60, 40, 5), abs=2)


def test_dendrites_that_leave_one_soma_are_no_crossing(image_of):
    xyz = [[60, 40, 5], [10, 40, 5], [110, 40, 5], [60, 5, 5], [60, 75, 5]]
    star = Tree.build(xyz, [-1, 0, 0, 0, 0], [4, 1, 1, 1, 1], [1, 3, 3, 3, 3])
    assert places(image_of(star), star) == []


def test_a_y_crosses_one_sphere_once_and_the_farther_ones_twice(y_tree):
    crossings = dict(zip(*cable.sholl(cable.sampled(y_tree)), strict=True))
    assert [crossings[radius] for radius in (2, 58, 62, 104, 106)] == [1, 1, 2, 2, 0]


def test_a_huge_tree_is_drawn_with_fewer_points_and_all_its_ends(y_tree, monkeypatch):
    monkeypatch.setattr(cable, "MOST_DRAWN", 20)
    lines = cable.polylines(cable.sampled(y_tree))
    assert len(lines["x"]) < 30
    assert set(map(tuple, y_tree.xyz)) <= set(zip(*lines.values(), strict=True))


def test_slabs_give_what_the_whole_gives_and_stay_small(monkeypatch):
    image = np.random.default_rng(0).exponential(20, (9, 400, 31)).astype(np.uint16)
    tree = cable.sampled(Tree.build([[3, 2, 1], [28, 397, 8]], [-1, 0], radius=30))
    monkeypatch.setattr(scan, "MOST_PIXELS", (3, 80, 31))
    monkeypatch.setattr(scan, "_SAMPLED_SIDE", 100)
    whole = scan.scan(Stack(image), tree)
    assert np.array_equal(whole.projections[0], image.reshape(9, 80, 5, 31).max((0, 2)))
    assert np.array_equal(whole.projections[2], image.reshape(3, 3, 80, 5, 31).max((1, 3, 4)))

    class Watched:
        shape, largest = image.shape, 0

        def __getitem__(self, box):
            self.largest = max(self.largest, image[box].size)
            return image[box]

    monkeypatch.setattr(scan, "SLAB_VOXELS", 6000)
    in_slabs = scan.scan(Stack(watched := Watched()), tree)
    assert watched.largest < 10_000
    assert np.array_equal(in_slabs.contrast, whole.contrast)
    assert all(map(np.array_equal, in_slabs.projections, whole.projections))


def test_nan_voxels_do_not_reach_the_projections(y_tree, image_of):
    image = image_of(y_tree).astype(np.float32)
    image[3, 7, 9], image[4, 7, 9] = np.nan, np.inf
    with pytest.warns(NeuronWarning, match="NaN"):
        assert scan.scan(Stack(image), y_tree).projections[0][7, 9] < 220
