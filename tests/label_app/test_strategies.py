import nibabel
import numpy as np
import pytest

pytest.importorskip("monailabel")

import SimpleITK as sitk

from neuron_monai.io import as_stack, write_stack
from neuron_monai.label_app.grids import write_on_grid
from neuron_monai.label_app.studies import Studies
from neuron_monai.label_app.tasks import AtRandom

VOXELS = np.random.default_rng(0).integers(0, 200, (4, 10, 12)).astype(np.uint8)


def test_a_random_sample_converts_one_stack_and_passes_over_bad_files(tmp_path):
    for name in "abc":
        write_stack(tmp_path / f"{name}.tif", VOXELS)
    for name in ("bad.tif", "worse.nii"):
        (tmp_path / name).write_text("no image")
    studies, strategy = Studies(str(tmp_path)), AtRandom()
    offers = [strategy({}, studies)["id"]]
    assert len(list(tmp_path.rglob("*.nrrd"))) == 1
    offers += [strategy({}, studies)["id"] for _ in range(5)]
    assert sorted(offers) == list("aabbcc")


def test_a_sheared_nifti_is_shown_as_a_copy_on_which_its_mask_lies(tmp_path):
    sheared = np.eye(4)
    sheared[0, 2] = 0.5
    nibabel.save(nibabel.Nifti1Image(VOXELS.T, sheared), tmp_path / "a.nii.gz")
    shown = sitk.ReadImage(Studies(str(tmp_path)).get_image_uri("a"))
    write_on_grid(tmp_path / "out/mask.nrrd", VOXELS > 99, as_stack(tmp_path / "a.nii.gz"))
    mask = sitk.ReadImage(str(tmp_path / "out/mask.nrrd"))
    assert np.array_equal(sitk.GetArrayFromImage(shown * mask), VOXELS * (VOXELS > 99))
