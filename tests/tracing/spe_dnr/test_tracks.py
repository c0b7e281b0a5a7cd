"""The tracer's logic, with geometry standing in for the network."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.networks.spe_dnr import sphere_directions
from neuron_monai.tracing.spe_dnr import trace_spe_dnr_as_published
from neuron_monai.tracing.spe_dnr.graph import evidence, join
from neuron_monai.tracing.spe_dnr.published import PublishedTracker, centreline_seeds
from neuron_monai.tracing.spe_dnr.seeds import Seeds, find_seeds, find_somas
from neuron_monai.tracing.spe_dnr.tracks import Reading, Tracker, _Track

SHAPE = (24, 64, 96)
SPHERE = sphere_directions().numpy()
Y = Tree.build([[8, 32, 10], [45, 32, 10], [85, 10, 6], [85, 55, 14]], [-1, 0, 1, 1], 2.0)


def line(start, end, y=32):
    return Tree.build([[start, y, 10], [end, y, 10]], [-1, 0], 2.0)


def oracle(tree, batches=None):
    index = cKDTree(subdivide(tree, 0.25).xyz[:, ::-1])

    def read(points):
        if batches is not None:
            batches.append(len(points))
        weights = np.exp(-2 * index.query(points[:, None] + 4 * SPHERE)[0]) + 1e-9
        on = index.query(points)[0] < 2
        return Reading(weights / weights.sum(1, keepdims=True), 1.0 * on, np.full(len(on), 2.0))

    return read


def draw(tree):
    return ndimage.gaussian_filter(tree_to_labels(tree, SHAPE, soft=True)[0], 0.7)


def trace(tree, clutter=0.0, batches=None, **options):
    image = draw(tree) + clutter
    tracker = Tracker(oracle(tree, batches), image, find_seeds(image, 0.25), find_somas(image, 1))
    return join(tracker.run(), **options)


def test_a_y_gives_one_tree_with_three_tips_from_tracks_that_share_batches():
    batches = []
    tree = trace(Y, batches=batches)
    assert (len(tree.roots), len(tree.tips)) == (1, 3)
    assert compare_trees(tree, Y, tolerance=2)["f1"] > 0.97
    assert len(batches) < len(tree) / 2


def test_one_seed_is_traced_in_both_directions():
    seeds = Seeds(np.array([[10.0, 33, 40]]), np.array([0.5]))
    tree = join(Tracker(oracle(line(8, 88)), draw(line(8, 88)), seeds).run())
    assert sorted(tree.xyz[tree.tips, 0]) == pytest.approx([8, 88], abs=2.5)


def test_a_fibre_is_followed_to_the_edge_of_the_stack_and_no_farther():
    tree = trace(line(-20, 120))
    assert sorted(tree.xyz[tree.tips, 0]) == pytest.approx([1, 94], abs=1)


@pytest.mark.parametrize(("confidence", "bends"), [(0.9, True), (0.001, False)])
def test_the_surer_of_network_and_seed_decides_the_step(confidence, bends):
    def unsure(points):
        weights = np.tile(np.exp(SPHERE[:, 2] ** 2), (len(points), 1))
        on = np.ones(len(points))
        return Reading(weights / weights.sum(1, keepdims=True), on, 2 * on)

    sides = [(10.0, 10 + 2 * k, 48 + sign * 3 * k) for k in range(1, 12) for sign in (1, -1)]
    seeds = Seeds(np.array([(10.0, 10, 48), *sides]), np.full(23, confidence))
    tracker = Tracker(unsure, np.zeros(SHAPE), seeds)
    tracks = tracker._start(np.array([0]))
    assert [tuple(track.point) in sides for track in tracks] == [bends, bends]


@pytest.mark.parametrize(("gap", "trees"), [(8, 1), (24, 2)])
def test_a_small_gap_is_bridged_and_a_wide_one_is_not(gap, trees):
    assert len(trace(Tree.concatenate([line(4, 35), line(35 + gap, 92)])).roots) == trees


def test_a_ring_is_traced_once_and_cut():
    angles = np.linspace(0, 2 * np.pi, 40)
    xyz = np.column_stack([48 + 22 * np.cos(angles), 32 + 22 * np.sin(angles), np.full(40, 10)])
    ring = Tree.build(xyz, np.arange(40) - 1, 2.0)
    tree = trace(ring)
    assert len(tree.roots) == 1
    assert tree.length == pytest.approx(ring.length, rel=0.08)


def test_a_seed_that_the_classifier_rejects_starts_nothing():
    punctum = 2 * draw(Tree.build([[48, 10, 10]], [-1], 2.0))
    assert trace(line(8, 88), punctum).xyz[:, 1].min() > 29


def test_tracks_stop_at_the_soma_which_is_the_root():
    cell = Tree.build([[48, 32, 12], [4, 32, 12], [92, 40, 12]], [-1, 0, 0], [12, 2, 2], [1, 3, 3])
    tree = trace(cell)
    assert list(np.flatnonzero(tree.type == SOMA)) == list(tree.roots) == [0]
    assert [*tree.xyz[0], tree.radius[0]] == pytest.approx([48, 32, 12, 12], abs=2)
    assert tree.child_counts[0] == 2
    assert np.linalg.norm(tree.xyz[1:] - tree.xyz[0], axis=1).min() > 9


def test_the_root_picks_the_tree_and_short_trees_are_dropped():
    two = Tree.concatenate([line(8, 88), line(30, 60, y=10)])
    assert trace(two, root=(60, 10, 10)).xyz[0] == pytest.approx([60, 10, 10], abs=2)
    assert trace(two, root=(60, 10, 10)).length < 40
    assert len(trace(two, shortest=40).roots) == 1


@pytest.mark.parametrize(("level", "tips"), [(0.4, 2), (0.8, 3)])
def test_a_dim_branch_of_a_bright_fibre_is_dropped_unless_far_above_the_noise(level, tips):
    branch = Tree.build([[48, 32, 10], [48, 60, 10]], [-1, 0], 2.0)
    image = np.maximum(3 * draw(line(8, 88)), level * draw(branch))
    read = oracle(Tree.concatenate([line(8, 88), branch]))
    graph = Tracker(read, image, find_seeds(image, 0.25)).run()
    assert len(join(graph, evidence(graph, image)).tips) == tips


def test_an_empty_stack_gives_no_tree():
    blank = np.zeros(SHAPE, np.float32)
    assert len(join(Tracker(oracle(Y), blank, find_seeds(blank, 0.25)).run())) == 0


def voting(radius=2.0, **shares):
    """A network that gives these shares to the directions nearest +x, 45° from it, +y and −x."""
    ways = {"ahead": (0, 0, 1), "oblique": (0, 1, 1), "across": (0, 1, 0), "back": (0, 0, -1)}
    directions = np.zeros(len(SPHERE), np.float32)
    for name, share in shares.items():
        directions[(SPHERE @ ways[name]).argmax()] = share

    def read(points):
        on = np.ones(len(points))
        return Reading(np.tile(directions, (len(on), 1)), on * (points[:, 2] < 60), radius * on)

    return read


def first_step(rules, read, seed=(0, 0, 0), confidence=0.0):
    """From (10, 32, 40), heading along x, with one seed at this offset."""
    point, heading = np.array([10.0, 32, 40]), np.array([0.0, 0, 1])
    seeds = Seeds(point[None] + seed, np.array([confidence]))
    directions, _, radius = read(point[None])
    if rules == "published":
        return PublishedTracker(read, SHAPE, seeds).step(point, heading, directions[0], radius[0])
    track = _Track(0, 1, 0, point, heading)
    Tracker(read, np.zeros(SHAPE), seeds)._move([track], directions, radius)
    return track.point - point


@pytest.mark.parametrize("rules", ["ours", "published"])
class TestAStep:
    def test_is_one_radius_along_the_best_direction_within_60_degrees(self, rules):
        step = first_step(rules, voting(2.5, ahead=0.05, oblique=0.15, across=0.3, back=0.5))
        assert step == pytest.approx([0, 2.5 / 2**0.5, 2.5 / 2**0.5], abs=0.1)

    @pytest.mark.parametrize(
        ("seed", "confidence", "taken"),
        [
            ((0, 2, 3), 0.61, True),
            ((0, 2, 3), 0.59, False),
            ((0, 3, 1), 1, False),
            ((0, 2, 4), 1, False),
        ],
    )
    def test_goes_to_a_near_seed_ahead_that_is_surer_than_twice_the_peak(
        self, rules, seed, confidence, taken
    ):
        step = first_step(rules, voting(ahead=0.3, back=0.7), seed, confidence)
        assert step == pytest.approx(seed if taken else (0, 0, 2), abs=0.1)


def test_the_published_track_takes_whole_radii_to_the_first_background_point():
    seeds = Seeds(np.array([[10.0, 32, 41]]), np.array([0.6]))
    tree = PublishedTracker(voting(5.0, ahead=0.6, back=0.4), SHAPE, seeds).run()
    assert sorted(tree.xyz[:, 0]) == pytest.approx(range(1, 60, 5), abs=0.1)


def test_the_published_rules_join_tracks_that_meet_but_bridge_no_gap():
    def published(tree):
        seeds = centreline_seeds(tree_to_labels(tree, SHAPE, soft=True)[1])
        return PublishedTracker(oracle(tree), SHAPE, seeds).run()

    tree = published(Y)
    assert len(tree.roots) == 1 and compare_trees(tree, Y, tolerance=2)["f1"] > 0.95
    assert tree.length == pytest.approx(Y.length, rel=0.15)
    assert len(published(Tree.concatenate([line(4, 35), line(43, 92)])).roots) == 2


def test_the_published_seeds_are_peaks_above_a_half():
    seeds = centreline_seeds(np.array([[[0.4, 0.1, 0.6, 0.7, 0.2, 0.9]]]))
    assert (seeds.points[:, 2].tolist(), seeds.confidence.tolist()) == ([5, 3], [0.9, 0.7])


def test_the_published_tracer_gives_voxels_of_the_stack_that_it_resampled():
    fibre = Tree.build([[8, 32, 4], [88, 32, 18]], [-1, 0], 2.0)
    foreground, centreline, _ = tree_to_labels(fibre, SHAPE, 2.0, soft=True)
    image = 1.5 * ndimage.gaussian_filter(foreground, 0.7)
    tree = trace_spe_dnr_as_published(image, centreline, z_ratio=2.0)
    assert compare_trees(tree, fibre, tolerance=2)["f1"] > 0.9
