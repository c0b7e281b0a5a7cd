"""Reading the arrays of a `model.pt` without torch, which takes seconds to import."""

import collections
import io
import pickle
import sys
import zipfile
from typing import Any

import numpy as np

_STORAGES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "HalfStorage": "<f2",
    "LongStorage": "<i8",
}


def read_weights(saved: bytes) -> dict[str, np.ndarray]:
    """The state that `torch.save` wrote. Like `weights_only=True`, it runs no code from the file.

    Raises:
        ValueError: for anything but plain tensors in torch's zip format.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            state = _Unpickler(archive).load()
        state = state.get("model", state)
        if all(isinstance(values, np.ndarray) for values in state.values()):
            return dict(state)
    # A damaged pickle can raise nearly anything.
    except Exception as error:
        raise ValueError(f"not a state of plain tensors ({error})") from error
    raise ValueError("not a state of plain tensors")


class _Unpickler(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        (index,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        super().__init__(io.BytesIO(archive.read(index)))
        self._archive, self._folder = archive, index.removesuffix("data.pkl")
        order = f"{self._folder}byteorder"
        if order in archive.namelist() and archive.read(order).decode() != sys.byteorder:
            raise pickle.UnpicklingError("another byte order")

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return _tensor
        if module == "torch" and name in _STORAGES:
            return _STORAGES[name]
        raise pickle.UnpicklingError(f"{module}.{name}")

    def persistent_load(self, pid: Any) -> np.ndarray:
        _, dtype, key, *_ = pid
        return np.frombuffer(self._archive.read(f"{self._folder}data/{key}"), dtype)


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: Any
) -> np.ndarray:
    # Unlike `as_strided`, this refuses a view that leaves its buffer.
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage, offset * size, [n * size for n in strides])
