import gzip
import sys

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from neuron_monai import NeuronError, NeuronWarning, Tree
from neuron_monai.io import as_stack, finite, read_stack, stem, unique_stems, write_stack, write_swc


def test_a_typed_voxel_size_is_x_y_z_and_overrides_the_file(volume, tmp_path):
    write_stack(tmp_path / "a.tif", volume, (9, 9, 9))
    for source in (tmp_path / "a.tif", volume, read_stack(tmp_path / "a.tif")):
        stack = as_stack(source, voxel_size=(0.5, 0.25, 2))
        assert (stack.spacing, stack.ratios, stack.z_ratio) == ((2, 0.25, 0.5), (4, 0.5, 1), 4)


@pytest.mark.parametrize("size", [(1, 1), (1, 0, 1), (1, -1, 1), (1, np.nan, 1)])
def test_an_impossible_voxel_size_is_refused(size, volume):
    with pytest.raises(NeuronError, match="three positive"):
        as_stack(volume, voxel_size=size)


def test_a_2d_image_is_a_stack_of_one_slice(volume, tmp_path):
    tifffile.imwrite(tmp_path / "flat.tif", volume[0])
    for source in (tmp_path / "flat.tif", volume[0], volume[:1]):
        assert np.array_equal(as_stack(source).data, volume[:1])


def test_a_2d_image_needs_no_z_step_to_be_calibrated(volume, tmp_path):
    metadata = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", volume[0], metadata=metadata)
    assert as_stack(tmp_path / "a.ome.tif").spacing == (0.5, 0.5, 0.5)


def test_nan_and_infinity_become_background_with_a_warning():
    block = np.array([100, 100, 100, 900, np.nan, np.inf, -np.inf], np.float32)
    with pytest.warns(NeuronWarning, match="a.tif: 3 NaN or infinite"):
        assert finite(block, "a.tif").tolist() == [100, 100, 100, 900, 100, 100, 100]
    assert np.isnan(block[4])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_has_time_fourth_and_channels_fifth(name, volume, tmp_path):
    data = volume.T[..., None, None] + np.arange(6, dtype=np.uint16).reshape(2, 3)
    nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), tmp_path / name)
    with pytest.warns(NeuronWarning, match="first of 2 time points"):
        stack = read_stack(tmp_path / name, channel=2)
    assert np.array_equal(stack.data, volume + 2) and stack.spacing is None


def test_an_nrrd_with_channels_and_a_detached_header_is_read(volume, tmp_path):
    pytest.importorskip("itk")
    np.stack([volume, volume + 1], axis=-1).astype(">u2").tofile(tmp_path / "a.raw")
    (tmp_path / "a.nhdr").write_text(
        "NRRD0004\ntype: unsigned short\ndimension: 4\nsizes: 2 50 37 6\nendian: big\n"
        'kinds: vector domain domain domain\nspacings: nan 200 200 900\nunits: "" "nm" "nm" "nm"\n'
        "encoding: raw\ndata file: a.raw\n"
    )
    stack = read_stack(tmp_path / "a.nhdr", channel=1)
    assert np.array_equal(stack.data[:], volume + 1)
    assert stack.spacing == pytest.approx((0.9, 0.2, 0.2))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.nrrd", "a.mha"])
def test_a_truncated_file_is_one_line_and_no_more(name, volume, tmp_path, capfd):
    if name == "a.nrrd":
        pytest.importorskip("itk")
    write_stack(tmp_path / name, volume)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:9000])
    with pytest.raises(NeuronError, match=f"{name}: truncated or damaged"):
        np.asarray(read_stack(tmp_path / name).data)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", ["two_scenes.czi", "time_series.nd2", "tiles_time.lif"])
def test_a_truncated_vendor_file_is_refused(name, shared, tmp_path):
    (tmp_path / name).write_bytes((shared / "formats/images" / name).read_bytes()[:100_000])
    with pytest.raises(NeuronError, match=name):
        np.asarray(read_stack(tmp_path / name, channel=0).data)


def test_a_gzipped_header_that_claims_too_much_is_refused_on_opening(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    with pytest.raises(NeuronError, match="header claims"):
        read_stack(tmp_path / "a.nii.gz")


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha", "a.tif"])
@pytest.mark.filterwarnings("ignore")
def test_a_mutated_header_is_read_or_refused(name, tmp_path):
    path = tmp_path / name
    write_stack(path, np.ones((2, 3, 4), np.uint8), (1, 2, 3))
    content = path.read_bytes()

    @settings(max_examples=100)
    @given(st.dictionaries(st.integers(0, 250), st.integers(0, 255), min_size=1, max_size=4))
    def check(changes):
        path.write_bytes(bytes(changes.get(i, byte) for i, byte in enumerate(content)))
        try:
            stack = read_stack(path, channel=0)
            assert not stack.lazy or stack.data[-1].shape == stack.data.shape[1:]
        except NeuronError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)

    check()


def test_a_missing_library_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    (tmp_path / "a.nd2").write_bytes(b"nikon")
    with pytest.raises(NeuronError, match=r"a.nd2: .*pip install 'neuron-monai\[formats\]'"):
        read_stack(tmp_path / "a.nd2")


def test_a_stem_loses_only_its_format():
    names = ["a.OME.TIF", "a.nii.gz", "a.ome.zarr", "a.1.tif", "a.v3draw"]
    assert [stem(name) for name in names] == ["a", "a", "a", "a.1", "a"]


def test_inputs_with_one_stem_are_told_apart_by_folder_or_format():
    paths = ["x/a.tif", "y/a.tif", "x/b.tif", "x/b.nii", "x/c.tif"]
    assert unique_stems(paths) == ["x_a", "y_a", "b_tif", "b_nii", "c"]


@settings(max_examples=100)
@given(st.lists(st.from_regex(r"[xy]/(a|A|a_2|x_a|a_tif)\.(tif|nii)", fullmatch=True)))
def test_no_two_outputs_ever_share_a_name(paths):
    assert len({name.casefold() for name in unique_stems(paths)}) == len(paths)


def test_info_describes_stacks_and_trees_and_goes_on_after_a_bad_file(cli, volume, tmp_path):
    write_stack(tmp_path / "a.tif", volume, (2, 0.5, 0.25))
    write_stack(tmp_path / "flat.tif", volume[:1])
    write_swc(Tree.build([[0, 0, 0], [3, 4, 0]], [-1, 0]), tmp_path / "a.swc")
    result = cli("info", *(tmp_path / name for name in ("no.tif", "a.tif", "flat.tif", "a.swc")))
    assert result.exit_code == 2 and result.stderr.count("\n") == 1
    for fact in ("50 x 37 x 6", "uint16", "0.25 x 0.5 x 2 um", "2D image", "nodes: 2", "length: 5"):
        assert fact in result.stdout
