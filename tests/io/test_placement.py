import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import neuron_monai as nm
from neuron_monai.io.placement import Placement

TURNED = Rotation.from_euler("zx", (30, 10), degrees=True).as_matrix()
REGION = ((8, 40), (5, 30), (2, 6))


def in_itk(path):
    """The affine as ITK reads it."""
    itk = pytest.importorskip("itk")
    coder = {".nrrd": "NrrdImageIO", ".mha": "MetaImageIO"}.get(path.suffix, "NiftiImageIO")
    header = getattr(itk, coder).New(FileName=str(path))
    header.ReadImageInformation()
    columns = [np.multiply(header.GetDirection(a), header.GetSpacing(a)) for a in range(3)]
    return np.column_stack([*columns, [header.GetOrigin(a) for a in range(3)]])


@pytest.mark.parametrize("name", ["map.nii.gz", "map.nrrd", "map.mha"])
def test_the_map_of_a_region_lies_on_its_turned_input_in_itk(name, fibre, tmp_path):
    affine = np.eye(4)
    affine[:3] = np.column_stack([TURNED * (0.3, 0.3, 2), (10, 20, 30)])
    image = nibabel.Nifti1Image(fibre.T, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "a.nii")
    nm.segment(tmp_path / "a.nii", model="none", region=REGION, to=tmp_path / name)
    expected = in_itk(tmp_path / "a.nii")
    expected[:, 3] = expected @ (8, 5, 2, 1)
    np.testing.assert_allclose(in_itk(tmp_path / name), expected, atol=1e-4)
    np.testing.assert_allclose(nm.read_stack(tmp_path / name).place.affine[:3], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr", "a.nrrd", "a.nii"])
def test_the_origin_travels_with_the_offset_of_the_region(name, fibre, tmp_path):
    if "zarr" in name:
        pytest.importorskip("zarr")
    nm.write_stack(tmp_path / name, fibre, place=Placement.of((2, 0.5, 0.25), 1.0, (10, 20, -30)))
    nm.segment(tmp_path / name, model="none", region=REGION, to=tmp_path / "out" / name)
    found = nm.read_stack(tmp_path / "out" / name)
    assert found.spacing == (2, 0.5, 0.25)
    assert found.place.origin.tolist() == pytest.approx([12, 22.5, -26])


def test_a_typed_voxel_size_changes_the_steps_and_keeps_the_rest():
    place = Placement.of((1, 1, 1), 1e3, (1, 2, 3), TURNED).with_spacing((2, 0.5, 0.5))
    assert place.in_micrometres().steps == pytest.approx((2, 0.5, 0.5))
    assert place.origin.tolist() == [1, 2, 3] and np.allclose(place.direction, TURNED)


def test_a_bundles_map_lies_on_its_input(fibre, tmp_path):
    from neuron_monai.transforms import LoadStack, SaveStack

    place = Placement.of((2, 0.5, 0.5), 1.0, (10, 20, 30), TURNED)
    nm.write_stack(tmp_path / "a.nrrd", fibre, place=place)
    SaveStack(tmp_path, output_ext=".nrrd")(LoadStack()(tmp_path / "a.nrrd"))
    assert np.allclose(nm.read_stack(tmp_path / "a_foreground.nrrd").place.affine, place.affine)
