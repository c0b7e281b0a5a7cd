import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai import NeuronWarning, Tree, read_swc, write_swc
from neuron_monai.morphology.ordering import depth_first

XYZ = [[0, 0, 0], [10.123, 0, 0], [20, 5, 1], [20, -5, 2], [30, 9, 3]]
FORK = replace(
    Tree.build(XYZ, [-1, 0, 1, 1, 2]),
    spacing=(2.0, 0.5, 0.5),
    confidence=np.array([1, 0.9, 0.8, 0.7, 0.6]),
    rejected=np.array([[*XYZ[4], 40, 9, 3, 0.4], [*XYZ[3], 25, -9, 2, 0.3]]),
)


def edited(folder, tree):
    """The fork as we wrote it, and then `tree` as another tool would write it in its place."""
    write_swc(FORK, folder / "a.swc")
    rows = zip(tree.xyz, np.where(tree.parent < 0, -1, tree.parent + 7), strict=True)
    lines = [f"{i} 3 {x:.2f} {y:.2f} {z:.2f} 1 {up}\n" for i, ((x, y, z), up) in enumerate(rows, 7)]
    (folder / "a.swc").write_text("".join(lines))
    return read_swc(folder / "a.swc")


@pytest.mark.parametrize(("units", "end"), [("voxel", [40, 9, 3]), ("um", [20, 4.5, 6])])
def test_confidence_comes_back_and_the_swc_has_seven_columns(units, end, tmp_path):
    write_swc(FORK, tmp_path / "a.swc", units)
    tree = read_swc(tmp_path / "a.swc")
    assert np.loadtxt(tmp_path / "a.swc").shape == (5, 7)
    assert tree.confidence.tolist() == [1, 0.9, 0.8, 0.6, 0.7]
    assert tree.rejected[0, 3:].tolist() == [*end, 0.4]


def test_confidence_stays_with_its_edge_when_rerooted_and_renumbered(tmp_path):
    tree = edited(tmp_path, FORK.rerooted(4).take(np.arange(5)[::-1]))
    assert tree.confidence.tolist() == [1, 0.7, 0.6, 0.8, 0.9] and len(tree.rejected) == 2


def test_confidence_survives_a_change_of_units_by_another_tool(tmp_path):
    tree = edited(tmp_path, replace(FORK, xyz=FORK.xyz * (0.5, 0.5, 2)))
    assert tree.confidence.tolist() == FORK.confidence.tolist()
    assert tree.rejected[0, 3:6].tolist() == [20, 4.5, 6]


def test_a_moved_node_is_a_persons(tmp_path):
    tree = edited(tmp_path, replace(FORK, xyz=FORK.xyz + np.outer([0, 0, 1, 0, 0], [0, 1, 0])))
    assert tree.confidence.tolist() == [1, 0.9, 1, 0.7, 1]


def test_a_link_goes_with_its_deleted_cable_or_once_it_is_made(tmp_path):
    assert edited(tmp_path / "a", FORK.take(np.arange(4))).rejected[:, 6].tolist() == [0.3]
    longer = Tree.build([*XYZ, [25, -9, 2]], [-1, 0, 1, 1, 2, 3])
    assert edited(tmp_path / "b", longer).rejected[:, 6].tolist() == [0.4]


def test_another_tree_takes_nothing_from_the_file(tmp_path):
    tree = edited(tmp_path, replace(FORK, xyz=FORK.xyz + 3))
    assert tree.confidence is None and tree.rejected is None


def test_no_stale_file_stays_beside_a_new_swc(tmp_path):
    write_swc(FORK, tmp_path / "a.swc")
    write_swc(Tree.build(XYZ, FORK.parent), tmp_path / "a.swc", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.swc"]


def test_a_damaged_or_later_file_costs_only_the_confidence(tmp_path):
    write_swc(FORK, tmp_path / "a.swc")
    shutil.copy(tmp_path / "a.swc", tmp_path / "b.swc")
    (tmp_path / "a.confidence.npz").write_bytes(b"PK\3\4 cut")
    np.savez(tmp_path / "b.confidence.npz", format=2)
    for name, cause in (("a.swc", "damaged"), ("b.swc", "later version")):
        with pytest.warns(NeuronWarning, match=cause):
            assert read_swc(tmp_path / name).confidence is None


@given(st.integers(0, 60), st.integers(0, 1000))
def test_depth_first_order_is_that_of_a_recursive_walk(count, seed):
    rng = np.random.default_rng(seed)
    parent = [rng.integers(-1, row) for row in range(count)]
    tree = Tree.build(rng.random((count, 3)), parent).take(rng.permutation(count))

    def below(node):
        return [r for row in np.flatnonzero(tree.parent == node) for r in (row, *below(row))]

    assert np.array_equal(depth_first(tree).xyz, tree.xyz[below(-1)])
