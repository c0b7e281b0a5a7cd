"""The measures on a neuron worked out by hand, and against NeuroM and navis on real ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai import NeuronError, Tree, read_swc, write_swc
from neuron_monai.morphology import measure_branches, measure_trees, sholl_analysis, with_type

REAL = [f"real/OP_{n}.swc" for n in (1, 2, 3, 6, 7)]
WITH_SOMA = [f"formats/swc/{name}.swc" for name in ("neuromorpho_cng", "allen_id0")]


@pytest.fixture
def cell():
    """A soma of radius 4; a dendrite of 10 that forks into two of 10; an axon of 3 + 4, bent."""
    xyz = [[0, 0, 0], [10, 0, 0], [18, 6, 0], [18, -6, 0], [0, 0, 3], [-4, 0, 3]]
    return Tree.build(xyz, [-1, 0, 1, 1, 0, 4], [4, 1, 1, 1, 1, 1], [1, 3, 3, 3, 2, 2])


def test_every_measure_of_a_small_cell(cell):
    expected = {
        **{"tree": 1, "units": "voxel", "length": 37, "branch_points": 1, "tips": 3, "stems": 2},
        **{"branches": 4, "soma_x": 0, "soma_y": 0, "soma_z": 0, "soma_radius": 4},
        **{"max_branch_order": 2, "strahler_number": 2, "longest_path": 20},
        **{"mean_branch_length": 37 / 4, "tortuosity": (3 + 7 / 5) / 4, "mean_diameter": 2},
        **{"surface": 2 * np.pi * 37, "volume": np.pi * 37},
        **{"extent_x": 22, "extent_y": 12, "extent_z": 3, "hull_area": 132, "hull_volume": 132},
        **{"length_axon": 7, "length_dendrite": 30, "length_apical": 0, "length_other": 0},
        **{"sholl_peak": 2, "sholl_peak_radius": 5},
    }
    assert measure_trees(cell) == [pytest.approx(expected)]


def test_branches_know_their_parent_order_and_ends(cell):
    names = ("branch", "parent_branch", "type", "order", "strahler_order", "terminal", "length")
    assert [tuple(row[name] for name in names) for row in measure_branches(cell)] == [
        (1, 0, "dendrite", 1, 2, False, 10),
        (2, 1, "dendrite", 2, 1, True, 10),
        (3, 1, "dendrite", 2, 1, True, 10),
        (4, 0, "axon", 1, 1, True, 7),
    ]


def test_each_tree_has_its_own_sholl_profile_and_a_node_on_a_sphere_counts_once(cell):
    rows = sholl_analysis(Tree.concatenate([cell, replace(cell, xyz=cell.xyz + 7)]))
    profile = [(5, 2), (10, 1), (15, 2), (20, 0)]
    assert [(row["radius"], row["crossings"]) for row in rows] == profile * 2
    assert [row["tree"] for row in rows] == [1] * 4 + [2] * 4


def test_a_known_voxel_size_gives_micrometres_along_each_axis(cell):
    (row,) = measure_trees(replace(cell, spacing=(3, 2, 2)))
    assert (row["units"], row["length"], row["soma_radius"]) == ("um", 60 + 9 + 8, 8)


def test_a_three_point_soma_is_one_soma_and_no_cable(cell):
    xyz, parent = [*cell.xyz, [0, 4, 0], [0, -4, 0]], [*cell.parent, 0, 0]
    (row,) = measure_trees(Tree.build(xyz, parent, [*cell.radius, 4, 4], [*cell.type, 1, 1]))
    (plain,) = measure_trees(cell)
    assert all(row[name] == plain[name] for name in plain if not name.startswith("hull"))


def test_a_cell_is_measured_from_its_soma_wherever_its_root_is(cell):
    assert measure_trees(cell.rerooted(2)) == [pytest.approx(measure_trees(cell)[0])]


def test_what_a_tree_lacks_is_none():
    (row,) = measure_trees(Tree.build([[1, 2, 3]], [-1]))
    assert row["length"] == row["hull_volume"] == row["max_branch_order"] == 0
    assert row["soma_x"] is row["tortuosity"] is row["sholl_peak_radius"] is None
    assert measure_trees(Tree.empty()) == sholl_analysis(Tree.empty()) == []


def test_a_node_far_away_is_refused_rather_than_given_a_billion_spheres():
    with pytest.raises(NeuronError, match="--sholl-step"):
        measure_trees(Tree.build([[0, 0, 0], [1e10, 0, 0]], [-1, 0]))


@given(seed=st.integers(0, 10_000))
def test_a_forest_gives_the_rows_of_its_trees_and_their_branches_add_up(random_forest, seed):
    forest = random_forest(seed)
    branches = measure_branches(forest)
    for row, part in zip(measure_trees(forest), forest.split(), strict=True):
        assert row | {"tree": 1} == pytest.approx(measure_trees(part.sorted())[0])
        for name in ("length", "surface", "volume"):
            own = [branch[name] for branch in branches if branch["tree"] == row["tree"]]
            assert sum(own) == pytest.approx(row[name])


@pytest.mark.parametrize("name", [*REAL, "wider/lightsheet_sparse.swc"])
def test_navis_agrees_on_real_trees(shared, name, tmp_path):
    navis = pytest.importorskip("navis")
    forest = read_swc(shared / name)
    for row, part in zip(measure_trees(forest), forest.split(), strict=True):
        write_swc(part, tmp_path / "a.swc", overwrite=True)
        neuron = navis.read_swc(tmp_path / "a.swc", precision=64)
        stems = row["stems"]
        assert row["tips"] == neuron.n_leafs + (stems == 1)
        assert row["branch_points"] == neuron.n_branches + (stems > 2)
        assert row["length"] == pytest.approx(neuron.cable_length, rel=1e-3)
        assert row["tortuosity"] == pytest.approx(navis.tortuosity(neuron), rel=1e-3)
        extent = [row[f"extent_{axis}"] for axis in "xyz"]
        assert extent == pytest.approx(np.ptp(neuron.bbox, axis=1), rel=1e-3)
        if stems == 1:
            assert row["strahler_number"] == navis.strahler_index(neuron).nodes.strahler_index.max()


@pytest.mark.parametrize("name", REAL + WITH_SOMA)
def test_neurom_agrees_on_real_trees(shared, name, tmp_path):
    neurom = pytest.importorskip("neurom")
    tree = read_swc(shared / name)
    # MorphIO refuses a change of type within a branch.
    write_swc(with_type(tree, "dendrite"), tmp_path / "a.swc")
    cell = neurom.load_morphology(tmp_path / "a.swc")
    (whole,) = measure_trees(tree)
    if whole["soma_x"] is not None:
        assert whole["soma_radius"] == pytest.approx(cell.soma.radius, rel=1e-3)
        assert whole["stems"] == neurom.get("number_of_neurites", cell)
        assert whole["tips"] == neurom.get("number_of_leaves", cell)
    # NeuroM leaves out the edge from the soma to each stem's first node.
    neurites = tree.take(tree.type != 1)
    rows, branches = measure_trees(neurites), measure_branches(neurites)
    for ours, theirs in {
        "length": "total_length",
        "surface": "total_area",
        "volume": "total_volume",
        "branch_points": "number_of_forking_points",
        "branches": "number_of_sections",
    }.items():
        assert sum(row[ours] for row in rows) == pytest.approx(neurom.get(theirs, cell), rel=1e-3)
    for ours, theirs, shift in (
        ("length", "section_lengths", 0),
        ("tortuosity", "section_tortuosity", 0),
        ("path_distance", "section_path_distances", 0),
        ("strahler_order", "section_strahler_orders", 0),
        ("order", "section_branch_orders", 1),
    ):
        expected = np.sort(neurom.get(theirs, cell)) + shift
        assert sorted(row[ours] for row in branches) == pytest.approx(expected, rel=1e-3)
    if len(rows) == 1:
        profile = sholl_analysis(neurites)
        radii = [point["radius"] for point in profile]
        theirs = neurom.get("sholl_crossings", cell, center=neurites.xyz[0], radii=radii)
        assert [point["crossings"] for point in profile] == theirs
        hull = rows[0]["volume"] / neurom.get("volume_density", cell)
        assert rows[0]["hull_volume"] == pytest.approx(hull, rel=1e-3)
