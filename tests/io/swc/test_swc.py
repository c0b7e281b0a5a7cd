import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neuron_monai import NeuronError, NeuronWarning, Tree
from neuron_monai.io import read_swc, write_swc
from neuron_monai.morphology.ordering import depth_first

Y = "1 1 0 0 0 2.5 -1\n2 3 0 4.5 0 1 1\n3 3 3 8.5 0 1 2\n4 3 -3 8.5 0 1 2\n"
SPELLINGS = {
    "tabs": Y.replace(" ", "\t"),
    "commas": Y.replace(" ", ","),
    "commas and spaces": Y.replace(" ", ", "),
    "quoted": re.sub(r"(\S+)", r'"\1"', Y).replace(" ", ","),
    "semicolons and decimal commas": Y.replace(" ", ";").replace(".", ","),
    "decimal commas": Y.replace(".", ","),
    "CR": Y.replace("\n", "\r"),
    "CR LF and an end mark": Y.replace("\n", "\r\n") + "\x1a",
    "titles": "Cell 3 of 12\nid type x y z radius parent\n" + Y,
    "extra columns": Y.replace("\n", " 0 axon\n"),
    "comments": "  # é\n" + Y.replace("\n", " # note\n\n"),
    "float ids": re.sub(r"(?m)^(\d)", r"\1.0e0", Y),
    "children first": "".join(Y.splitlines(keepends=True)[::-1]),
    "ids from 0": "0 1 0 0 0 2.5 -1\n1 3 0 4.5 0 1 0\n2 3 3 8.5 0 1 1\n3 77 -3 8.5 0 1 1",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.swc").write_bytes(text.encode(encoding))
        return read_swc(tmp_path / "a.swc", **options)

    return read


@st.composite
def forests(draw):
    count = draw(st.integers(0, 30))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    parent = [draw(st.integers(-1, node - 1)) for node in range(count)]
    xyz, radius = rng.normal(0, 500, (count, 3)), rng.random(count)
    return Tree.build(xyz, parent, radius, rng.integers(0, 9, count)).take(rng.permutation(count))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_y_is_the_same_however_it_is_spelt(spelling, read):
    tree = read(SPELLINGS[spelling])
    assert (len(tree), len(tree.roots), tree.length, tree.radius.max()) == (4, 1, 14.5, 2.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
def test_every_encoding_keeps_the_first_node_and_the_comments(encoding, read):
    tree = read(Y + "# 0.5 µm\n", encoding)
    assert (len(tree), tree.comments) == (4, ("0.5 µm",))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("5 3 0 0 0 1 5", "cycle"),
        ("5 3 0 0 0 1 6\n6 3 0 0 0 1 5", "cycle"),
        ("5 3 0 0 0 1 9", "parent 9 is missing"),
        ("2 3 0 0 0 1 1", "id 2 is repeated"),
        ("5 3 0 NA 0 1 1", "y 'NA' is not a number"),
        ("5 3 nan 0 0 1 1", "x 'nan' is not a number"),
        ("5 3 0 0 1e999 1 1", "z '1e999' is not a number"),
        ("5.5 3 0 0 0 1 1", "not a whole number"),
        ("5 3 0 0", "4 columns"),
    ],
)
def test_a_bad_node_is_refused_with_its_line(line, cause, read):
    with pytest.raises(NeuronError, match=f"a.swc: line 6: .*{cause}"):
        read(f"# header\n{Y}{line}\n")


@pytest.mark.parametrize("first", ["1 1 NA NA NA 1 -1", "one 1 0 0 0 1 -1"])
def test_a_bad_first_node_is_not_taken_for_a_title(first, read):
    with pytest.raises(NeuronError, match=r"line 1: .* is not a number"):
        read(first)


@pytest.mark.parametrize("radius", ["2", '"2"'])
def test_a_table_that_names_its_columns_may_order_them_freely(radius, read):
    tree = read(f",node_id,parent_id,z,y,x,radius,label\n0,1,-1,30,20,10,{radius},1\n")
    assert (tree.xyz.tolist(), tree.radius[0], tree.type[0]) == ([[10, 20, 30]], 2, 1)


def test_an_empty_cell_does_not_shift_the_columns(read):
    with pytest.raises(NeuronError, match="line 2: x '' is not a number"):
        read("1\t1\t0\t0\t0\t1\t-1\t1\n2\t3\t\t0\t0\t1\t1\t1\n")


@pytest.mark.parametrize(
    "text", ["", "\n", "Dear colleague,\nhere is the tree.", "II*\0\x08\0abcdefg"]
)
def test_what_is_no_swc_is_refused(text, read):
    with pytest.raises(NeuronError, match=r"empty|not an SWC"):
        read(text)


def test_orphans_become_roots_on_request(read):
    with pytest.warns(NeuronWarning, match="line 5: parent 9 is missing"):
        assert len(read(Y + "5 3 0 0 0 1 9", orphans=True).roots) == 2


def test_an_unknown_radius_is_zero_with_a_warning(read):
    with pytest.warns(NeuronWarning, match="radii"):
        assert read(Y.replace("2.5", "NA")).radius.tolist() == [0, 1, 1, 1]


def test_a_janelia_offset_is_added_once(read, tmp_path):
    write_swc(read("# OFFSET 10 20 30\n" + Y), tmp_path / "b.swc")
    assert read_swc(tmp_path / "b.swc").xyz[0].tolist() == [10, 20, 30]


@settings(max_examples=300)
@given(st.dictionaries(st.integers(0, len(Y) - 1), st.sampled_from(b'019-.e ,;\t\n\r#\0\xff"x')))
@pytest.mark.filterwarnings("ignore::neuron_monai.NeuronWarning")
def test_a_mutated_file_is_a_sound_forest_or_refused(tmp_path_factory, changes):
    path = tmp_path_factory.getbasetemp() / "mutant.swc"
    path.write_bytes(bytes(changes.get(i, byte) for i, byte in enumerate(Y.encode())))
    try:
        tree = read_swc(path).sorted()
    except NeuronError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert (tree.parent < np.arange(len(tree))).all() and np.isfinite(tree.length)


@given(forests(), st.text())
def test_what_is_written_is_read_back_in_standard_form(tmp_path_factory, tree, text):
    path = tmp_path_factory.getbasetemp() / "forest.swc"
    header = {"model": "default", "input": text + "\n9 9 9 9 9 9 -1"}
    write_swc(replace(tree, spacing=(2, 0.5, 0.25), header=header), path, overwrite=True)
    back, expected = read_swc(path), depth_first(tree)
    assert np.allclose(back.xyz, expected.xyz, atol=1e-4)
    assert np.allclose(back.radius, expected.radius, atol=1e-4)
    assert np.array_equal(back.parent, expected.parent) and np.array_equal(back.type, expected.type)
    assert (back.spacing, back.units, back.header["model"]) == ((2, 0.5, 0.25), "voxel", "default")
    rows = [row.split(b" ") for row in path.read_bytes().split(b"\n")[:-1] if row[:1] != b"#"]
    assert [(int(row[0]), len(row)) for row in rows] == [(i + 1, 7) for i in range(len(tree))]


def test_micrometres_scale_each_axis_and_need_a_voxel_size(tmp_path):
    tree = Tree.build([4, 4, 4], [-1], radius=2)
    with pytest.raises(NeuronError, match="--voxel-size"):
        write_swc(tree, tmp_path / "a.swc", "um")
    write_swc(replace(tree, spacing=(2, 0.5, 0.25)), tmp_path / "a.swc", "um")
    back = read_swc(tmp_path / "a.swc")
    assert (back.xyz.tolist(), back.radius[0], back.units) == ([[1, 2, 8]], 0.5, "um")
    write_swc(back, tmp_path / "b.swc", "voxel")
    assert read_swc(tmp_path / "b.swc").xyz.tolist() == [[4, 4, 4]]


@pytest.mark.parametrize("library", ["navis", "morphio", "neurom"])
@pytest.mark.parametrize("root_type", [1, 3], ids=["soma", "no soma"])
def test_other_tools_load_what_we_write(library, root_type, tmp_path):
    tool = pytest.importorskip(library)
    xyz = [[0, 0, 0], [0, 2, 0], [0, 6, 0], [3, 10, 0], [-3, 10, 0]]
    tree = Tree.build(xyz, [-1, 0, 1, 2, 2], type=[root_type, 3, 3, 3, 3])
    path = tmp_path / "a.swc"
    write_swc(replace(tree, header={"input": "Zelle ä.tif"}), path)
    # MorphIO and NeuroM do not count the edge from the soma to a neurite.
    neurites = 14 if root_type == 1 else 16
    if library == "navis":
        assert tool.read_swc(path).cable_length == 16
    elif library == "morphio":
        steps = [np.diff(section.points, axis=0) for section in tool.Morphology(path).sections]
        assert np.linalg.norm(np.concatenate(steps), axis=1).sum() == neurites
    else:
        assert tool.get("total_length", tool.load_morphology(path)) == neurites
