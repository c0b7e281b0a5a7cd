import numpy as np
import pytest
import tifffile
from imagecodecs import png_encode
from PIL import Image

from neuron_monai import NeuronError, NeuronWarning
from neuron_monai.io import list_stacks, read_stack, write_stack


def save(folder, planes, name="{}.png", start=7):
    folder.mkdir(exist_ok=True)
    for number, plane in enumerate(planes, start):
        path = folder / name.format(number)
        if path.suffix == ".png":
            path.write_bytes(png_encode(plane))
        else:
            tifffile.imwrite(path, plane)
    return folder


@pytest.mark.parametrize("name", ["{}.png", "Schnitt é {}.TIF"])
def test_slices_stack_in_natural_order_and_other_files_are_ignored(name, volume, tmp_path):
    save(tmp_path, volume, name)
    for other in ("._" + name.format(8), "Thumbs.db", "notes.txt"):
        (tmp_path / other).write_text("no image")
    assert np.array_equal(read_stack(tmp_path).data, volume)
    assert np.array_equal(read_stack(tmp_path).data[2:4, 3:9, 1:], volume[2:4, 3:9, 1:])


def test_an_image_named_unlike_the_slices_is_left_out(volume, tmp_path):
    save(tmp_path, volume, "z{}.tif")
    tifffile.imwrite(tmp_path / "preview.tif", volume[0, :9])
    with pytest.warns(NeuronWarning, match="preview.tif"):
        assert np.array_equal(read_stack(tmp_path).data, volume)
    assert list_stacks(tmp_path) == [tmp_path]


def test_a_gap_in_the_numbering_is_pointed_out(volume, tmp_path):
    (save(tmp_path, volume) / "10.png").unlink()
    with pytest.warns(NeuronWarning, match="missing after 9.png"):
        read_stack(tmp_path)


def test_channels_in_the_names_are_not_taken_for_slices(volume, tmp_path):
    save(tmp_path, volume, "cell_z{}_ch00.tif")
    save(tmp_path, volume + 1, "cell_z{}_ch01.tif")
    assert np.array_equal(read_stack(tmp_path, channel=1).data, volume + 1)


def test_palette_slices_give_their_indices(fibre, tmp_path):
    for z, plane in enumerate(fibre):
        image = Image.fromarray(plane)
        image.putpalette(list(range(255, -1, -1)) * 3)
        image.save(tmp_path / f"{z}.png")
    assert np.array_equal(read_stack(tmp_path).data, fibre)


def test_a_slice_of_another_size_is_named(volume, tmp_path):
    save(tmp_path, [*volume[:2], volume[2, :20], *volume[3:]])
    with pytest.raises(NeuronError, match=r"unequal size.*9.png is 50 x 20"):
        read_stack(tmp_path)


def test_a_truncated_slice_is_named(volume, tmp_path):
    cut = save(tmp_path, volume) / "9.png"
    cut.write_bytes(cut.read_bytes()[:200])
    with pytest.raises(NeuronError, match=r"9.png: truncated"):
        np.asarray(read_stack(tmp_path).data)


def test_a_folder_of_stacks_is_listed_and_not_read_as_one(volume, tmp_path):
    for name in ("cell10.tif", "cell2.tif", ".hidden.tif", "brain.nii.gz"):
        write_stack(tmp_path / name, volume)
    save(tmp_path / "sliced", volume)
    (save(tmp_path / "traces", volume, "cell{}.png") / "cell7.swc").touch()
    names = [path.name for path in list_stacks(tmp_path)]
    assert names == ["brain.nii.gz", "cell2.tif", "cell10.tif", "sliced"]
    with pytest.raises(NeuronError, match="is a stack, not a slice"):
        read_stack(tmp_path)


def test_any_file_of_a_spread_ome_tiff_opens_the_whole(shared):
    folder = shared / "formats/images/ome_multifile"
    assert {read_stack(file).data.shape for file in folder.iterdir()} == {(5, 24, 18)}
    assert list_stacks(folder) == [folder]
