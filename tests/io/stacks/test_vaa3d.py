import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neuron_monai import NeuronError
from neuron_monai.io import read_stack


def raw(voxels, order="<", size="I"):
    header = struct.pack(f"{order}H4{size}", voxels.itemsize, *voxels.shape[::-1])
    body = voxels.astype(voxels.dtype.newbyteorder(order)).tobytes()
    return b"raw_image_stack_by_hpeng" + (b"L" if order == "<" else b"B") + header + body


def coded(width, count, blocks):
    header = struct.pack("<H4I", width, count, 1, 1, 1)
    return b"v3d_volume_pkbitdf_encodL" + header + bytes.fromhex(blocks)


# A literal, a run of steps that wraps below zero, and a repeat.
EIGHT_BIT = coded(1, 10, "01 05 00  25 a7 00  82 09"), [5, 0, 255, 0, 2, 4, 4, 9, 9, 9]
SIXTEEN_BIT = coded(2, 6, "00 01 00  22 d2 00  e0 00 01"), [1, 65535, 3, 7, 256, 256]


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", "IH")
def test_raw_files_of_every_type_order_and_age_are_read(dtype, order, size, volume, tmp_path):
    voxels = np.stack([volume, volume[::-1]]).astype(dtype)
    (tmp_path / "a.raw").write_bytes(raw(voxels, order, size))
    stack = read_stack(tmp_path / "a.raw", channel=1)
    assert stack.lazy and stack.data.dtype == dtype
    assert np.array_equal(stack.data[1:5, 3:, :-2], voxels[1, 1:5, 3:, :-2])


@pytest.mark.parametrize(("content", "voxels"), [EIGHT_BIT, SIXTEEN_BIT])
def test_each_kind_of_block_is_decoded(content, voxels, tmp_path):
    (tmp_path / "a.v3dpbd").write_bytes(content)
    stack = read_stack(tmp_path / "a.v3dpbd")
    assert not stack.lazy and stack.data[0, 0].tolist() == voxels


@pytest.mark.parametrize(
    "content",
    [coded(1, 4, "82 09"), coded(1, 2, "82 09"), coded(2, 1, "50 00 00"), coded(1, 2, "01 05")],
    ids=["too few", "too many", "invalid code", "cut block"],
)
def test_blocks_that_do_not_add_up_are_refused_when_first_read(content, tmp_path):
    (tmp_path / "a.v3dpbd").write_bytes(content)
    data = read_stack(tmp_path / "a.v3dpbd").data
    with pytest.raises(NeuronError, match=r"a.v3dpbd: truncated or damaged"):
        data[0]


@pytest.mark.parametrize("start", [b"raw_image_stack_by_hpeng", b"v3d_volume_pkbitdf_encod"])
def test_a_header_that_claims_too_much_is_refused_on_opening(start, tmp_path):
    header = struct.pack("<H4I", 1, 50_000, 50_000, 50_000, 1)
    (tmp_path / "a.raw").write_bytes(start + b"L" + header + bytes(99))
    with pytest.raises(NeuronError, match="claims 125,000,000,000,000"):
        read_stack(tmp_path / "a.raw")


@settings(max_examples=300)
@given(
    st.sampled_from([EIGHT_BIT[0], SIXTEEN_BIT[0], raw(np.ones((1, 2, 2, 3), "u2"))]),
    st.dictionaries(st.integers(24, 50), st.integers(0, 255), max_size=3),
    st.integers(0, 90),
)
def test_a_mutated_file_is_read_or_refused(tmp_path_factory, content, changes, length):
    path = tmp_path_factory.getbasetemp() / "mutant.v3draw"
    path.write_bytes(bytes(changes.get(i, byte) for i, byte in enumerate(content))[:length])
    try:
        data = read_stack(path, channel=0).data
        assert np.asarray(data).shape == data.shape
    except NeuronError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
