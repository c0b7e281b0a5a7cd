import numpy as np
import pytest
from scipy.sparse import coo_matrix, csgraph

import neuron_monai as nm
from neuron_monai.morphology import SOMA
from neuron_monai.morphology.comparison import distance_to_cable, length_scores
from neuron_monai.proofreading.rays import fibre_on_ray
from neuron_monai.proofreading.search import cheapest_path

BEND = [(10, 10, 6), (50, 35, 6), (90, 10, 6)]
LINE = [(10, 40, 6), (90, 40, 6)]


def editor_of(stack, tree=None):
    return nm.Editor(stack, tree, model="hessian")


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_cheapest_of_all_paths(seed):
    levels = np.random.default_rng(seed).integers(0, 256, (4, 9, 9), np.uint8)
    costs, voxels = np.linspace(1, 30, 256), np.argwhere(levels >= 0)
    a, b = np.nonzero(np.abs(voxels[:, None] - voxels).max(axis=2) == 1)

    def cost(first, second):
        mean = (costs[levels[tuple(first.T)]] + costs[levels[tuple(second.T)]]) / 2
        return mean * np.linalg.norm((first - second) * (2.5, 1, 1), axis=1)

    best = csgraph.dijkstra(coo_matrix((cost(voxels[a], voxels[b]), (a, b))), indices=0)[-1]
    path = cheapest_path(levels, costs, voxels[0], voxels[-1], 2.5)
    assert (path[[0, -1]] == voxels[[0, -1]]).all() and np.abs(np.diff(path, axis=0)).max() == 1
    assert cost(path[:-1], path[1:]).sum() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("radius", "sign"), [(1.5, 1), (3.0, 1), (2.0, -1)])
def test_a_path_follows_its_fibre_from_clicks_beside_it_and_has_its_radius(
    tubes, cable, radius, sign
):
    editor = editor_of(500 + sign * tubes(BEND, radius=radius))
    editor.connect((10, 12, 6), (90, 8, 6))
    tree = editor.tree
    assert distance_to_cable(tree.xyz, cable(BEND)).max() < radius
    assert tree.length == pytest.approx(cable(BEND).length, rel=0.05)
    assert np.median(tree.radius) == pytest.approx(radius, rel=0.12)
    assert tree.xyz[tree.roots, 0] == pytest.approx([10], abs=3)


def test_a_path_in_a_single_plane(tubes, cable):
    flat = [(x, y, 0) for x, y, _ in BEND]
    editor = nm.Editor(tubes(flat, shape=(1, 80, 100))[0], model="none")
    editor.connect(flat[0], flat[-1])
    assert length_scores(editor.tree, cable(flat), 1.5)["f1"] > 0.98


def test_a_fibre_that_swings_far_from_both_clicks_is_followed(tubes, cable):
    loop = [(20, 5, 6), (20, 72, 6), (70, 72, 6), (70, 5, 6)]
    editor = editor_of(tubes(loop))
    editor.connect(loop[0], loop[-1])
    assert length_scores(editor.tree, cable(loop), 2)["f1"] > 0.97


def test_a_path_crosses_gaps_and_joins_the_pieces_that_it_runs_along(tubes, cable):
    pieces = [[(x, 40, 6), (x + 16, 40, 6)] for x in (10, 42, 74)]
    editor = editor_of(tubes(*pieces), cable(*pieces))
    editor.connect(*LINE)
    assert len(editor.tree.roots) == 1 and len(editor.tree.tips) == 2
    assert editor.tree.length == pytest.approx(80, abs=1.5)


def test_a_branch_joins_where_it_leaves_even_between_the_nodes_of_a_sparse_tree(tubes):
    editor = editor_of(tubes(LINE, [(50, 40, 6), (60, 70, 6)]), nm.Tree.build(LINE, [-1, 0], 2, 2))
    editor.connect((60, 70, 6), LINE[0])
    tree = editor.tree
    assert tree.xyz[tree.branch_points] == pytest.approx(np.array([[50, 40, 6]]), abs=2.5)
    assert tree.length == pytest.approx(80 + np.hypot(10, 30), abs=3)
    assert tree.roots.tolist() == [0] and (tree.type == 2).all()


def test_a_fibre_that_is_only_crossed_stays_apart(tubes, cable):
    across = [(50, 10, 6), (50, 70, 6)]
    editor = editor_of(tubes(LINE, across), cable(across))
    editor.connect(*LINE)
    assert sorted(round(part.length / 10) for part in editor.tree.split()) == [6, 8]


def test_a_ring_is_never_closed(tubes, cable):
    ring = [(40, 20, 6), (20, 20, 6), (20, 60, 6), (80, 60, 6), (80, 20, 6), (60, 20, 6)]
    editor = editor_of(tubes([*ring, ring[0]]), cable(ring))
    with pytest.raises(nm.NeuronError, match="loop"):
        editor.connect(ring[0], ring[-1])
    assert not editor.modified


def test_a_path_ends_in_the_soma_which_stays_the_root(tubes, cable):
    soma = nm.Tree.build([LINE[0]], [-1], 7, SOMA)
    editor = editor_of(tubes(LINE), nm.Tree.concatenate([cable([(40, 40, 6), LINE[1]]), soma]))
    editor.connect((45, 40, 6), (12, 41, 6))
    tree = editor.tree
    assert tree.type[tree.roots].tolist() == [SOMA]
    assert (np.linalg.norm(tree.xyz - LINE[0], axis=1) < 6).sum() == 1


def test_a_path_in_a_huge_stack_reads_only_its_surroundings_and_only_once(tubes, cable):
    class Tiled:
        shape, dtype, ndim, read = (12, 80_000, 100_000), np.dtype("f4"), 3, 0

        def __getitem__(self, box):
            rows = [
                np.arange(n)[s] % m for s, n, m in zip(box, self.shape, tile.shape, strict=True)
            ]
            self.read += np.prod([len(row) for row in rows])
            return tile[np.ix_(*rows)]

    tile, stack, shift = tubes(BEND), Tiled(), np.array([50_000, 40_000, 0])
    editor = editor_of(stack)
    editor.connect(BEND[0] + shift, BEND[-1] + shift)
    assert distance_to_cable(editor.tree.xyz - shift, cable(BEND)).max() < 1.5
    assert 0 < (first := stack.read) < 2e7
    editor.undo()
    editor.connect(BEND[0] + shift, BEND[-1] + shift)
    assert stack.read == first


def test_a_ray_finds_the_fibre_that_it_passes(tubes):
    stack, direction = nm.Stack(tubes(LINE)), np.array([0.0, 0.6, 0.8])
    found = fibre_on_ray(stack, np.array([30, 41, 6]) - 500 * direction, direction)
    assert found == pytest.approx([30, 40, 6], abs=1)
    assert fibre_on_ray(stack, np.array([300.0, 0, 0]), direction) is None


@pytest.mark.parametrize("place", [(500, 1, 1), (1, 2), (np.nan, 1, 1), "soma"])
def test_a_place_that_is_none_is_refused(tubes, place):
    with pytest.raises(nm.NeuronError, match="x, y, z"):
        editor_of(tubes(LINE)).connect(LINE[0], place)


def test_a_stack_of_wide_fibres_is_connected_and_traced_again_at_its_own_scale():
    z, y, x = np.indices((9, 210, 320))
    away = np.minimum(np.hypot(y - 60, x - x.clip(40, 280)), np.hypot(x - 160, y - y.clip(60, 170)))
    fibres = 200 * 0.5 ** ((away / 10) ** 2 + ((z - 4) / 1.5) ** 2)
    editor = nm.Editor(np.random.default_rng(1).normal(100 + fibres, 3), voxel_size=(1, 1, 5))
    editor.connect((60, 67, 4), (260, 53, 4))
    assert editor.tree.xyz[:, 1] == pytest.approx(60, abs=4.5)
    assert np.median(editor.tree.radius) == pytest.approx(10, abs=1)
    editor.trace()
    assert "resampled_by" in editor.tree.header and len(editor.tree.roots) == 1
    editor.delete_branch((160, 130, 4))
    editor.trace(0.7)
    assert editor.tree.length == pytest.approx(240, abs=25) and editor.tree.child_counts.max() <= 2
    assert editor.snap((160, 130, 4)) is None
