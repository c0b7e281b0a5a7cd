"""The array that reads its voxels from the file only when they are asked for."""

import math
import operator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from neuron_monai.io.stacks.formats import open_source
from neuron_monai.io.stacks.source import FIRST, Part, Source, blaming

_WHOLE_ARRAY_METHODS = frozenset(
    {"all", "any", "astype", "copy", "max", "mean", "min", "ravel", "reshape", "std", "sum"}
    | {"tobytes", "tolist", "transpose"}
)


class LazyArray(NDArrayOperatorsMixin):
    """One channel of a file, ZYX. Slicing reads that block; `np.asarray` or arithmetic reads all.

    It holds no open file, may be read from several threads, and pickles as its path.

    Attributes:
        lazy: whether a block can be read without loading the whole file.
        paged: whether a small block costs whole rows or planes, so that slabs are the way to read.
        whole_bytes: the size of all channels, which a format that is not lazy holds once loaded.
    """

    ndim = 3

    def __init__(
        self, path: Path, channel: int, source: Source | None = None, part: Part = FIRST
    ) -> None:
        self._path = path
        self._absolute = path.absolute()
        self._channel = channel
        self._source = source or open_source(path, part)
        self._part = part
        self.shape = self._source.shape[1:]
        self.dtype = (self._source.dtypes[channel:] or [self._source.dtype])[0].newbyteorder("=")
        self.lazy = self._source.lazy
        self.paged = self._source.paged or not self.lazy
        self.whole_bytes = math.prod(self._source.shape) * self.dtype.itemsize
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __reduce__(self) -> tuple[Any, ...]:
        # Work folders know their stack by these arguments, so the first volume adds none.
        more = (None, self._part) if self._part != FIRST else ()
        return LazyArray, (self._absolute, self._channel, *more)

    def __repr__(self) -> str:
        return f"LazyArray({str(self._path)!r}, shape={self.shape}, dtype={self.dtype})"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        keys = list(key) if isinstance(key, tuple) else [key]
        if not all(_is_basic(part) for part in keys):
            return self[:][key]
        if ... in keys:
            at = keys.index(...)
            keys[at : at + 1] = [slice(None)] * (4 - len(keys))
        if len(keys) > 3:
            raise IndexError("too many indices for a ZYX array")
        keys += [slice(None)] * (3 - len(keys))
        box, within = zip(*map(_bounds, keys, self.shape), strict=True)
        sides = [side.stop - side.start for side in box]
        if 0 in sides:
            return np.empty(sides, self.dtype)[within]
        with blaming(self._path):
            return self._source.read(self._channel, box).astype(self.dtype, copy=False)[within]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(isinstance(out, LazyArray) for out in kwargs.get("out", ())):
            return NotImplemented
        arrays = [item[:] if isinstance(item, LazyArray) else item for item in inputs]
        return getattr(ufunc, method)(*arrays, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name not in _WHOLE_ARRAY_METHODS:
            raise AttributeError(f"a lazy array has no {name!r}; call np.asarray on it first")
        return lambda *args, **kwargs: getattr(self[:], name)(*args, **kwargs)


def _is_basic(key: Any) -> bool:
    return key is ... or (isinstance(key, slice | int | np.integer) and not isinstance(key, bool))


def _bounds(key: slice | int, size: int) -> tuple[slice, slice | int]:
    """The span to read along one axis, and the index that then picks from it."""
    if not isinstance(key, slice):
        index = range(size)[operator.index(key)]
        return slice(index, index + 1), 0
    picked = range(size)[key]
    if not picked:
        return slice(0, 0), slice(None)
    low, high = sorted((picked[0], picked[-1]))
    return slice(low, high + 1), slice(None, None, picked.step)
