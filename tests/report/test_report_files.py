from dataclasses import replace

import numpy as np
import pytest
import tifffile

from neuron_monai import NeuronError, NeuronWarning, Stack, Tree
from neuron_monai.io import write_stack, write_swc
from neuron_monai.io.stacks.identity import stack_id
from neuron_monai.report import write_report


def test_figures_are_in_micrometres_only_where_the_size_is_known(y_tree, image_of, tmp_path):
    image = image_of(y_tree)
    plain = write_report(image, y_tree, tmp_path / "a.html")
    assert (plain.length, plain.unit, plain.branch_points, plain.tips) == (160, "voxels", 1, 3)
    sized = write_report(image, y_tree, tmp_path / "b.html", voxel_size=(0.5, 0.5, 9))
    assert (sized.length, sized.unit) == (80, "µm")


def test_a_trace_in_micrometres_is_put_back_on_its_stack(y_tree, image_of, tmp_path):
    write_swc(replace(y_tree, spacing=(3, 2, 2)), tmp_path / "a.swc", "um")
    found = write_report(
        image_of(y_tree), tmp_path / "a.swc", tmp_path / "a.html", reference=y_tree
    )
    assert (found.length, found.missed, found.extra, found.places) == (320, 0, 0, 0)


def test_a_lost_arm_is_missed_and_an_invented_one_is_extra(y_tree, image_of, tmp_path):
    traced = Tree.build([*y_tree.xyz[:3], [10, 64, 5]], [-1, 0, 1, 0])
    found = write_report(image_of(y_tree), traced, tmp_path / "a.html", reference=y_tree)
    # The first 4 voxels of each lie within the tolerance.
    assert (found.missed, found.extra) == pytest.approx((46, 20), abs=1.5)


def test_a_trace_that_is_not_on_the_stack_is_pointed_out(y_tree, image_of, tmp_path):
    with pytest.raises(NeuronError, match="wholly outside"):
        write_report(image_of(y_tree), replace(y_tree, xyz=y_tree.xyz + 500), tmp_path / "a.html")
    with pytest.warns(NeuronWarning, match="lies outside"):
        write_report(image_of(y_tree)[..., :60], y_tree, tmp_path / "a.html")


def test_the_command_writes_beside_the_swc_and_never_overwrites(cli, y_tree, image_of, tmp_path):
    write_stack(tmp_path / "a.tif", image_of(y_tree))
    write_swc(y_tree, tmp_path / "a.swc")
    arguments = ("report", tmp_path / "a.tif", tmp_path / "a.swc")
    assert cli(*arguments).exit_code == 0 and (tmp_path / "a.html").exists()
    again = cli(*arguments)
    assert again.exit_code == 2 and "--overwrite" in again.stderr
    assert cli(*arguments, "--overwrite").exit_code == 0


def test_a_batch_goes_on_past_a_bad_trace_and_keeps_its_index(cli, y_tree, image_of, tmp_path):
    for name in ("bad", "index", "untraced"):
        write_stack(tmp_path / f"stacks/{name}.tif", image_of(y_tree))
    write_swc(y_tree, tmp_path / "traces/index.swc")
    (tmp_path / "traces/bad.swc").write_text("1 3 0 0 0 1 7\n")
    traces = tmp_path / "traces"
    result = cli("report", tmp_path / "stacks", traces, "--reference", traces, "-o", tmp_path / "r")
    assert result.exit_code == 2
    warning, error = result.stderr.splitlines()
    assert "untraced.tif" in warning and "bad.swc" in error
    assert {page.name for page in (tmp_path / "r").iterdir()} == {"index.html", "index_.html"}
    assert 'href="index.html"' in (tmp_path / "r/index_.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("options", [(), ("--units", "um")])
def test_another_tools_micrometres_are_put_on_the_stack(cli, y_tree, image_of, tmp_path, options):
    write_stack(tmp_path / "a.tif", image_of(y_tree), (2, 0.5, 0.5))
    write_swc(replace(y_tree, xyz=y_tree.xyz * (0.5, 0.5, 2), units=None), tmp_path / "a.swc")
    result = cli("report", tmp_path / "a.tif", tmp_path / "a.swc", *options)
    assert " 80 µm of cable" in result.stdout
    assert ("read as micrometres" in result.stderr) == (not options)


def test_a_z_step_with_no_unit_counts_in_the_length(tmp_path):
    stack = Stack(np.zeros((12, 20, 20), np.uint8), ratios=(3.0, 1.0, 1.0))
    found = write_report(stack, Tree.build([[5, 5, 0], [5, 5, 10]], [-1, 0]), tmp_path / "a.html")
    assert (found.length, found.unit) == (30, "voxels")


def test_each_tree_has_its_own_sholl_profile(y_tree, image_of, tmp_path):
    forest = Tree.concatenate([Tree.build([[10, 70, 5], [60, 70, 5]], [-1, 0]), y_tree])
    ((number, radii, counts),) = write_report(image_of(forest), forest, tmp_path / "a.html").sholl
    crossings = dict(zip(radii, counts, strict=True))
    assert number == 2 and [crossings[radius] for radius in (35, 55, 65, 105)] == [1, 1, 2, 0]


def test_a_trace_from_another_stack_is_pointed_out(y_tree, image_of, tmp_path, recwarn):
    image = image_of(y_tree)
    for name, voxels in (("a.nii", image), ("b.tif", image), ("day2/a.tif", image + 1)):
        write_stack(tmp_path / name, voxels)
    named = replace(y_tree, header={"source": "a.tif"})
    known = replace(y_tree, header={"source": "a.tif", "source_id": stack_id(Stack(image))})
    for name, tree in (("a.nii", named), ("b.tif", known)):
        write_report(tmp_path / name, tree, tmp_path / "a.html", overwrite=True)
    assert not [note for note in recwarn if note.category is NeuronWarning]
    for name, tree in (("b.tif", named), ("day2/a.tif", known)):
        with pytest.warns(NeuronWarning, match=r"traced from another stack \(a.tif\)"):
            write_report(tmp_path / name, tree, tmp_path / "a.html", overwrite=True)


def test_each_trace_is_shown_on_the_time_point_and_channel_it_came_from(
    cli, y_tree, image_of, tmp_path
):
    image = image_of(y_tree)
    noise = image_of(y_tree, lambda x, y, z: 0)
    channels = {"axes": "TCZYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", np.array([[noise, noise], [noise, image]]), metadata=channels
    )
    header = {"source": "a.ome.tif", "time": "1", "channel": "1"}
    write_swc(replace(y_tree, header=header), swc := tmp_path / "traces/a_t1.swc")
    write_swc(y_tree, plain := tmp_path / "plain.swc")
    for arguments, page in (
        ((swc.parent,), swc),
        ((swc.parent, "--time", "all", "--overwrite"), swc),
        ((plain, "--time", 1, "--channel", "GFP"), plain),
    ):
        result = cli("report", tmp_path / "a.ome.tif", *arguments)
        text = page.with_suffix(".html").read_text(encoding="utf-8")
        assert result.stderr == "" and "a.ome.tif, time 1" in text and "stands out" in text
    other = cli("report", tmp_path / "a.ome.tif", swc, "--time", 0, "-o", tmp_path / "o.html")
    assert "was traced from time 1" in other.stderr
    cli(
        "report",
        tmp_path / "a.ome.tif",
        plain,
        "--time",
        "all",
        "--channel",
        1,
        "-o",
        tmp_path / "all",
    )
    assert sorted(page.name for page in tmp_path.glob("all/*")) == [
        "plain_t0.html",
        "plain_t1.html",
    ]


def test_too_many_nodes_are_refused_before_the_file_is_parsed(cli, tmp_path):
    # No line of it is a node, so any attempt to read it would fail in another way.
    (tmp_path / "a.swc").write_bytes(b"1\n" * 10_000_000)
    result = cli("report", tmp_path / "a.tif", tmp_path / "a.swc")
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2 and "a.swc: has over 2,000,000 nodes" in line


def test_a_wide_stack_of_pure_noise_gives_a_page_under_10_mb(y_tree, tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (6, 2400, 2400), np.uint8)
    assert write_report(noise, y_tree, tmp_path / "a.html").page.stat().st_size < 10e6


def test_a_report_on_a_noisy_real_stack_is_under_10_mb(shared, tmp_path):
    stack, swc = shared / "real/sensory_M4-4.tif", shared / "real/sensory_M4-4.swc"
    assert write_report(stack, swc, tmp_path / "a.html", reference=swc).page.stat().st_size < 10e6
