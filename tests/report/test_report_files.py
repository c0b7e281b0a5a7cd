from dataclasses import replace

import numpy as np
import pytest

from neuron_monai import NeuronError, NeuronWarning, Tree
from neuron_monai.io import write_stack, write_swc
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


def test_a_batch_goes_on_past_a_2d_image_and_keeps_its_index(cli, y_tree, image_of, tmp_path):
    image = image_of(y_tree)
    for name, voxels in (("flat", image[:1]), ("index", image), ("untraced", image)):
        write_stack(tmp_path / f"stacks/{name}.tif", voxels)
    for name in ("flat", "index"):
        write_swc(y_tree, tmp_path / f"traces/{name}.swc")
    traces = tmp_path / "traces"
    result = cli("report", tmp_path / "stacks", traces, "--reference", traces, "-o", tmp_path / "r")
    assert result.exit_code == 2
    warning, error = result.stderr.splitlines()
    assert "untraced.tif" in warning and "flat.tif: a 2D image" in error
    assert {page.name for page in (tmp_path / "r").iterdir()} == {"index.html", "index_.html"}
    assert 'href="index.html"' in (tmp_path / "r/index_.html").read_text(encoding="utf-8")


def test_a_wide_stack_of_pure_noise_gives_a_page_under_10_mb(y_tree, tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (6, 2400, 2400), np.uint8)
    assert write_report(noise, y_tree, tmp_path / "a.html").page.stat().st_size < 10e6


def test_a_report_on_a_noisy_real_stack_is_under_10_mb(shared, tmp_path):
    stack, swc = shared / "real/sensory_M4-4.tif", shared / "real/sensory_M4-4.swc"
    assert write_report(stack, swc, tmp_path / "a.html", reference=swc).page.stat().st_size < 10e6
