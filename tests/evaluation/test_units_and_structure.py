from dataclasses import replace

import numpy as np
import pytest

from neuron_monai import NeuronWarning, Tree, evaluate, write_stack

BENT = Tree.build([[10, 40, 4], [50, 40, 4], [50, 70, 4]], [-1, 0, 1])
SPACING = (1.0, 0.5, 0.5)


def line(y, start=0, stop=80):
    return Tree.build([[start, y, 0], [stop, y, 0]], [-1, 0])


def errors(traced, gold):
    scores = evaluate(traced, gold).mean
    return [scores[name] for name in ("doubled", "merges", "splits")]


def bare(path, scale=1):
    rows = zip(BENT.xyz * scale, (-1, 1, 2), strict=True)
    path.write_text(
        "".join(f"{i} 3 {x} {y} {z} 1 {up}\n" for i, ((x, y, z), up) in enumerate(rows, 1))
    )
    return path


def test_a_fibre_traced_twice_is_half_doubled():
    assert errors(Tree.concatenate([line(1), line(-2)]), line(0)) == pytest.approx([0.5, 0, 0])


def test_a_zigzag_that_overshoots_is_not_doubled():
    xyz = [[x, x % 2 * 2, 0] for x in range(-3, 84)]
    assert errors(Tree.build(xyz, np.arange(len(xyz)) - 1), line(0)) == [0, 0, 0]


def test_joining_two_neurons_is_a_merge_and_each_break_is_a_split():
    two = Tree.concatenate([line(0), line(20)])
    assert errors(replace(two, parent=np.array([-1, 0, 0, 2])), two)[1:] == [1, 0]
    broken = Tree.concatenate([line(0, 0, 20), line(0, 24, 50), line(0, 53, 80), line(20)])
    assert errors(broken, two) == [0, 0, 2]


def test_two_fibres_that_cross_are_neither_merged_nor_split():
    cross = Tree.concatenate([line(0), Tree.build([[40, -30, 0], [40, 30, 0]], [-1, 0])])
    assert errors(replace(cross, xyz=cross.xyz + 1), cross) == [0, 0, 0]


def test_micrometres_are_found_from_the_other_tree(tmp_path):
    with pytest.warns(NeuronWarning, match="read as micrometres"):
        scores = evaluate(replace(BENT, spacing=SPACING), bare(tmp_path / "a.swc", SPACING[::-1]))
    assert scores.mean["f1"] == 1


def test_micrometres_are_found_from_the_stack_beside_the_gold(tmp_path):
    image = np.zeros((8, 80, 80), np.uint8)
    image[4, 40, 10:50] = image[4, 40:70, 50] = 200
    write_stack(tmp_path / "a.tif", image, SPACING)
    with pytest.warns(NeuronWarning, match="puts it on the stack"):
        assert evaluate(BENT, bare(tmp_path / "a.swc", SPACING[::-1])).mean["f1"] == 1


def test_with_no_voxel_size_a_gross_difference_in_extent_is_pointed_out(tmp_path):
    with pytest.warns(NeuronWarning, match="extent is 25 against 50"):
        evaluate(BENT, bare(tmp_path / "a.swc", SPACING[::-1]))


@pytest.mark.filterwarnings("error::neuron_monai.NeuronWarning")
def test_a_partial_trace_in_the_right_units_gets_no_warning(tmp_path):
    part = replace(Tree.build([[10, 40, 4], [25, 40, 4]], [-1, 0]), spacing=SPACING)
    assert evaluate(part, bare(tmp_path / "a.swc")).mean["precision"] == 1
