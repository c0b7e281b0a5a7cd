"""OME-Zarr maps, whose chunks are written by whoever does the blocks."""

import errno
import os
import shutil

import numpy as np
import pytest
import tifffile

import neuron_monai as nm
from neuron_monai.pipeline import zarr_maps

zarr = pytest.importorskip("zarr")
OPTIONS = {"model": "none", "block": (96, 80, 16)}


class Stop(Exception):
    pass


@pytest.fixture
def run(tmp_path, done):
    """Write a map of 8 blocks and read it back; or stop once `stop` are done."""

    def run(source, stop=None, **options):
        def progress(share):
            if len(done) == stop:
                raise Stop

        done.clear()
        to = tmp_path / "map.ome.zarr"
        options = OPTIONS | {"to": to, "work_dir": tmp_path / "w", "overwrite": True} | options
        if stop is None:
            nm.segment(source, **options)
            return zarr.open(to, mode="r")["0"][:]
        with pytest.raises(Stop):
            nm.segment(source, progress=progress, **options)

    return run


@pytest.mark.parametrize("region", [None, ((13, 170), (5, 150), (3, 30))])
@pytest.mark.parametrize("diameter", [None, 3, 7])
def test_the_chunks_make_up_the_map_of_one_block(stack, run, done, region, diameter):
    options = {"region": region, "diameter": diameter}
    found = run(stack, block=(48, 40, 16), **options)
    assert len(done) > 4 and found.max() > 0.5
    np.testing.assert_allclose(found, nm.segment(stack, model="none", **options), atol=1e-6)


def test_the_pyramid_and_the_placement_are_those_of_a_map_written_whole(specimen, run, tmp_path):
    wide, whole = tmp_path / "wide.tif", tmp_path / "whole/map.ome.zarr"
    nm.write_stack(wide, np.tile(specimen.image[8:24], (1, 1, 3)), (2, 0.5, 0.5))
    region = ((9, None), (0, None), (0, None))
    run(wide, region=region)
    nm.segment(wide, model="none", to=whole, region=region)
    ours, theirs = (zarr.open(path, mode="r") for path in (tmp_path / whole.name, whole))
    assert dict(ours.attrs) == dict(theirs.attrs)
    for level in "012":
        np.testing.assert_array_equal(ours[level][:], theirs[level][:])


def test_eight_bits_are_the_nearest_of_256_steps_in_any_format(cli, stack, run, tmp_path):
    expected = np.rint(nm.segment(stack, model="none") * 255).astype(np.uint8)
    command = ("segment", stack, "-o", tmp_path / "map.tif", "--model", "none")
    cli(*command, "--bits", 8)
    maps = [run(stack, bits=8), tifffile.imread(tmp_path / "map.tif")]
    for found in [*maps, nm.segment(stack, model="none", bits=8)]:
        np.testing.assert_array_equal(found, expected, strict=True)
    assert "came from other --bits" in cli(*command).stderr
    assert "give 8 or 32" in cli(*command, "--bits", 16).stderr


def test_a_stopped_job_keeps_its_chunks_and_no_second_copy(stack, run, done, tmp_path):
    run(stack, stop=5)
    assert not (tmp_path / "map.ome.zarr").exists()
    assert [path.stat().st_size < 100 for path in tmp_path.glob("w/**/*.npy")] == [True] * 5
    found = run(stack)
    assert done == [5, 6, 7] and not list((tmp_path / "w").iterdir())
    np.testing.assert_array_equal(found, nm.segment(stack, model="none"))


def test_blocks_whose_store_has_gone_are_done_again(stack, run, done, tmp_path):
    run(stack, stop=5)
    shutil.rmtree(next(tmp_path.glob("w/*/store-*")))
    np.testing.assert_array_equal(run(stack), nm.segment(stack, model="none"))


def test_other_bits_start_again(stack, run, done):
    run(stack, stop=5)
    with pytest.warns(nm.NeuronWarning, match="starts again"):
        assert run(stack, bits=8).dtype == np.uint8
    assert len(done) == 8


def test_a_stack_that_changes_and_changes_back_leaves_no_chunk_of_the_other(specimen, run):
    # The survey reads even rows and whole patches, so these two stacks have one recipe.
    first = specimen.image[:, :158]
    second = first.copy()
    second[:, 157] = first.max()
    run(first, stop=4)
    with pytest.warns(nm.NeuronWarning, match="whose voxels are the same"):
        run(second, stop=3)
    np.testing.assert_array_equal(run(first), nm.segment(first, model="none"))


def test_a_work_folder_on_another_disk_is_copied_from(stack, run, monkeypatch):
    def rename(*paths):
        raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))

    monkeypatch.setattr(zarr_maps.os, "rename", rename)
    np.testing.assert_array_equal(run(stack), nm.segment(stack, model="none"))


def test_a_full_disk_gives_one_line_and_keeps_the_finished_chunks(stack, run, done, monkeypatch):
    def write(*args, write=zarr_maps.zarr_writing.write_chunks):
        if done == [0, 1, 2]:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args)

    monkeypatch.setattr(zarr_maps.zarr_writing, "write_chunks", write)
    with pytest.raises(nm.NeuronError, match=r"No space left on device\); free some"):
        run(stack)
    run(stack)
    assert done == [2, 3, 4, 5, 6, 7]


def test_on_a_cluster_this_process_writes_no_chunk(specimen, run, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    wide = np.tile(specimen.image[8:24], (1, 1, 2))
    expected = nm.segment(wide, model="none")
    monkeypatch.delattr(zarr.Array, "__setitem__")
    np.testing.assert_array_equal(run(wide, workers=2), expected)
    assert zarr.open(tmp_path / "map.ome.zarr", mode="r")["1"][:].max() == expected.max()
