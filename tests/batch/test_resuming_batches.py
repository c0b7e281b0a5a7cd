import re
import time
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

import neuron_monai as nm
from neuron_monai.batch.tracing import TraceBatch
from neuron_monai.cli import console
from neuron_monai.io import list_stacks
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.pipeline import trace_stack

SPACING = (1.0, 0.5, 0.5)
#: Two cells, the first with a twig 4 voxels long.
CELLS = Tree.build(
    [[5, 10, 4], [25, 10, 4], [55, 10, 4], [25, 14, 4], [5, 30, 2], [25, 30, 2]],
    [-1, 0, 1, 1, -1, 4],
    type=[SOMA, 3, 3, 3, SOMA, 3],
)


def rod(row):
    image = np.zeros((8, 48, 64), np.float32)
    image[4, row, 5:56] = 2000
    return np.random.default_rng(row).poisson(10 + gaussian_filter(image, 1)).astype(np.uint16)


@pytest.fixture(autouse=True)
def traced(monkeypatch):
    """The stacks that were traced. A tracer with a known answer stands in for the real one."""
    calls = []

    def known(job, work, *_):
        calls.append(job.stack)
        return CELLS, [np.eye(8, dtype=np.float32)] * 3

    monkeypatch.setattr(trace_stack, "_trace_sparse", known)
    return calls


@pytest.fixture
def run(cli, tmp_path):
    for name, row in (("a", 10), ("b", 20)):
        nm.write_stack(tmp_path / f"in/{name}.tif", rod(row), SPACING)

    def run(*options, command="trace", source="in", to="out"):
        return cli(command, tmp_path / source, "-o", tmp_path / to, "--model", "none", *options)

    return run


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_an_interrupted_batch_resumes_with_a_whole_index(run, traced, tmp_path, monkeypatch):
    write = TraceBatch.write

    def stop_at_b(self, item, *more):
        if item.name == "b":
            raise KeyboardInterrupt
        return write(self, item, *more)

    with monkeypatch.context() as patch:
        patch.setattr(TraceBatch, "write", stop_at_b)
        assert run("--report", "--measure").exit_code
    result = run("--report", "--measure")
    assert result.exit_code == 0 and "a.swc was done already" in result.stdout
    assert [stack.path.name for stack in traced] == ["a.tif", "b.tif"]
    index = (tmp_path / "out/index.html").read_text()
    assert '"a.html"' in index and '"b.html"' in index
    assert len((tmp_path / "out/cells.csv").read_text().splitlines()) == 1 + 4
    assert run("--overwrite").exit_code == 0
    assert not list((tmp_path / "out").glob("*.html"))


def test_a_corrected_swc_is_kept_and_what_is_missing_is_made(run, traced, tmp_path):
    run()
    swc = tmp_path / "out/a.swc"
    swc.write_text(corrected := swc.read_text() + "7 3 30 30 2 1 6\n")
    (tmp_path / "out/b.png").unlink()
    assert run("--split").exit_code == 0 and len(traced) == 2 and swc.read_text() == corrected
    assert len(nm.read_swc(tmp_path / "out/a_tree2.swc")) == 3
    # The fibre of b is in row 20 of 48, and the picture is 900 pixels for 64 voxels.
    picture = np.array(Image.open(tmp_path / "out/b.png"))
    assert picture[288, 400].min() > 150 > picture[600, 400].max()


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("--sensitivity 0.7", "--sensitivity was 0.5 and is now 0.7"),
        ("--units um", "--units was voxel and is now um"),
        ("--keep 1", "--keep was not set and is now 1"),
        ("--region 0:40,:,:", "--region was not set"),
        ("--voxel-size 1,1,1", "--voxel-size was 0.5,0.5,1"),
        ("--model hessian", "--model was none"),
    ],
)
def test_other_options_are_not_done_and_are_named(run, traced, option, said):
    run(source="in/a.tif")
    result = run(*option.split(), source="in/a.tif")
    assert result.exit_code == 2 and said in result.stderr and len(traced) == 1


def test_another_stack_of_the_same_name_is_not_done_but_a_copy_is(run, tmp_path):
    run()
    nm.write_stack(tmp_path / "new/a.tif", rod(30), SPACING)
    nm.write_stack(tmp_path / "new/b.nii", rod(20), SPACING)
    result = run(source="new")
    assert result.exit_code == 2 and re.fullmatch(r".*a.swc: .*another stack.*\n", result.stderr)


def test_an_swc_of_the_first_release_counts_as_done_and_a_strangers_does_not(run, tmp_path):
    header = {"model": "none", "tracer": "default", "sensitivity": "0.5"}
    nm.write_swc(replace(CELLS, spacing=SPACING, header=header), tmp_path / "out/a.swc")
    (tmp_path / "out/b.swc").write_text("1 3 0 0 0 1 -1\n")
    before = [(tmp_path / f"out/{name}.swc").read_text() for name in "ab"]
    warning, error = run().stderr.splitlines()
    assert "a.swc: does not name its stack" in warning and "b.swc: already exists" in error
    assert before == [(tmp_path / f"out/{name}.swc").read_text() for name in "ab"]


def test_an_swc_whose_editor_dropped_the_header_is_done(run, tmp_path):
    run()
    (tmp_path / "out/a.swc").write_text("1 3 5 10 4 1 -1\n2 3 50 10 4 1 1\n")
    assert run().exit_code == 0


def test_lengths_are_micrometres_and_the_hints_come_when_they_apply(run, tmp_path):
    said = run().stdout
    assert said.count("37 µm of cable") == said.count("--split") == 2
    assert said.count("--units um") == 1
    said = run("--units", "um", "--split", to="um").stdout
    assert "37 µm" in said and "--" not in said
    assert nm.read_swc(tmp_path / "um/a_tree2.swc").length == 10


@pytest.mark.parametrize(("units", "nodes"), [("voxel", 4), ("um", 3)])
def test_the_shortest_branch_is_in_the_units_of_the_swc(run, tmp_path, units, nodes):
    options = ("--min-branch", 3, "--keep", 1, "--type", "axon", "--units", units)
    run(*options, source="in/a.tif", to="mine.swc")
    tree = nm.read_swc(tmp_path / "mine.swc")
    assert tree.type.tolist() == [SOMA] + [2] * (nodes - 1)
    assert [tree.header[key] for key in ("source", "keep", "min_branch")] == ["a.tif", "1", "3"]


def test_all_time_points_get_a_file_or_a_tree_each(run, traced, tmp_path):
    series = np.stack([rod(10), rod(20)])
    tifffile.imwrite(tmp_path / "lapse.tif", series, imagej=True, metadata={"axes": "TZYX"})
    assert not run("--time", "all", source="lapse.tif").stderr
    assert names(tmp_path / "out")[1::2] == ["lapse_t0.swc", "lapse_t1.swc"]
    assert np.array_equal([stack.data for stack in traced], series)
    trees = nm.trace(tmp_path / "lapse.tif", model="none", time="all")
    assert [tree.header["time"] for tree in trees] == ["0", "1"]
    run("--time", 0, source="lapse.tif")
    assert "--time was 0 and is now 1" in run("--time", 1, source="lapse.tif").stderr


def test_a_traced_png_is_not_replaced_by_its_picture_nor_is_that_traced(run, tmp_path):
    (tmp_path / "flat").mkdir()
    Image.fromarray(rod(10)[4]).save(tmp_path / "flat/a.png")
    assert run("--overwrite", source="flat/a.png", to="flat").exit_code == 0
    assert np.array_equal(Image.open(tmp_path / "flat/a.png"), rod(10)[4])
    assert list_stacks(tmp_path / "flat") == [tmp_path / "flat/a.png"]
    run()
    assert list_stacks(tmp_path / "out") == []


@pytest.mark.parametrize("format", ["tif", "ome.tif", "nii.gz", "nrrd", "mha", "zarr"])
def test_a_batch_of_maps_resumes_unless_an_option_differs(run, format):
    if format == "zarr":
        pytest.importorskip("zarr")
    options = {"command": "segment", "source": "in/a.tif"}
    run("--format", format, **options)
    assert "done already" in run("--format", format, **options).stdout
    assert "another --region" in run("--format", format, "--region", "9:,:,:", **options).stderr


def test_long_work_prints_a_line_now_and_then_to_a_log(capfd, monkeypatch):
    monkeypatch.setattr(console, "QUIET_SECONDS", 0.05)

    def command():
        with console.progress_bar("cell") as advance:
            advance(0.4)
            time.sleep(0.5)

    console.reporting(command)()
    assert "cell: 40% done after" in capfd.readouterr().err
