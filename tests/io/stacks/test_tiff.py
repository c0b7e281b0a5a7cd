import pickle
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai import NeuronError, NeuronWarning
from neuron_monai.io import as_stack, read_stack

FORMS = {
    "plain": {},
    "bare": {"metadata": None},
    "imagej": {"imagej": True, "metadata": {"axes": "ZYX"}},
    "imagej over 4 GB": {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
    "ome": {"ome": True, "metadata": {"axes": "ZYX"}},
    "bigtiff": {"bigtiff": True},
    "big-endian": {"byteorder": ">"},
    "lzw": {"compression": "lzw", "predictor": True, "rowsperstrip": 5},
    "deflate": {"compression": "zlib", "byteorder": ">"},
    "packbits": {"compression": "packbits"},
    "tiles": {"tile": (16, 32)},
    "3D tiles": {"tile": (4, 16, 16), "volumetric": True, "compression": "zlib"},
}


@pytest.mark.parametrize("form", FORMS)
def test_any_block_of_any_form_equals_the_same_block_of_the_array(form, volume, tmp_path):
    tifffile.imwrite(tmp_path / "Zelle ä 1.TIF", volume, **FORMS[form])
    stack = read_stack(tmp_path / "Zelle ä 1.TIF")
    assert stack.lazy and stack.data.dtype == np.uint16 and stack.spacing is None
    assert stack.data.paged == (form in ("lzw", "deflate", "packbits"))
    assert np.array_equal(stack.data, volume)

    @given(st.tuples(*(st.slices(n) | st.integers(-n, n - 1) for n in volume.shape)))
    def check(key):
        assert np.array_equal(stack.data[key], volume[key])

    check()


def test_a_narrow_block_of_very_wide_rows_is_right(tmp_path):
    wide = np.arange(2 * 5 * 9000, dtype=np.float32).reshape(2, 5, 9000)
    tifffile.imwrite(tmp_path / "a.tif", wide)
    assert np.array_equal(read_stack(tmp_path / "a.tif").data[..., 70:75], wide[..., 70:75])


@pytest.mark.parametrize("metadata", [{}, None])
def test_a_file_written_one_slice_at_a_time_is_one_stack(metadata, volume, tmp_path):
    for plane in volume:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True, metadata=metadata)
    assert np.array_equal(read_stack(tmp_path / "a.tif").data, volume)


@pytest.mark.parametrize("metadata", [{}, None])
def test_pages_of_unequal_size_are_refused(metadata, volume, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for plane in [*volume, volume[0, :20]]:
            file.write(plane, metadata=metadata)
    with pytest.raises(NeuronError, match="unequal size"):
        read_stack(tmp_path / "a.tif")


@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_slices_labelled_as_frames_or_channels_are_taken_as_z(axes, volume, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, metadata={"axes": axes})
    with pytest.warns(NeuronWarning, match="taken as z"):
        assert np.array_equal(read_stack(tmp_path / "a.tif").data, volume)


def test_only_the_first_time_point_is_read_and_the_user_is_told(volume, tmp_path):
    series = np.stack([volume, volume + 1])
    tifffile.imwrite(tmp_path / "a.tif", series, imagej=True, metadata={"axes": "TZYX"})
    with pytest.warns(NeuronWarning, match="first of 2 time points"):
        assert np.array_equal(read_stack(tmp_path / "a.tif").data, volume)


@pytest.mark.parametrize(
    ("metadata", "spacing", "z_ratio"),
    [
        ({"unit": "nm", "spacing": 8}, (0.008, 0.002, 0.002), 4),
        ({"unit": "micron"}, (1, 2, 2), 0.5),
        ({"unit": "pixel", "spacing": 6}, None, 3),
        ({"unit": "inch"}, None, None),
    ],
)
def test_only_a_real_unit_gives_a_voxel_size(metadata, spacing, z_ratio, volume, tmp_path):
    options = {"imagej": True, "resolution": (0.5, 0.5), "metadata": {"axes": "ZYX", **metadata}}
    tifffile.imwrite(tmp_path / "a.tif", volume, **options)
    stack = read_stack(tmp_path / "a.tif")
    assert (stack.spacing, stack.z_ratio) == (pytest.approx(spacing), pytest.approx(z_ratio))


def test_a_voxel_size_without_z_is_not_used_for_tracing(volume, tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", volume, metadata=metadata)
    assert np.isnan(read_stack(tmp_path / "a.ome.tif").spacing[0])
    with pytest.warns(NeuronWarning, match="only part of its voxel size"):
        assert as_stack(tmp_path / "a.ome.tif").spacing is None


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kept", [0.0, 0.001, 0.3, 0.85])
def test_a_truncated_file_is_refused_on_opening(form, kept, volume, tmp_path, caplog):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, volume, **FORMS[form])
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(NeuronError, match=r"cut.tif: .*(truncated|empty)"):
        read_stack(path)
    assert not caplog.records


@pytest.mark.parametrize("form", ["plain", "bare", "imagej", "deflate"])
def test_a_header_that_claims_too_many_voxels_is_refused_on_opening(form, volume, tmp_path):
    path = tmp_path / "liar.tif"
    tifffile.imwrite(path, volume, **FORMS[form])
    with tifffile.TiffFile(path) as tiff:
        places = [page.tags[tag].valueoffset for page in tiff.pages for tag in (256, 257)]
        claim = struct.pack(tiff.byteorder + "I", 2_000_000)
    with path.open("r+b") as file:
        for place in places:
            file.seek(place)
            file.write(claim)
    with pytest.raises(NeuronError, match=r"liar.tif: truncated or damaged"):
        read_stack(path)


def test_a_block_needs_only_its_own_tiles(volume, tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, volume, tile=(16, 16), compression="zlib")
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        file.seek(tiff.pages[2].dataoffsets[-1])
        file.write(b"spoilt")
    data = read_stack(path).data
    assert np.array_equal(data[:, :32], volume[:, :32])
    with pytest.raises(NeuronError, match=r"a.tif: truncated or damaged"):
        data[2]


def test_a_lazy_array_pickles_small_and_reads_from_threads(volume, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", volume, compression="zlib")
    pickled = pickle.dumps(read_stack(tmp_path / "a.tif").data)
    assert len(pickled) < 1000
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(list(pool.map(pickle.loads(pickled).__getitem__, range(6))), volume)


def test_a_lazy_array_does_arithmetic_like_an_array(volume, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", volume)
    data = read_stack(tmp_path / "a.tif").data
    assert data.max() == np.max(data) == volume.max()
    assert np.array_equal(data[data > 3000], volume[volume > 3000])


def test_a_file_that_vanishes_after_opening_gives_our_error(volume, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", volume)
    data = read_stack(tmp_path / "a.tif").data
    (tmp_path / "a.tif").unlink()
    with pytest.raises(NeuronError, match=r"a.tif: cannot be read"):
        data[0]


def test_reading_a_tiff_and_writing_a_tree_import_nothing_heavy(volume, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", volume)
    program = (
        "import sys, neuron_monai as nm; nm.read_stack('a.tif').data[:];"
        "nm.write_swc(nm.Tree.build([0, 0, 0], [-1]), 'a.swc'); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    heavy = {"torch", "monai", "scipy", "numba", "nibabel", "zarr", "itk", "matplotlib", "dask"}
    assert "tifffile" in modules.split() and not heavy & set(modules.split())
