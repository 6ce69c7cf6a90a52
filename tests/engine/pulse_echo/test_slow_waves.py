"""The interpolated exponentials against the plain matrix."""

import numpy as np
import pytest

from sirfarm.engine.pulse_echo.slow_waves import SlowWaves


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize(("count", "fastest"), [(1, 0.1), (30, 0.01), (200, 20.0), (200, 0.6), (3001, 0.05)])
def test_both_products_are_exact_to_rounding(real, count, fastest):
    rng = np.random.default_rng(0)
    rates = np.linspace(0, fastest, 40) * (1j - 0.003)
    matrix = np.exp(np.arange(count)[:, None] * rates + 0.3j)
    waves = SlowWaves(rates, 0.3j, count, real, np)
    traces = rng.standard_normal((3, count)).astype(real)
    amplitudes = rng.standard_normal((40, 10)).astype(real).view(np.result_type(real, np.complex64))
    for found, expected in (
        (waves.analyze(traces), (traces @ matrix).view(float)),
        (waves.synthesize(amplitudes), (matrix @ amplitudes).real),
    ):
        assert found.dtype == real
        assert np.linalg.norm(found - expected) < max(5 * np.finfo(real).eps, 2e-14) * np.linalg.norm(
            expected
        )
