import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from neuron_monai.errors import NeuronError
from neuron_monai.networks.wavelets import DWT, IDWT, WaveletShrinkage

PAPER = ["haar", *(f"db{p}" for p in range(2, 7)), *(f"ch{p}.{p}" for p in range(2, 6))]


@pytest.mark.parametrize("wavelet", PAPER)
@given(size=st.tuples(*[st.integers(1, 13)] * 3))
def test_the_inverse_restores_any_size(wavelet, size):
    x = torch.randn(2, 3, *size)
    restored = IDWT(wavelet)(*DWT(wavelet)(x), list(size))
    torch.testing.assert_close(restored, x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("wavelet", PAPER)
def test_the_bands_are_those_of_pywavelets(wavelet):
    x = torch.randn(1, 1, 7, 10, 12)
    low, high = DWT(wavelet)(x)
    expected = pywt.dwtn(x[0, 0].numpy(), wavelet.replace("ch", "rbio"), "periodization")
    for band, name in zip([low, *high], sorted(expected), strict=True):
        np.testing.assert_allclose(band[0, 0], expected[name], atol=1e-5)


@pytest.mark.parametrize("wavelet", ["haar", "db2", "ch2.2"])
def test_gradients_check(wavelet):
    x = torch.randn(1, 1, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(DWT(wavelet), x)
    bands = [band.detach().clone().requires_grad_() for band in DWT(wavelet)(x)]
    assert torch.autograd.gradcheck(IDWT(wavelet), bands)


def test_shrinkage_removes_faint_noise_and_keeps_an_edge():
    clean = torch.zeros(1, 1, 8, 8, 8)
    clean[..., 3:] = 2
    noise = 0.04 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    assert (WaveletShrinkage()(clean + noise) - clean).std() < 0.5 * noise.std()


@pytest.mark.parametrize("wavelet", ["morlet", "dmey"])
def test_a_wavelet_that_cannot_invert_is_refused(wavelet):
    with pytest.raises(NeuronError, match="try haar"):
        DWT(wavelet)
