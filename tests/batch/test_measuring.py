"""`measure` and `edit`, from files to files."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import neuron_monai as nm
from neuron_monai.batch.editing import write_split
from neuron_monai.batch.measuring import write_cells

FOREIGN = "1 1 0 0 0 2 -1\n2 3 30 0 0 1 1\n"


@pytest.fixture
def pair():
    """Two cells in voxels of 0.5 µm: one of 10 µm, and one of 20 µm with a twig of 1."""
    xyz = [[0, 0, 0], [20, 0, 0], [0, 30, 0], [20, 30, 0], [40, 30, 0], [20, 32, 0]]
    tree = nm.Tree.build(xyz, [-1, 0, -1, 2, 3, 3], 1, [1, 3, 1, 3, 3, 3])
    return replace(tree, spacing=(2, 0.5, 0.5))


@pytest.fixture
def here(tmp_path, monkeypatch, pair):
    monkeypatch.chdir(tmp_path)
    nm.write_swc(pair, "traces/pair.swc")
    return tmp_path


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_folder_gives_three_tables_in_micrometres(cli, here):
    result = cli("measure", "traces", "--sholl", "s.csv", "--branches", "b.csv", "--sholl-step", 8)
    assert (result.exit_code, result.stderr) == (0, "")
    assert [list(row.values())[:5] for row in table("cells.csv")] == [
        ["pair.swc", "traces", "1", "um", "10"],
        ["pair.swc", "traces", "2", "um", "21"],
    ]
    assert [row["radius"] for row in table("s.csv")] == ["8", "16", "8", "16", "24"]
    assert sorted(float(row["length"]) for row in table("b.csv")) == [1, 10, 10, 10]
    again = cli("measure", "traces")
    assert again.exit_code == 2 and "--overwrite" in again.stderr


def test_pandas_takes_the_records_and_they_equal_the_file(here, pair):
    pandas = pytest.importorskip("pandas")
    assert write_cells(["traces/pair.swc"], "cells.csv") == 2
    frame = pandas.DataFrame(nm.measure("traces"))
    pandas.testing.assert_frame_equal(frame, pandas.read_csv("cells.csv").astype(frame.dtypes))
    assert [row["length"] for row in nm.measure(pair)] == [10, 21]


def test_names_stay_text_in_a_spreadsheet(cli, here, pair):
    for name in ("=1+1", "神经元, a"):
        nm.write_swc(pair, f"@odd/{name}.swc")
    cli("measure", "@odd")
    assert (here / "cells.csv").read_bytes().startswith(b"\xef\xbb\xbffile,")
    assert {(row["folder"], row["file"]) for row in table("cells.csv")} == {
        ("'@odd", "'=1+1.swc"),
        ("'@odd", "神经元, a.swc"),
    }


def test_a_bad_file_gets_one_line_and_the_rest_are_measured(cli, here):
    (here / "traces/bad.swc").write_text("1 3 0 0 0 1 7\n")
    result = cli("measure", "traces")
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2 and "bad.swc" in line and len(table("cells.csv")) == 2
    with pytest.warns(nm.NeuronWarning, match="bad.swc"):
        assert len(nm.measure("traces")) == 2
    assert cli("measure", "traces/bad.swc", "-o", "none.csv").exit_code == 2
    assert not (here / "none.csv").exists()


@pytest.mark.parametrize(
    ("options", "rows", "said"),
    [
        ((), [("unknown", "30"), ("um", "10")], "differ in units"),
        (("--units", "um"), [("um", "30"), ("um", "10")], ""),
        (("--units", "voxel"), [("voxel", "30"), ("um", "10")], "differ in units"),
        (("--voxel-size", "2,2,2"), [("um", "60"), ("um", "40")], "taken as voxels"),
        (("--voxel-size", "2,2,2", "--units", "um"), [("um", "30"), ("um", "40")], ""),
    ],
)
def test_units_are_never_mixed_or_guessed_in_silence(cli, here, options, rows, said):
    (here / "traces/other.swc").write_text(FOREIGN)
    result = cli("measure", "traces", *options)
    assert [(row["units"], row["length"]) for row in table("cells.csv")[:2]] == rows
    assert said in result.stderr and bool(said) == bool(result.stderr)


def test_a_corrected_voxel_size_also_corrects_our_micrometres(here, pair):
    nm.write_swc(pair, "um.swc", "um")
    assert nm.measure("um.swc", voxel_size=(1, 1, 1))[0]["length"] == 20


@pytest.mark.parametrize(
    "options",
    [
        ("-o", "traces/pair.swc", "--overwrite"),
        ("--sholl", "cells.csv"),
        ("--sholl-step", 0),
        ("--units", "nm"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_is_written(cli, here, options):
    result = cli("measure", "traces", *options)
    assert result.exit_code == 2 and len(result.stderr.splitlines()) == 1
    assert len(nm.read_swc("traces/pair.swc")) == 6 and not (here / "cells.csv").exists()


def test_edit_keeps_prunes_types_and_converts(cli, here):
    options = ("--keep", 1, "--min-branch", 2, "--type", "axon", "--units", "um")
    result = cli("edit", "traces/pair.swc", *options, "-o", "clean.swc")
    clean = nm.read_swc("clean.swc")
    assert (clean.units, clean.length, clean.type.tolist()) == ("um", 20, [1, 2, 2])
    assert "20.0 µm" in result.stdout and "keep 1" in clean.header["edits"]
    assert cli("edit", "traces/pair.swc", "-o", "clean.swc").exit_code == 2


def test_edit_flips_by_a_stack_then_roots_and_resamples_a_folder(cli, here):
    nm.write_stack("a.tif", np.zeros((2, 41, 50), np.uint8))
    cli("edit", "traces", "--flip-y", "a.tif", "--root", "20,40,0", "--resample", 2, "-o", "out")
    edited = nm.read_swc("out/pair.swc")
    assert edited.xyz[edited.roots].tolist() == [[20, 40, 0], [0, 10, 0]]
    assert len(edited) == 2 + 2 + 10 + 1


def test_an_edit_that_leaves_nothing_writes_nothing(cli, here):
    (here / "a.swc").write_text(FOREIGN.replace("1 1 0", "1 3 0"))
    result = cli("edit", "a.swc", "--keep", "somas", "-o", "a.swc", "--overwrite")
    assert result.exit_code == 2 and len(nm.read_swc("a.swc")) == 2


def test_neurom_opens_each_file_of_a_split(cli, here):
    neurom = pytest.importorskip("neurom")
    assert cli("edit", "traces/pair.swc", "--split", "-o", "cells/").exit_code == 0
    cells = [neurom.load_morphology(f"cells/pair_tree{number}.swc") for number in (1, 2)]
    assert [cell.soma.center[1] for cell in cells] == [0, 30]


def test_a_trace_and_its_split_are_not_counted_twice(here, pair):
    parts = write_split(pair, "traces/pair.swc")
    with pytest.warns(nm.NeuronWarning, match="pair_tree1.swc and 1 more: left out"):
        assert [row["file"] for row in nm.measure("traces")] == ["pair.swc"] * 2
    assert [row["length"] for row in nm.measure(parts)] == [10, 21]


def test_a_new_split_leaves_no_tree_of_the_old_one(here, pair):
    write_split(pair, "cells/a.swc")
    (here / "cells/a_tree7.swc").write_text(FOREIGN)
    with pytest.raises(nm.NeuronError, match="--overwrite"):
        write_split(pair.split()[1], "cells/a.swc")
    write_split(pair.split()[1], "cells/a.swc", overwrite=True)
    assert sorted(path.name for path in here.glob("cells/*")) == ["a_tree1.swc", "a_tree7.swc"]


def test_edit_mends_a_missing_parent_only_when_asked(cli, here):
    (here / "a.swc").write_text(FOREIGN + "3 3 0 9 0 1 77\n")
    assert cli("edit", "a.swc", "-o", "b.swc").exit_code == 2
    assert cli("edit", "a.swc", "--orphans", "-o", "b.swc").exit_code == 0
    assert len(nm.measure("b.swc", units="um")) == 2
