"""The FFTs of many channels at once, against NumPy's."""

import numpy as np
import pytest

from sirfarm.engine.cpu.channel_fft import ChannelFft


@pytest.mark.parametrize("size", [7, 22, 49, 60, 77, 462])
@pytest.mark.parametrize("channels", [1, 19])
def test_the_inverse_takes_every_fast_length(size, channels):
    random = np.random.default_rng(size)
    spectra = random.normal(size=(size, 2 * channels)).astype(np.float32).view(np.complex64)
    gains, out = np.exp(1j * random.normal(size=size)), np.zeros((channels, 2, size + 8), np.float32)
    ChannelFft(size, np.float32).to_planes(spectra, gains, np.arange(size), out)
    expected = np.fft.ifft(spectra.T * gains, norm="forward")
    np.testing.assert_allclose(out[:, 0, :size] + 1j * out[:, 1, :size], expected, atol=1e-4)
    assert not out[..., size:].any()


@pytest.mark.parametrize("kind", [np.float32, np.complex64])
def test_spectra_of_real_and_complex_channels(kind):
    signals = np.random.default_rng(0).normal(size=(50, 38)).astype(np.float32).view(kind)
    bins = np.arange(-40, 45)
    spectra = ChannelFft(60, np.float32).of_columns(signals, bins)
    np.testing.assert_allclose(spectra, np.fft.fft(signals, 60, axis=0)[bins % 60], atol=1e-4)
