import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import neuron_monai as nm
from neuron_monai.batch import pictures
from neuron_monai.morphology.comparison import compare_trees

QUICK = ("--model", "none")


@pytest.fixture(scope="module")
def specimen():
    return nm.simulate((32, 160, 192), seed=3, preset="confocal")


@pytest.fixture(scope="module")
def stack(specimen, tmp_path_factory):
    path = tmp_path_factory.mktemp("stacks") / "cell.tif"
    nm.write_stack(path, specimen.image, (specimen.z_ratio / 2, 0.5, 0.5))
    return path


def names(folder):
    return sorted(path.name for path in folder.iterdir() if path.suffix != ".npz")


def test_trace_writes_a_tree_and_a_picture_without_the_heavy_libraries(stack, specimen, tmp_path):
    script = (
        "import sys; from neuron_monai.cli import app\n"
        "app(['trace', sys.argv[1]], standalone_mode=False)\n"
        "print({'monai', 'matplotlib', 'dask', 'distributed'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, stack]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert len(lines) >= 2 and "µm of cable" in lines[0] and lines[-1] == "set()"
    assert names(tmp_path / "traces") == ["cell.png", "cell.swc"]
    assert compare_trees(nm.read_swc(tmp_path / "traces/cell.swc"), specimen.tree)["f1"] > 0.8
    assert np.ptp(np.array(Image.open(tmp_path / "traces/cell.png"))) > 200


def test_a_bad_file_gets_one_line_and_the_batch_goes_on(cli, stack, tmp_path):
    (tmp_path / "text.tif").write_text("no image")
    bad = (tmp_path / "text.tif", tmp_path / "missing.tif")
    result = cli("trace", *bad, stack, "-o", tmp_path / "out", *QUICK)
    assert result.exit_code == 2 and len(result.stderr.splitlines()) == 2
    assert names(tmp_path / "out") == ["cell.png", "cell.swc"]


@pytest.mark.parametrize("noise", [0, 20])
def test_a_stack_with_no_neuron_gives_an_empty_swc_and_says_so(cli, tmp_path, noise):
    image = np.random.default_rng(0).poisson(noise, (16, 96, 96)).astype(np.uint8)
    tifffile.imwrite(tmp_path / "blank.tif", image)
    result = cli("trace", tmp_path / "blank.tif", "-o", tmp_path)
    assert result.exit_code == 0 and "no neuron" in result.stdout
    assert len(nm.read_swc(tmp_path / "blank.swc")) == 0


def test_a_folder_of_stacks_is_a_batch_and_equal_stems_stay_apart(cli, stack, tmp_path):
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        shutil.copy(stack, tmp_path / folder)
    shutil.copy(stack, tmp_path / "a/other.tif")
    cli("trace", tmp_path / "a", tmp_path / "b/cell.tif", "-o", tmp_path / "out", *QUICK)
    assert names(tmp_path / "out")[1::2] == ["a_cell.swc", "b_cell.swc", "other.swc"]


def test_an_output_is_replaced_only_when_asked(cli, stack, tmp_path):
    (tmp_path / "cell.png").write_text("mine")
    assert "--overwrite" in cli("trace", stack, "-o", tmp_path, *QUICK).stderr
    assert names(tmp_path) == ["cell.png"] and (tmp_path / "cell.png").read_text() == "mine"
    assert cli("trace", stack, "-o", tmp_path, "--overwrite", *QUICK).exit_code == 0


@pytest.mark.parametrize(
    "option",
    [
        "--model nonesuch",
        "--tracer nonesuch",
        "--sensitivity 2",
        "--units mm",
        "--keep 0",
        "--min-branch -1",
        "--type soma",
        "--time last",
        "--root 1,2",
        "--voxel-size 1,0,1",
        "--memory 2",
        "--block 0,8,8",
        "--region 1:2",
        "--workers 0",
    ],
)
def test_a_bad_option_is_one_line_for_the_whole_batch(cli, stack, tmp_path, option):
    result = cli("trace", stack, tmp_path / "other.tif", "-o", tmp_path / "out", *option.split())
    assert result.exit_code == 2 and len(result.stderr.splitlines()) == 1
    assert not names(tmp_path)


def test_micrometres_and_regions_reach_the_swc(cli, stack, tmp_path):
    cli("trace", stack, "-o", tmp_path / "a", "--region", "70:,:,:", *QUICK)
    options = ("--region", "70,0,0,192,160,32", "--units", "um")
    cli("trace", stack, "-o", tmp_path / "b", *options, *QUICK)
    voxels, microns = (nm.read_swc(tmp_path / folder / "cell.swc") for folder in "ab")
    assert voxels.xyz[:, 0].min() >= 70
    np.testing.assert_allclose(microns.xyz[:, :2], voxels.xyz[:, :2] / 2, atol=1e-3)


def test_a_batchs_reports_get_an_index(cli, stack, tmp_path):
    other = shutil.copy(stack, tmp_path / "index.tif")
    assert cli("trace", stack, other, "-o", tmp_path / "out", "--report", *QUICK).exit_code == 0
    index = (tmp_path / "out/index_.html").read_text()
    assert "cell.html" in index and "index.html" in index


def test_compression_keeps_the_neuron(stack):
    assert compare_trees(nm.trace(stack, compress=True), nm.trace(stack))["f1"] > 0.9


def test_a_huge_forest_is_thinned_for_its_picture(monkeypatch):
    monkeypatch.setattr(pictures, "_MOST_DRAWN", 10)
    line = nm.Tree.build(np.outer(np.arange(100), (1, 0, 0)), np.arange(100) - 1)
    thin = pictures.thinned(line)
    assert (len(thin), len(thin.roots), thin.length) == (10, 1, 90)


@pytest.mark.parametrize(
    ("place", "options", "made"),
    [
        ("", (), "cell_foreground.tif"),
        ("", ("--format", "nii", "--map", "centreline"), "cell_centreline.nii"),
        ("map.ome.zarr", ("--block", "96,80,16"), "map.ome.zarr"),
    ],
)
def test_segment_writes_the_map_with_its_voxel_size(cli, stack, tmp_path, place, options, made):
    if "zarr" in made:
        pytest.importorskip("zarr")
    assert cli("segment", stack, "-o", tmp_path / place, *options, *QUICK).exit_code == 0
    assert names(tmp_path) == [made]
    found = nm.read_stack(tmp_path / made)
    output = "centreline" if "centreline" in options else "foreground"
    assert found.data.dtype == np.float32
    assert found.spacing == pytest.approx(nm.read_stack(stack).spacing, rel=1e-4)
    np.testing.assert_allclose(
        found.data[:], nm.segment(stack, model="none", output=output), atol=1e-4
    )


def test_one_file_cannot_take_several_maps(cli, stack, tmp_path):
    result = cli("segment", stack, tmp_path / "b.tif", "-o", tmp_path / "map.tif")
    assert result.exit_code == 2 and "give a folder" in result.stderr


def test_the_streaming_overlay_makes_the_map_that_segment_makes(stack, bundles, tmp_path):
    from monai.bundle import run

    configs = bundles / "default/configs"
    files = [str(configs / f"{name}.json") for name in ("inference", "inference_streaming")]
    weights = shutil.copy(bundles / "default/models/model.pt", tmp_path)
    options = {"block": [96, 160, 32], "weights": weights, "output_dir": str(tmp_path / "out")}
    run("inference", config_file=files, dataset_dir=str(stack), **options)
    assert names(tmp_path / "out") == ["cell_foreground.tif"]
    found = tifffile.imread(tmp_path / "out/cell_foreground.tif")
    np.testing.assert_array_equal(found, nm.segment(stack, block=(96, 160, 32)))


def test_every_segmenting_bundle_has_the_same_overlay(bundles):
    folders = [path for path in bundles.iterdir() if path.is_dir() and path.name != "spe_dnr"]
    assert len({(path / "configs/inference_streaming.json").read_text() for path in folders}) == 1
