"""Every public sample file gives the values in its folder's expected.tsv."""

import csv
import hashlib
import os
from pathlib import Path

import numpy as np
import pytest

from neuron_monai import NeuronError
from neuron_monai.io import read_stack, read_swc

DATA = Path(os.environ.get("NEURON_MONAI_DATA", Path(__file__).resolve().parents[4] / "shared"))


def rows(kind):
    table = DATA / "formats" / kind / "expected.tsv"
    if not table.exists():
        return []
    lines = table.read_text(encoding="utf-8").splitlines()
    found = csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
    return [pytest.param(row, id=row["file"]) for row in found]


@pytest.mark.filterwarnings("ignore::neuron_monai.NeuronWarning")
@pytest.mark.parametrize("row", rows("images"))
def test_a_real_stack_has_its_expected_voxels_and_size(row, shared):
    path = shared / "formats" / "images" / row["file"]
    try:
        stack = read_stack(path, channel=0)
        data = np.asarray(stack.data)
    except NeuronError as error:
        if "pip install" in str(error):
            pytest.skip("the formats extra is absent")
        raise
    channels, *shape = map(int, row["shape_czyx"].split(","))
    assert stack.data.shape == tuple(shape)
    assert stack.data.dtype == row["dtype"]
    assert (
        hashlib.sha1(data.astype(data.dtype.newbyteorder("<")).tobytes()).hexdigest() == row["sha1"]
    )
    assert np.array_equal(stack.data[-1:, 1:, 2:-1], data[-1:, 1:, 2:-1])
    if size := row["voxel_size_zyx_um"]:
        expected = [float(side) for side in size.split(",")]
        assert stack.spacing == pytest.approx(expected, rel=1e-5, nan_ok=True)
    else:
        assert stack.spacing is None
    assert read_stack(path, channel=channels - 1).data[0].shape == tuple(shape[1:])
    with pytest.raises(NeuronError, match="has no channel"):
        read_stack(path, channel=channels)


@pytest.mark.parametrize("row", rows("swc"))
def test_a_real_tree_is_read_or_refused_as_expected(row, shared):
    path = shared / "formats" / "swc" / row["file"]
    if row["verdict"] == "refuse":
        with pytest.raises(NeuronError, match=rf"{row['file']}: line \d+"):
            read_swc(path)
        return
    tree = read_swc(path)
    assert (len(tree), len(tree.roots)) == (int(row["nodes"]), int(row["roots"]))
    assert tree.length == pytest.approx(float(row["total_length"]), rel=1e-4)
