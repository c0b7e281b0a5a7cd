import errno
import json
import warnings

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from neuron_monai import NeuronError
from neuron_monai.io import read_stack, stack_writer, write_stack
from neuron_monai.io.stacks import flat_writing

NEEDS = {".nrrd": "itk", ".mha": "itk", ".ome.zarr": "zarr"}
TYPES = st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"])
SIZES = st.tuples(*[st.floats(0.01, 50)] * 3)


@pytest.fixture(params=[".tif", ".ome.tif", ".btf", ".nii", ".nii.gz", *NEEDS])
def suffix(request):
    if request.param in NEEDS:
        pytest.importorskip(NEEDS[request.param])
    return request.param


def test_what_is_written_is_read_back(suffix, tmp_path):
    @settings(max_examples=15)
    @given(arrays(TYPES, array_shapes(min_dims=3, max_dims=3, max_side=5)), st.none() | SIZES)
    def check(data, spacing):
        write_stack(tmp_path / f"Zelle ä{suffix}", data, spacing, overwrite=True)
        stack = read_stack(tmp_path / f"Zelle ä{suffix}")
        assert stack.data.dtype == data.dtype
        assert np.array_equal(stack.data, data, equal_nan=True)
        assert stack.spacing == (spacing and pytest.approx(spacing, rel=1e-5))

    check()
    assert len(list(tmp_path.iterdir())) == 1


def test_a_z_step_with_no_unit_survives_and_gains_none(suffix, volume, tmp_path):
    write_stack(tmp_path / f"a{suffix}", volume, z_ratio=3.03)
    stack = read_stack(tmp_path / f"a{suffix}")
    assert stack.spacing is None and stack.z_ratio == pytest.approx(3.03)


def test_blocks_may_come_in_any_order_and_the_rest_is_zero(suffix, volume, tmp_path):
    with stack_writer(tmp_path / f"a{suffix}", volume.shape, volume.dtype) as writer:
        writer[3:, 20:, 7:] = volume[3:, 20:, 7:]
        writer[:3] = volume[:3]
        writer[3:, :20] = volume[3:, :20]
        assert not (tmp_path / f"a{suffix}").exists()
    volume[3:, 20:, :7] = 0
    assert np.array_equal(read_stack(tmp_path / f"a{suffix}").data, volume)


def test_an_interrupt_leaves_the_old_file_and_nothing_else(suffix, volume, tmp_path):
    path = tmp_path / f"a{suffix}"
    write_stack(path, volume)
    with pytest.raises(NeuronError, match="--overwrite"):
        write_stack(path, volume + 1)
    with (
        pytest.raises(KeyboardInterrupt),
        stack_writer(path, (2, 2, 2), "u1", None, True) as writer,
    ):
        writer[:1] = 5
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and np.array_equal(read_stack(path).data, volume)


def test_a_full_disk_is_one_line_and_leaves_nothing(tmp_path):
    full = pytest.raises(NeuronError, match=r"a.tif: cannot be written \(No space")
    with full, stack_writer(tmp_path / "a.tif", (2, 2, 2), "u1"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())


def test_a_stack_too_large_for_classic_tiff_becomes_bigtiff(volume, tmp_path, monkeypatch):
    monkeypatch.setattr(flat_writing, "LARGEST_CLASSIC_TIFF", 1000)
    write_stack(tmp_path / "a.tif", volume, (2, 0.5, 0.25))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.is_bigtiff and np.array_equal(tiff.asarray(), volume)
    assert read_stack(tmp_path / "a.tif").spacing == (2, 0.5, 0.25)


def test_nibabel_sees_x_y_z_and_microns(volume, tmp_path):
    write_stack(tmp_path / "a.nii.gz", volume > 2000, (2, 0.5, 0.25))
    image = nibabel.load(tmp_path / "a.nii.gz")
    assert np.array_equal(image.dataobj, volume.T > 2000)
    assert np.array_equal(image.affine, np.diag([0.25, 0.5, 2, 1]))
    assert image.header.get_xyzt_units()[0] == "micron"


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
def test_itk_sees_the_voxel_size(name, volume, tmp_path):
    itk = pytest.importorskip("itk")
    write_stack(tmp_path / name, volume, (2, 0.5, 0.25))
    with warnings.catch_warnings(action="ignore"):
        assert tuple(itk.imread(str(tmp_path / name)).GetSpacing()) == (0.25, 0.5, 2)


def test_a_pyramid_halves_the_fine_axes_first_and_keeps_a_single_voxel(tmp_path):
    zarr = pytest.importorskip("zarr")
    with stack_writer(tmp_path / "a.ome.zarr", (9, 31, 601), "u1", (1, 0.5, 0.5)) as writer:
        writer[8:, 30:, 600:] = 255
    image = json.loads((tmp_path / "a.ome.zarr/.zattrs").read_text())["multiscales"][0]
    scales = [level["coordinateTransformations"][0]["scale"] for level in image["datasets"]]
    assert scales == [[1, 0.5, 0.5], [1, 1, 1], [2, 2, 2]]
    coarsest = zarr.open_array(tmp_path / "a.ome.zarr/2", mode="r")[:]
    assert coarsest.shape == (5, 8, 151) and coarsest[-1, -1, -1] == coarsest.sum() == 255


def test_overwrite_never_removes_a_folder_of_other_files(volume, tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/thesis.txt").touch()
    with pytest.raises(NeuronError, match="folder of other files"):
        write_stack(tmp_path / "a.zarr", volume, overwrite=True)


@pytest.mark.parametrize(
    ("name", "shape", "spacing", "cause"),
    [
        ("a.jpg", (2, 2, 2), None, "not a format"),
        ("a.tif", (2, 2), None, "ZYX"),
        ("a.tif", (2, 2, 2), (1, 0, 1), "positive"),
    ],
)
def test_a_bad_request_is_refused(name, shape, spacing, cause, tmp_path):
    with pytest.raises(NeuronError, match=cause):
        write_stack(tmp_path / name, np.zeros(shape), spacing)
