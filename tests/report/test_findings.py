"""What the report measures and points out, on shapes whose answer is known."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from neuron_monai import NeuronWarning, Stack, Tree
from neuron_monai.report import cable, scan
from neuron_monai.report.places import find_places, tracers_doubts
from neuron_monai.report.slices import slices_round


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


def test_the_tracers_doubts_are_placed_in_voxels_and_told_in_micrometres(y_tree):
    tree = cable.sampled(y_tree)
    confidence = np.where(tree.xyz[:, 1] > 40, 0.4, 1.0)
    link = [110, 10, 5, 110, 2, 5]
    tree = replace(
        tree, confidence=confidence, rejected=np.array([[*link, 0.5]]), spacing=(3, 2, 2)
    )
    branch, miss = tracers_doubts(tree)
    assert branch.kind == "Doubtful branch" and branch.length == pytest.approx(100)
    assert (miss.kind, miss.xyz, miss.length, miss.link) == ("Likely miss", (110, 6, 5), 16, link)


def test_the_slices_round_a_place_show_each_fibre_at_its_own_depth(image_of):
    tree = Tree.build([[10, 40, 3], [110, 40, 3], [60, 5, 7], [60, 75, 7]], [-1, 0, -1, 2])
    found = slices_round(Stack(image_of(tree)), cable.sampled(tree), (60, 40, 5), False)
    assert [part.z for part in found] == [2, 3, 4, 5, 6, 7, 8]
    assert [bool(part.cable) for part in found] == [True] * 3 + [False] + [True] * 3
    for part, lit, dark in ((found[1], (45, 40), (60, 25)), (found[5], (60, 25), (45, 40))):
        image = Image.open(io.BytesIO(base64.b64decode(part.image.partition(",")[2])))
        at = [image.getpixel(tuple(np.subtract(xy, part.corner).tolist())) for xy in (lit, dark)]
        assert at[0] > 200 and at[1] < 50


def test_a_huge_tree_is_drawn_with_fewer_points_and_all_its_ends(y_tree):
    dense = cable.sampled(y_tree)
    lines = cable.polylines(dense, cable.drawn_rows(dense, 20))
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
