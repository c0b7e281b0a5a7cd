import json
import math
import shutil
from collections import Counter

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import neuron_monai as nm
from neuron_monai.engine.block_plan import PASS_BYTES, lay_out
from neuron_monai.engine.resources import Resources
from neuron_monai.engine.views import View, sides, whole
from neuron_monai.imaging.normalise import Levels, measure_levels, normalise
from neuron_monai.inference.model import load_model
from neuron_monai.inference.tiles import Geometry
from neuron_monai.io.stacks.tiff.planes import Planes
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.pipeline.block_work import BlockWork
from neuron_monai.pipeline.models import ModelKey
from neuron_monai.pipeline.projections import Projections, project
from neuron_monai.pipeline.survey import take_survey

GEOMETRY = Geometry((8, 8, 8), (8, 16, 16), None)


def view_of(array):
    return View("stack", array, whole(array.shape))


def layout_of(view, block=None, target=None, room=10**9):
    return lay_out(view, target or whole(view.shape), GEOMETRY, room, 2**23, 0, block)


def f1(a, b):
    return compare_trees(a, b)["f1"]


spans = st.tuples(st.integers(0, 30), st.integers(1, 30)).map(lambda s: slice(s[0], sum(s)))


@given(st.tuples(spans, spans, spans), st.tuples(*[st.integers(1, 40)] * 3))
def test_the_cores_cover_the_target_once(target, block):
    counts = np.zeros((60, 60, 60), int)
    layout = layout_of(view_of(counts), block, target)
    for index in range(len(layout)):
        assert all(sides(layout.core(index)))
        counts[layout.core(index)] += 1
    assert (counts[target] == 1).all() and counts.sum() == counts[target].size


@pytest.mark.parametrize("shape", [(291, 3298, 1881), (11000, 30000, 30000), (8, 90000, 90000)])
@pytest.mark.parametrize("room", [4 * 10**8, 15 * 10**8])
def test_the_blocks_that_follow_from_the_budget_fit_in_it(shape, room):
    layout = layout_of(view_of(np.broadcast_to(np.uint16(0), shape).view(np.memmap)), room=room)
    seen = max(
        (layout.seen(layout.core(i)) for i in range(0, len(layout), len(layout) // 97 + 1)),
        key=sides,
    )
    cost = 2 * math.prod(sides(layout.read(seen))) + 8 * math.prod(sides(seen))
    assert room / 2 < cost + layout.pass_voxels * PASS_BYTES <= room


def test_a_block_is_normalised_as_it_is_in_the_whole():
    ramp = np.add.outer(np.arange(500) ** 1.2, np.arange(420))
    image = np.random.default_rng(0).poisson(50 + ramp, (3, 500, 420)).astype(np.uint16)
    view, levels = view_of(image), Levels(9.0)
    layout, expected = layout_of(view, (8, 136, 72)), normalise(image, levels)
    work = BlockWork(view, layout, levels, 1.0, ModelKey("none"), None, False)
    for index in range(len(layout)):
        found = work.normalised(index, work.read(index))
        np.testing.assert_allclose(found, expected[layout.seen(layout.core(index))], atol=1e-4)


def test_the_projections_of_blocks_add_up_to_those_of_the_whole():
    image = np.random.default_rng(0).random((9, 20, 4000), np.float32)
    layout = layout_of(view_of(image), (8, 8, 504))
    total = Projections(layout.target)
    for core in map(layout.core, range(len(layout))):
        total.add(core, project(image[core], core, layout.target))
    assert [view.shape for view in total.views] == [(20, 1800), (9, 1800), (9, 20)]
    for found, expected in zip(total.views, project(image, *[layout.target] * 2), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_blocks_give_the_neuron_that_one_block_gives(stack, specimen):
    one, many = nm.trace(stack), nm.trace(stack, block=(64, 64, 16))
    assert f1(one, specimen.tree) > 0.8
    assert f1(many, one) > 0.98 and len(many.roots) == len(one.roots)


def test_the_map_is_the_networks_own_whatever_the_blocks(stack, specimen):
    expected = load_model("default").predict(normalise(specimen.image, None, "local"))[0]
    tolerance = 0.05 if load_model("default").bf16 else 1e-4
    np.testing.assert_allclose(nm.segment(stack), expected, atol=tolerance)
    np.testing.assert_allclose(nm.segment(stack, block=(100, 80, 32)), expected, atol=tolerance)


def test_a_network_with_a_window_sees_the_same_windows_in_blocks(specimen, bundles, tmp_path):
    import torch

    from neuron_monai.inference.bundles import _build

    bundle = tmp_path / "windowed"
    shutil.copytree(bundles / "freqsnet/configs", bundle / "configs")
    config = json.loads((path := bundle / "configs/inference.json").read_text())
    config["network_def"]["window"] = [16, 32, 32]
    path.write_text(json.dumps(config))
    (bundle / "models").mkdir()
    torch.save(_build(bundle).state_dict(), bundle / "models/model.pt")
    image = specimen.image[:16, :40, :150]
    expected = load_model(bundle).predict(normalise(image))[0]
    found = nm.segment(image, model=bundle, block=(50, 40, 16))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.ptp(expected))


def test_a_derived_map_does_not_show_its_blocks(stack):
    options = {"model": "none", "output": "centreline"}
    found = nm.segment(stack, block=(96, 80, 16), **options)
    np.testing.assert_allclose(found, nm.segment(stack, **options), atol=1e-4)


def test_a_regions_map_is_that_part_of_the_whole(stack):
    part = nm.segment(stack, model="none", region=((21, 130), (50, None), (3, 20)))
    np.testing.assert_allclose(part, nm.segment(stack, model="none")[3:20, 50:, 21:130], atol=1e-4)


@pytest.mark.parametrize("tracer", ["default", "app2"])
def test_a_region_is_traced_in_the_whole_stacks_coordinates(stack, specimen, tracer):
    tree = nm.trace(stack, tracer=tracer, region=((70, 192), (41, 160), (0, 32)))
    assert (tree.xyz >= (69.5, 40.5, 0)).all() and tree.header["region"] == "70:192,41:160,0:32"
    assert compare_trees(tree, specimen.tree)["precision"] > 0.85


def test_a_large_stack_gives_the_same_neuron_and_file(stack, specimen, all_large, tmp_path):
    assert f1(nm.trace(stack, block=(96, 96, 32)), specimen.tree) > 0.8
    nm.segment(stack, model="none", block=(96, 96, 16), to=tmp_path / "map.tif")
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "map.tif"), nm.segment(stack, model="none"), atol=1e-4
    )


def test_the_survey_finds_the_one_fibre_of_a_large_stack_with_no_noise(all_large):
    image = np.zeros((96, 1300, 1300), np.float32)
    image[90:93, 1201:1204, 30:200] = 0.004
    levels = take_survey(view_of(image), True).levels
    assert levels.unit == pytest.approx(measure_levels([image[88:, 1152:, :256]]).unit, rel=0.2)


@pytest.mark.parametrize("large", [False, True])
def test_an_oversampled_stack_is_traced_binned_and_mapped_back(specimen, large, request):
    if large:
        request.getfixturevalue("all_large")
    plain = nm.trace(specimen.image, voxel_size=(2, 2, 4))
    doubled = nm.trace(specimen.image.repeat(2, 1).repeat(2, 2), voxel_size=(1, 1, 4))
    if not large:
        np.testing.assert_allclose(doubled.xyz, plain.xyz * (2, 2, 1) + (0.5, 0.5, 0), atol=1e-3)
        np.testing.assert_allclose(doubled.radius, 2 * plain.radius, atol=1e-3)
    assert f1(doubled, nm.Tree.build(plain.xyz * (2, 2, 1), plain.parent)) > 0.97


def test_a_compressed_page_is_decoded_once(specimen, all_large, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "cell.tif", specimen.image, compression="zlib")
    # Looking for interleaved channels, and naming the stack in the header, each sample a few pages.
    opened = nm.read_stack(tmp_path / "cell.tif")
    monkeypatch.setattr("neuron_monai.pipeline.trace_stack.stack_id", lambda stack: "")
    reads, read = Counter(), Planes.read
    monkeypatch.setattr(Planes, "read", lambda s, z, *box: reads.update([z]) or read(s, z, *box))
    assert len(nm.trace(opened, model="none", block=(64, 64, 16)))
    assert reads == Counter(range(32))


def test_streamed_voxels_that_are_no_numbers_are_counted(specimen, all_large):
    image = specimen.image.astype(np.float32)
    image[15:17, 60:70, 64] = np.nan
    with pytest.warns(nm.NeuronWarning, match="20 NaN"):
        assert len(nm.trace(image, model="none", block=(64, 64, 16)))


@pytest.mark.parametrize("tracer", ["app2", "spe-dnr"])
def test_a_papers_tracer_says_what_memory_it_needs(tracer):
    from neuron_monai.pipeline.trace_stack import Settings

    def job(*shape):
        stack = nm.Stack(np.broadcast_to(np.float32(0), shape))
        return Settings(tracer=tracer).job(stack, Resources())

    assert sides(job(40, 1000, 1000).region) == (40, 1000, 1000)
    with pytest.raises(nm.NeuronError, match=r"needs about [0-9.]+ GB of memory; pass --memory"):
        job(400, 1000, 1000)


def test_a_format_that_comes_whole_says_what_memory_it_needs_before_it_is_read():
    class Whole:
        shape, dtype, nbytes, lazy = (500, 2000, 2000), np.dtype("u1"), 2 * 10**9, False

    with pytest.raises(nm.NeuronError, match=r"only be read whole.*--memory 4.6GB"):
        nm.trace(Whole(), model="none")


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("1.5 g", 1.5e9), ("512MiB", 2**29), (10**9, 1e9)]
)
def test_memory_is_read_as_people_write_it(text, size):
    assert Resources(text).budget == size
