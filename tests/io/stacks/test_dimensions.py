"""Time points, scenes, channels and calibration, format by format."""

import gzip
import pickle

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from neuron_monai import NeuronError, NeuronWarning
from neuron_monai.io import describe, read_stack, write_stack

pytestmark = pytest.mark.filterwarnings("error::neuron_monai.NeuronWarning")


def pages(path, planes, **options):
    first, *rest = map(Image.fromarray, planes)
    first.save(path, save_all=True, append_images=rest, **options)
    return path


def test_any_scene_and_time_point_of_an_ome_tiff_is_read_with_its_own_size(volume, tmp_path):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as file:
        for scene, size in enumerate((0.5, 0.25)):
            data = volume[: 6 - scene] + np.arange(4, dtype="u2").reshape(2, 2, 1, 1, 1)
            metadata = {f"PhysicalSize{axis}": size for axis in "XYZ"}
            names = {"Name": f"well {scene}", "Channel": {"Name": ["DAPI", "Alexa 488"]}}
            file.write(data, metadata={"axes": "TCZYX", **metadata, **names})
    stack = read_stack(path, 488, time=1, scene=1)
    assert np.array_equal(pickle.loads(pickle.dumps(stack.data)), volume[:5] + 3)
    assert stack.spacing == (0.25,) * 3
    assert len(read_stack(path, "dapi", time="all", scene="all")) == 4
    assert {"time points: 2", "scene names: 0 (well 0), 1 (well 1)"} < set(describe(path).lines())
    with pytest.raises(NeuronError, match="has no scene 2, but scenes 0 to 1"):
        read_stack(path, 0, scene=2)


def test_the_first_volume_pickles_as_work_folders_know_it(volume, tmp_path):
    write_stack(tmp_path / "a.tif", volume)
    assert read_stack(tmp_path / "a.tif").data.__reduce__()[1] == (tmp_path / "a.tif", 0)


def test_interleaved_pages_are_noticed_and_can_be_parted(fibre, volume, tmp_path):
    other = np.roll(fibre, 9, axis=1) + 30
    path = pages(tmp_path / "a.tif", np.stack([fibre, other], 1).reshape(12, 37, 50))
    with pytest.warns(NeuronWarning, match="--interleaved 2"):
        read_stack(path)
    assert np.array_equal(read_stack(path, 1, interleaved=2).data, other)
    read_stack(pages(tmp_path / "b.tif", [*fibre, *fibre[::-1]]))
    read_stack(pages(tmp_path / "c.tif", volume))


@pytest.mark.parametrize("odd", [6, 14])
def test_a_short_page_is_named(odd, volume, tmp_path):
    planes = [volume[0, : 20 if z == odd else None] for z in range(16)]
    with pytest.raises(NeuronError, match=rf"page {odd} .* is 50 x 20"):
        read_stack(pages(tmp_path / "a.tif", planes))


@pytest.mark.parametrize(("unit", "dots"), [("cm", 28.35), ("mm", 300 / 25.4), ("um", 96 / 25400)])
def test_a_printers_resolution_is_no_calibration(unit, dots, volume, tmp_path):
    options = {"resolution": (dots, dots), "metadata": {"axes": "ZYX", "unit": unit}}
    tifffile.imwrite(tmp_path / "a.tif", volume, imagej=True, **options)
    stack = read_stack(tmp_path / "a.tif")
    assert stack.spacing is None and stack.z_ratio is None


def test_a_companion_file_gives_the_axes_and_the_size(volume, tmp_path):
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
    pointer = f'{start}<BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:1"/></OME>'
    tifffile.imwrite(tmp_path / "a.ome.tif", volume, description=pointer, metadata=None)
    with pytest.warns(NeuronWarning, match="a.companion.ome is missing"):
        read_stack(tmp_path / "a.ome.tif")
    (tmp_path / "a.companion.ome").write_text(
        f'{start}<Image ID="Image:0"><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="50" '
        'SizeY="37" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.2" PhysicalSizeY="0.2" '
        'PhysicalSizeZ="1"><TiffData IFD="0" PlaneCount="6"><UUID FileName="a.ome.tif">urn:uuid:0'
        "</UUID></TiffData></Pixels></Image></OME>"
    )
    for name in ("a.ome.tif", "a.companion.ome"):
        stack = read_stack(tmp_path / name, 1)
        assert np.array_equal(stack.data, volume[1::2]) and stack.spacing == (1, 0.2, 0.2)


def test_imaris_is_read_in_blocks_without_its_padding(volume, tmp_path):
    def note(group, **values):
        for key, value in values.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for time, channel in np.ndindex(11, 2):
            group = file.create_group(
                f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}"
            )
            group["Data"] = np.pad(volume + 2 * time + channel, [(0, 2), (0, 27), (0, 14)])
            note(group, ImageSizeX=50, ImageSizeY=37, ImageSizeZ=6)
        extents = {"ExtMin0": 10, "ExtMax0": 35, "ExtMin1": 0, "ExtMax1": 18.5, "ExtMax2": 12}
        note(file.create_group("DataSetInfo/Image"), ExtMin2=0, Unit="um", **extents)
        note(file.create_group("DataSetInfo/Channel 1"), Name="GFP")
    stack = read_stack(tmp_path / "a.ims", "GFP", time=10)
    assert stack.lazy and np.array_equal(stack.data[2:, 30:], volume[2:, 30:] + 21)
    assert stack.spacing == (2, 0.5, 0.5) and stack.place.origin.tolist() == [10.25, 0.25, 1]


def test_each_scene_and_channel_of_a_czi_has_its_own_depth_and_type(volume, tmp_path):
    czi, path = pytest.importorskip("pylibCZIrw.czi"), tmp_path / "a.czi"
    channels = volume.astype(np.uint8), volume
    with czi.create_czi(str(path)) as file:
        for scene, depth in enumerate((3, 6)):
            for c, z in np.ndindex(2, depth):
                place = {"C": c, "Z": z + 3}
                file.write(channels[c][z, ..., None], (100 * scene, 0), place, scene=scene)
    for c, expected in enumerate(channels):
        first, second = read_stack(path, c, scene="all")
        assert np.array_equal(first.data, expected[:3]) and np.array_equal(second.data, expected)
        assert second.data.dtype == expected.dtype


@pytest.mark.parametrize(
    ("name", "library"), [("time_series.nd2", "nd2"), ("tiles_time.lif", "liffile")]
)
def test_all_volumes_of_a_vendors_file_are_those_that_its_library_reads(name, library, shared):
    path, module = shared / "formats/images" / name, pytest.importorskip(library)
    with (module.ND2File if library == "nd2" else module.LifFile)(path) as file:
        image = file if library == "nd2" else file.images[0]
        whole, axes = np.array(image.asarray()), list(image.sizes)
    whole = whole.transpose([axes.index(axis) for axis in "CMPTZYX" if axis in axes])
    stacks = read_stack(path, 0, time="all", scene="all")
    expected = (whole[0] if "C" in axes else whole).reshape(-1, *stacks[0].data.shape)
    assert len(stacks) > 1 and np.array_equal([stack.data for stack in stacks], expected)


@pytest.mark.parametrize("axis", [0, 3])
def test_an_nrrd_axis_with_no_direction_is_the_channels(axis, volume, tmp_path):
    sizes, directions = ["50", "37", "6"], ["(1,0,0)", "(0,1,0)", "(0,0,2)"]
    sizes.insert(axis, "2"), directions.insert(axis, "none")
    header = (
        f"NRRD0005\ntype: uint16\ndimension: 4\nspace: RAS\nsizes: {' '.join(sizes)}\n"
        f"space directions: {' '.join(directions)}\nendian: little\nencoding: gzip\n\n"
    )
    voxels = np.stack([volume, volume + 1], 3 - axis).astype("<u2").tobytes()
    (tmp_path / "a.nrrd").write_bytes(header.encode() + gzip.compress(voxels))
    assert np.array_equal(read_stack(tmp_path / "a.nrrd", 1).data, volume + 1)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_niftis_scale_is_applied_and_its_default_millimetre_is_no_size(name, volume, tmp_path):
    image = nibabel.Nifti1Image(volume.T, np.eye(4))
    image.header.set_slope_inter(-0.5, 10)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / name)
    stack = read_stack(tmp_path / name)
    assert np.array_equal(stack.data, 10 - volume / 2) and stack.spacing is None
