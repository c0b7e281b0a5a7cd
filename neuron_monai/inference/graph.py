"""The default network as ONNX graphs, one for each 3×3×3 convolution, derived from its weights.

ONNX Runtime's fast kernels are for 2D only, so each graph takes a tile as a batch of planes,
(Z, C, Y, X), with a rim of one voxel. Along z it uses Winograd's F(4, 3) (Lavin and Gray, 2016):
four planes come from six 2D convolutions, where the plain sum would take twelve.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from neuron_monai.inference.tiles import PROBE_STEP

# F(4, 3) at the points 0, 1, -1, 2, -2 and infinity: for the planes, the kernel and the result.
_SPREAD = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_GATHER = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)
_PAIR = np.array([[1, 1], [1, -1]]) / 2**0.5
_HAAR = np.kron(np.kron(_PAIR, _PAIR), _PAIR)
_BATCH_NORM_EPSILON = 1e-5


def derive_graphs(
    weights: Mapping[str, np.ndarray],
    channels: Sequence[int] = (16, 32, 64),
    out_channels: int = 3,
    residuals: bool = False,
) -> dict[str, bytes]:
    """The stages of a `NeuronNet` with these arguments, by the names that `graph_runtime` knows.

    Raises:
        ValueError: if the weights are not those of such a network.
    """
    fine, middle, coarse = channels
    left = {name: values for name, values in weights.items() if "num_batches" not in name}
    stages = {
        "down1": _Stage(left, 1).down("down1.0", 8).normed("down1", 1, fine),
        "down2": _Stage(left, fine).down("down2.0", middle).normed("down2", 1, middle),
        "middle": _Stage(left, middle).normed("down2", 4, middle),
        "down3": _Stage(left, middle).down("down3.0", coarse).normed("down3", 1, coarse),
    }
    bottom = _Stage(left, coarse).normed("down3", 4, coarse)
    if residuals:
        stages["coarse"] = bottom
        bottom = _Stage(left, coarse).residual("down3.7", coarse * 3 // 2, 3)
    stages["up3"] = bottom.up("up3", middle)
    stages["up2"] = _Stage(left, middle).normed("merge2", 0, middle).up("up2", fine)
    # The probe is the last stage in one of nine places, and gives only its highest logit there.
    for name, own, stride in (("probe", dict(left), PROBE_STEP), ("up1", left, 1)):
        top = stages[name] = _Stage(own, fine, stride).normed("merge1", 0, fine)
        if residuals:
            top.residual("merge1.3", 2 * fine, 1)
        top.up("up1", out_channels, bias="bias")
    stages["up1"].then("Sigmoid")
    stages["probe"].highest()
    if left:
        raise ValueError(f"the network has no {next(iter(left))}")
    return {name: stage.serialised(name) for name, stage in stages.items()}


class _Stage:
    """A graph that grows layer by layer, each taking its weights out of `weights`."""

    def __init__(self, weights: dict[str, np.ndarray], channels: int, stride: int = 1) -> None:
        self._weights, self._channels, self._stride = weights, channels, stride
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._last = "tile"
        self._input_channels = channels

    def down(self, name: str, width: int) -> "_Stage":
        """`HaarDown`. The two planes of each cell come as one, with twice the channels."""
        cells = self._take(f"{name}.mix", width, self._channels, 8) @ _HAAR
        kernel = cells.reshape(width, -1, 2, 2, 2).swapaxes(1, 2).reshape(width, -1, 2, 2)
        self._input_channels, self._channels = 2 * self._channels, width
        return self.then("Conv", self._constant(kernel), strides=[2, 2])

    def normed(self, block: str, index: int, width: int) -> "_Stage":
        """A 3×3×3 convolution with its batch norm folded in, and a ReLU."""
        kernel = self._take(f"{block}.{index}.weight", width, self._channels, 3, 3, 3)
        scale, shift, mean, variance = (
            self._take(f"{block}.{index + 1}.{name}", width)
            for name in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + _BATCH_NORM_EPSILON)
        return self._spatial(kernel * gain.reshape(-1, 1, 1, 1, 1), shift - mean * gain).then(
            "Relu"
        )

    def residual(self, name: str, hidden: int, size: int) -> "_Stage":
        """`Residual`, with a kernel of `size` 1 or 3."""
        width, source = self._channels, self._last
        kernel = self._take(f"{name}.widen.weight", hidden, width, size, size, size)
        bias = self._take(f"{name}.widen.bias", hidden)
        if size == 1:
            self._pointwise(kernel, bias)
        else:
            corners = ([1, 1, 1], [-1, -1, -1], [0, 2, 3])
            source = self._node("Slice", source, *(self._constant(n, np.int64) for n in corners))
            self._spatial(kernel, bias)
        self.then("Relu")._pointwise(self._take(f"{name}.narrow.weight", width, hidden, 1, 1, 1))
        return self.then("Add", source)

    def up(self, name: str, width: int, bias: str | None = None) -> "_Stage":
        """`HaarUp`, still in its cells: the channels are z, y and x in the cell, then `width`."""
        cells = self._take(f"{name}.mix", self._channels, width, 8) @ _HAAR
        offsets = None if bias is None else np.tile(self._take(bias, width), 8)
        return self._pointwise(cells.transpose(2, 1, 0).reshape(8 * width, -1), offsets)

    def highest(self) -> "_Stage":
        """The greatest of the channels."""
        self._channels = 1
        return self.then("ReduceMax", axes=[1])

    def then(self, operator: str, *others: str, **attributes: Any) -> "_Stage":
        """Apply an ONNX operator to the result so far."""
        self._last = self._node(operator, self._last, *others, **attributes)
        return self

    def serialised(self, name: str) -> bytes:
        """The bytes of an `.onnx` file."""
        described, kind = helper.make_tensor_value_info, TensorProto.FLOAT
        tile = described("tile", kind, [6, self._input_channels, "rows_in", "columns_in"])
        result = described(self._last, kind, [4, self._channels, "rows", "columns"])
        graph = helper.make_graph(self._nodes, name, [tile], [result], self._constants)
        model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
        return bytes(model.SerializeToString())

    def _spatial(self, kernel: np.ndarray, bias: np.ndarray) -> "_Stage":
        width = len(kernel)
        # ONNX Runtime works these out once, on loading. Stored, they would be twice as large.
        slices = self._constant(np.moveaxis(kernel, 2, 0).reshape(3, -1))
        kernels = self._node("MatMul", self._constant(_KERNEL), slices)
        kernels = self._node("Reshape", kernels, self._constant([6 * width, -1, 3, 3], np.int64))
        # Every plane of the result takes the second product once, so that one carries the bias.
        biases = np.outer(np.arange(6) == 1, bias).ravel()
        self._mix_planes(_SPREAD, 1, 6 * self._channels)
        self.then("Conv", kernels, self._constant(biases), group=6, strides=[self._stride] * 2)
        self._channels = width
        return self._mix_planes(_GATHER, 4, width)

    def _mix_planes(self, matrix: np.ndarray, batch: int, channels: int) -> "_Stage":
        plane = self._node("Shape", self._last, start=2)
        shape = self._node("Concat", self._constant([batch, channels], np.int64), plane, axis=0)
        self.then("Reshape", self._constant([6, -1], np.int64))
        self._last = self._node("MatMul", self._constant(matrix), self._last)
        return self.then("Reshape", shape)

    def _pointwise(self, kernel: np.ndarray, bias: np.ndarray | None = None) -> "_Stage":
        self._channels = len(kernel)
        arrays = [kernel.reshape(len(kernel), -1, 1, 1), *([] if bias is None else [bias])]
        return self.then("Conv", *map(self._constant, arrays))

    def _take(self, name: str, *shape: int) -> np.ndarray:
        values = self._weights.pop(name, None)
        if values is None or values.shape != shape:
            raise ValueError(f"the weights have no {name} of shape {shape}")
        return values.astype(np.float64)

    def _constant(self, values: Any, dtype: type = np.float32) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{operator}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name
