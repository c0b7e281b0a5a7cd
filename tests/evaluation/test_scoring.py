import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from neuron_monai import NeuronError, NeuronWarning
from neuron_monai.evaluation.scoring import evaluate
from neuron_monai.io import write_stack, write_swc
from neuron_monai.morphology import Tree


def line(y=0):
    return Tree.build([[0, y, 5], [40, y, 5]], [-1, 0])


@pytest.fixture
def folders(tmp_path):
    for name, y in (("a", 0), ("=b", 3)):
        write_swc(line(y), tmp_path / "traces" / f"{name}.swc")
        write_swc(line(), tmp_path / "gold" / f"{name}.swc")
    return tmp_path / "traces", tmp_path / "gold"


def test_folders_pair_by_name_and_a_missing_trace_scores_zero(folders):
    write_swc(line(), folders[1] / "lost.swc")
    with pytest.warns(NeuronWarning, match="scored as empty: lost"):
        scores = evaluate(*folders)
    assert scores.cases["=b"]["esa"] == 3
    assert (scores.mean["f1"], scores.mean["esa"]) == pytest.approx((2 / 3, 1.5))


def test_a_file_finds_its_partner_in_a_folder(folders):
    assert list(evaluate(folders[0] / "a.swc", folders[1]).cases) == ["a"]


def test_micrometres_and_voxels_are_reconciled(tmp_path):
    tree = replace(line(9), spacing=(2.0, 0.5, 0.5))
    write_swc(tree, tmp_path / "um.swc", units="um")
    (tmp_path / "bare.swc").write_text("1 3 0 4.5 10 1 -1\n2 3 20 4.5 10 1 1\n")
    assert evaluate(tmp_path / "um.swc", line(9)).mean["esa"] == 0
    assert evaluate(tree, tmp_path / "bare.swc", units="um").mean["esa"] == 0
    given = {"units": "um", "voxel_size": (0.5, 0.5, 2)}
    assert evaluate(line(9), tmp_path / "bare.swc", **given).mean["esa"] == 0
    with pytest.raises(NeuronError, match="--voxel-size"):
        evaluate(line(9), tmp_path / "bare.swc", units="um")
    with pytest.warns(NeuronWarning, match="--units um"):
        evaluate(tmp_path / "um.swc", tmp_path / "bare.swc")


def test_a_map_is_scored_against_the_mask_beside_its_stack(tmp_path):
    ramp = np.broadcast_to(np.arange(8, dtype=np.float32) / 8, (6, 8, 8))
    write_stack(tmp_path / "maps/cell_foreground.tif", ramp)
    write_stack(tmp_path / "data/cell.tif", 1 - ramp)
    write_stack(tmp_path / "data/cell_mask.tif", (ramp > 0.7).astype(np.uint8))
    write_swc(line(), tmp_path / "data/cell.swc")
    scores = evaluate(tmp_path / "maps", tmp_path / "data").cases["cell"]
    assert (scores["dice"], scores["iou"]) == pytest.approx((2 / 3, 0.5))


def test_the_command_prints_a_table_and_writes_csv_or_json(cli, folders, tmp_path):
    table = cli("evaluate", *folders, "-o", tmp_path / "s.csv").stdout.splitlines()
    assert table[-1].split() == ["mean", *["1.000"] * 4, "1.500", "1.500", "0.500", *["0.000"] * 3]
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [(row["case"], row["esa"]) for row in rows][::2] == [("'=b", "3.0"), ("mean", "1.5")]
    assert "--overwrite" in cli("evaluate", *folders, "-o", tmp_path / "s.csv").stderr
    cli("evaluate", *folders, "--tolerance", 2, "-o", tmp_path / "s.json")
    scores = json.loads((tmp_path / "s.json").read_text())["cases"]["=b"]
    assert (scores["f1"], scores["connections"]) == (0, None)


def test_a_gold_node_without_its_parent_is_a_root_with_a_warning(tmp_path):
    (tmp_path / "gold.swc").write_text("2 3 0 0 5 1 1\n3 3 40 0 5 1 2\n")
    with pytest.warns(NeuronWarning):
        assert evaluate(line(), tmp_path / "gold.swc").mean["f1"] == 1


def test_a_damaged_file_does_not_stop_the_others(cli, folders):
    (folders[0] / "=b.swc").write_text("1 3 0 0 0 1 7\n")
    done = cli("evaluate", *folders)
    assert done.exit_code == 2
    assert "=b.swc: line 1" in done.stderr
    assert done.stdout.splitlines()[1].startswith("a ")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nowhere gold", "no such file"),
        ("stack.tif gold/a.swc", "a tree and a stack"),
        ("stack.tif other.tif", "shapes"),
        ("empty gold", "holds no"),
        ("traces gold --tolerance 0", "positive"),
        ("traces gold --units mm", "voxel or um"),
        ("traces gold --voxel-size 1,x", "three numbers"),
        ("traces gold -o s.txt", ".csv or .json"),
    ],
)
def test_a_mistake_gives_one_line(cli, folders, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    write_stack("stack.tif", np.ones((5, 6, 6), np.uint8))
    write_stack("other.tif", np.ones((5, 6, 7), np.uint8))
    done = cli("evaluate", *arguments.split())
    assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr
