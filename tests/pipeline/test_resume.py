import os
import shutil

import numpy as np
import pytest
import tifffile

import neuron_monai as nm
from neuron_monai.engine.work_folder import WorkFolder
from neuron_monai.inference.bundles import find_bundle

BLOCKS = 8


class Stop(Exception):
    pass


@pytest.fixture
def run(tmp_path, done):
    """Run a job of 8 blocks, and stop it if `stop` are done."""

    def run(source, stop=None, function=nm.trace, **options):
        def progress(share):
            if len(done) == stop:
                raise Stop

        done.clear()
        options = {"model": "none", "block": (96, 80, 16), "work_dir": tmp_path / "w"} | options
        if stop is None:
            return function(source, **options)
        with pytest.raises(Stop):
            function(source, progress=progress, **options)

    return run


def test_a_stopped_job_does_only_the_missing_blocks(stack, run, done, tmp_path, same_tree):
    unbroken = run(stack)
    run(stack, stop=3)
    assert same_tree(run(stack), unbroken) and done == [3, 4, 5, 6, 7]
    assert not list((tmp_path / "w").iterdir())


def test_a_map_resumes_too(stack, run, done, all_large):
    unbroken = run(stack, function=nm.segment)
    run(stack, stop=6, function=nm.segment)
    np.testing.assert_array_equal(run(stack, function=nm.segment), unbroken)
    assert done == [6, 7]


def test_a_root_that_misses_costs_no_block(stack, run, done):
    with pytest.raises(nm.NeuronError, match="no neuron passes"):
        run(stack, root=(0, 0, 0))
    assert len(run(stack, sensitivity=0.6)) and not done


@pytest.mark.parametrize(
    "change",
    [{"model": "hessian"}, {"block": (96, 96, 16)}, {"voxel_size": (1, 1, 5)}],
)
def test_a_changed_option_starts_again(stack, run, done, change):
    run(stack, stop=3)
    with pytest.warns(nm.NeuronWarning, match="starts again"):
        run(stack, **change)
    assert len(done) == BLOCKS


def test_changed_weights_start_again(stack, run, done, tmp_path):
    import torch

    bundle = shutil.copytree(find_bundle("default"), tmp_path / "mine")
    run(stack, stop=3, model=bundle)
    weights = torch.load(bundle / "models/model.pt", weights_only=True)
    torch.save(weights | {"bias": weights["bias"] + 0.1}, bundle / "models/model.pt")
    with pytest.warns(nm.NeuronWarning, match="starts again"):
        run(stack, stop=1, model=bundle)
    assert done == [0]


@pytest.mark.parametrize("large", [False, True])
def test_a_changed_stack_is_never_mixed_with_old_blocks(
    specimen, run, tmp_path, same_tree, large, request
):
    if large:
        request.getfixturevalue("all_large")
    path = tmp_path / "cell.tif"
    tifffile.imwrite(path, specimen.image[:, ::-1])
    expected = run(path)
    tifffile.imwrite(path, specimen.image)
    run(path, stop=5)
    tifffile.imwrite(path, specimen.image[:, ::-1])
    with pytest.warns(nm.NeuronWarning, match="has changed"):
        assert same_tree(run(path), expected)


def test_an_unreadable_block_is_named_and_mending_it_keeps_the_others(
    specimen, run, done, tmp_path, all_large, same_tree, monkeypatch
):
    monkeypatch.setattr("neuron_monai.pipeline.survey._BRICKS", 1)
    monkeypatch.setattr(
        "neuron_monai.pipeline.survey._spread", lambda _: [np.s_[0:8, 0:160, 0:192]]
    )
    path = tmp_path / "cell.tif"
    tifffile.imwrite(path, specimen.image, compression="zlib", tile=(64, 64))
    unbroken, sound = run(path), path.read_bytes()
    with tifffile.TiffFile(path) as tiff:
        at = tiff.pages[29].dataoffsets[0]
    path.write_bytes(sound[:at] + bytes(20) + sound[at + 20 :])
    with pytest.raises(nm.NeuronError, match=r"cell.tif: in the block at x,y,z 0:\d+,0:\d+,29:30"):
        run(path)
    assert done == [0, 1, 2, 3]
    path.write_bytes(sound)
    os.utime(path, (1, 1))
    with pytest.warns(nm.NeuronWarning, match="whose voxels are the same"):
        assert same_tree(run(path), unbroken)
    assert done == [4, 5, 6, 7]


def test_a_folder_of_another_format_starts_again(stack, run, done, tmp_path):
    run(stack, stop=3)
    (tmp_path / "w/cell.work/job.json").write_text('{"neuron_monai_work_format": 0}')
    with pytest.warns(nm.NeuronWarning, match="another version"):
        run(stack)
    assert len(done) == BLOCKS


def test_a_damaged_block_is_done_again(stack, run, done, tmp_path):
    run(stack, stop=3)
    os.truncate(next(tmp_path.glob("w/*/*/*/1.npy")), 200)
    with pytest.raises(nm.NeuronError, match="damaged; run the command again"):
        run(stack)
    assert len(run(stack)) and done == [1]


def test_a_users_own_folder_is_left_alone(stack, run, tmp_path):
    (notes := tmp_path / "w/cell.work/notes.txt").parent.mkdir(parents=True)
    notes.write_text("mine")
    with pytest.raises(nm.NeuronError, match="is no work folder"):
        run(stack)
    assert notes.read_text() == "mine"


@pytest.mark.skipif(os.name == "nt", reason="needs flock")
def test_two_jobs_do_not_share_a_folder(stack, run, tmp_path):
    with WorkFolder(tmp_path / "w/cell.work", ""), pytest.raises(nm.NeuronError, match="another"):
        run(stack)
