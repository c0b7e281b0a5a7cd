"""The 3D discrete wavelet transform and its inverse as layers (Li and Shen, eq. 1 and 3).

Signals are extended periodically, as by PyWavelets' "periodization". Unlike zero padding, this
gives bands of half the size that still invert exactly for every wavelet. With `periodic` off
they are padded with zeros, as in the authors' code, and only Haar inverts at the edges.
"""

import re

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from neuron_monai.errors import NeuronError

_HAAR = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]


def _filter_pair(wavelet: str, inverse: bool) -> list[list[float]]:
    """The low and the high filter, with taps in the order of the samples that they meet."""
    if wavelet == "haar":
        return _HAAR
    import pywt

    name = re.sub(r"^ch(?=\d)", "rbio", wavelet)
    # PyWavelets' Meyer filters are an approximation that does not invert.
    if name not in pywt.wavelist(kind="discrete") or name == "dmey":
        raise NeuronError(f"{wavelet!r} is not an invertible wavelet; try haar, db2 or ch2.2")
    low, high, dual_low, dual_high = pywt.Wavelet(name).filter_bank
    return [dual_low, dual_high] if inverse else [low[::-1], high[::-1]]


class _FilterBank(nn.Module):
    """Filters along all three axes. Coefficients interleave: low at even places, high at odd."""

    taps: Tensor
    cell: Tensor

    def __init__(self, wavelet: str, inverse: bool, periodic: bool) -> None:
        super().__init__()
        self.wavelet, self.inverse, self.periodic = wavelet, inverse, periodic
        taps = torch.tensor(_filter_pair(wavelet, inverse), dtype=torch.float64)
        # Two taps never leave a 2×2×2 cell, so one 8×8 matrix does the whole transform.
        self.within_cell = taps.shape[1] == 2
        pair = taps[:, :2].contiguous()
        cell = torch.kron(pair, torch.kron(pair, pair))
        self.register_buffer("taps", taps.float(), persistent=False)
        self.register_buffer("cell", (cell.T if inverse else cell).float(), persistent=False)

    def extra_repr(self) -> str:
        return self.wavelet

    def _matrix(self, size: int) -> Tensor:
        length = self.taps.shape[1]
        places = torch.arange(size, device=self.taps.device)
        offsets = torch.arange(length, device=self.taps.device) + 1 - length // 2
        columns, taps = (places - places % 2)[:, None] + offsets, self.taps[places % 2]
        if not self.periodic:
            taps = taps * (columns == columns % size)
        matrix = self.taps.new_zeros(size, size).scatter_add(1, columns % size, taps)
        return matrix.T if self.inverse else matrix

    def _filter_axes(self, x: Tensor) -> Tensor:
        """Filter a (B, Z, Y, X, C) tensor."""
        shape = x.shape
        before = shape[0]
        for size in shape[1:4]:
            x = self._matrix(size).to(x.dtype) @ x.reshape(before, size, -1)
            before *= size
        return x.reshape(shape)

    def _filter_cells(self, x: Tensor) -> Tensor:
        """Filter an (8, ...) tensor of the corners of cells."""
        return (self.cell.to(x.dtype) @ x.reshape(8, -1)).reshape(x.shape)


class DWT(_FilterBank):
    """(B, C, Z, Y, X) to the low band (B, C, z, y, x) and the high bands (7, B, C, z, y, x).

    Each size is halved and rounded up. The high bands stand in the order llh, lhl, ... hhh, with
    letters for z, y and x.

    Args:
        wavelet: a PyWavelets name such as "db4", or the paper's "chN.N" for "rbioN.N".
        periodic: extend the signal periodically, and not with zeros.
    """

    def __init__(self, wavelet: str = "haar", periodic: bool = True) -> None:
        super().__init__(wavelet, inverse=False, periodic=periodic)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        odd = [0, x.shape[4] % 2, 0, x.shape[3] % 2, 0, x.shape[2] % 2]
        if sum(odd) > 0:
            x = F.pad(x, odd, mode="replicate")
        b, c, z, y, w = x.shape
        x = x.permute(0, 2, 3, 4, 1)
        if not self.within_cell:
            x = self._filter_axes(x)
        corners = x.reshape(b, z // 2, 2, y // 2, 2, w // 2, 2, c).permute(2, 4, 6, 0, 1, 3, 5, 7)
        bands = corners.reshape(8, b, z // 2, y // 2, w // 2, c)
        if self.within_cell:
            bands = self._filter_cells(bands)
        low, high = bands.split([1, 7])
        return low.squeeze(0).permute(0, 4, 1, 2, 3), high.permute(0, 1, 5, 2, 3, 4)


class IDWT(_FilterBank):
    """The inverse of `DWT`. Pass the original (Z, Y, X) as `size` if any of them was odd."""

    def __init__(self, wavelet: str = "haar", periodic: bool = True) -> None:
        super().__init__(wavelet, inverse=True, periodic=periodic)

    def forward(self, low: Tensor, high: Tensor, size: list[int] | None = None) -> Tensor:
        b, c, z, y, w = low.shape
        bands = torch.cat([low.permute(0, 2, 3, 4, 1)[None], high.permute(0, 1, 3, 4, 5, 2)])
        if self.within_cell:
            bands = self._filter_cells(bands)
        corners = bands.reshape(2, 2, 2, b, z, y, w, c).permute(3, 4, 0, 5, 1, 6, 2, 7)
        x = corners.reshape(b, 2 * z, 2 * y, 2 * w, c)
        if not self.within_cell:
            x = self._filter_axes(x)
        x = x.permute(0, 4, 1, 2, 3)
        return x if size is None else x[:, :, : size[0], : size[1], : size[2]]


class WaveletShrinkage(nn.Module):
    """Denoise a feature map: high-band coefficients within ±`threshold` become 0 (eq. S.18)."""

    def __init__(self, wavelet: str = "haar", threshold: float = 0.25) -> None:
        super().__init__()
        self.dwt, self.shrink, self.idwt = DWT(wavelet), nn.Hardshrink(threshold), IDWT(wavelet)

    def forward(self, x: Tensor) -> Tensor:
        low, high = self.dwt(x)
        return self.idwt(low, self.shrink(high), x.shape[2:])
