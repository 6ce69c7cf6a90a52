"""sirfarm.beamform on data as users bring it, and the envelope and plot that go with it."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.signal import hilbert

import sirfarm
from sirfarm import InputError, Probe, Pulse, Transmits
from tests.imaging.test_beamformer import error

PROBE, PULSE = Probe.linear(32, pitch=0.3e-3, width=0.27e-3, height=2e-3), Pulse.gaussian(5e6, 0.5)
WAVE, POINT, RATE = Transmits.plane(PROBE, 0.1), [1e-3, 0, 15e-3], 20e6
X, Z = np.linspace(-1e-3, 3e-3, 41), np.linspace(13e-3, 17e-3, 81)


@pytest.fixture(scope="module")
def rf():
    return sirfarm.simulate(PROBE, PULSE, WAVE, POINT, sampling_frequency=RATE, time_samples=600)


def image(rf, **options):
    return sirfarm.beamform(rf, PROBE, PULSE, WAVE, **{"x": X, "z": Z, "sampling_frequency": RATE} | options)


def test_a_point_is_in_its_place_at_about_0_db(rf):
    levels = image(rf, form="b-mode")
    row, column = np.unravel_index(levels.argmax(), levels.shape)
    assert_allclose([X[column], 0, Z[row]], POINT, atol=1e-9)
    assert abs(levels.max()) < 3
    assert_allclose(levels, sirfarm.envelope_db(image(rf)))


def test_every_form_of_the_same_echoes_gives_one_image(rf):
    wanted, start = image(rf), 203 / RATE
    times = start + np.arange(397)[:, None] / RATE
    iq = (hilbert(rf[:, 203:], axis=1) * np.exp(-2j * np.pi * 5e6 * times))[:, ::3]
    scale = 30_000 / abs(rf).max()
    forms = {
        "one transmit": image(rf[0]),
        "lists": image(rf.tolist(), x=X[None], z=Z[:, None]),
        "frames": image(np.stack([[0 * rf, rf]] * 2))[1, 1],
        "volume": image(rf, y=[0])[..., 0],
        "IQ": image(iq, start=start, sampling_frequency=RATE / 3, demodulation_frequency=5e6),
        "int16": image((rf * scale).round().astype(np.int16)) / scale,
    }
    assert {name: error(found, wanted) < 3e-3 for name, found in forms.items()} == dict.fromkeys(forms, True)
    unsigned = (rf * scale + 2**15).round().astype(np.uint16)
    assert error(image(unsigned, high_pass=False) / scale, image(rf, high_pass=False)) < 3e-3


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rf: rf.transpose(1, 2, 0), {}, r"\(transmit, time, receiver\) = \(1, time, 32\)"),
        (lambda rf: rf * 1j, {}, "demodulation_frequency"),
        (lambda rf: rf * 1j, {"demodulation_frequency": 5}, "5 MHz is 5e6"),
        (lambda rf: rf * np.nan, {}, "not finite"),
        (lambda rf: rf.astype(str), {}, "numbers"),
        (np.copy, {"z": Z * 1e3}, "in metres"),
        (np.copy, {"x": np.meshgrid(X, Z)[0]}, "meshgrid"),
        (np.copy, {"x": np.zeros(10**5), "z": np.zeros(10**5)}, "limit"),
        (np.copy, {"sampling_frequency": 20}, "5 MHz is 5e6"),
        (np.copy, {"chosen": [1]}, "transmits are numbered 0 to 0"),
        (np.copy, {"window": "kaiser"}, "kaiser"),
        (np.copy, {"gain": "auto"}, "point, speckle, none"),
    ],
)
def test_mistakes_are_named(rf, change, options, message):
    with pytest.raises(InputError, match=message):
        image(change(rf), **options)


def test_a_start_in_microseconds_gives_a_warning(rf):
    with pytest.warns(UserWarning, match="start in seconds"):
        assert not image(rf, start=10).any()


def test_the_plot_is_in_mm_with_depth_downward(rf):
    ax = sirfarm.plot_image(image(rf), X, Z, dynamic_range=40, ax=Figure().subplots())
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [[-1.05, 3.05], [17.025, 12.975]])
    (mesh,) = ax.collections
    assert mesh.get_clim() == (-40, 0)
    assert mesh.get_array()[40, 20] == 0
    with pytest.raises(InputError, match=r"\(81, 41\)"):
        sirfarm.plot_image(image(rf).T, X, Z)


def test_the_field_of_view_ends_beside_a_plane_wave_and_after_the_record():
    probe = sirfarm.Probe.linear(32, pitch=0.3e-3, width=0.27e-3, height=1e-3)
    setup = probe, sirfarm.Pulse.gaussian(5e6, 0.6), sirfarm.Transmits.plane(probe)
    rf = np.random.default_rng(0).normal(size=(2, 1, 400, 32))  # to 15.4 mm
    grid = {"x": [0, 3e-3, 8e-3], "z": [10e-3, 17e-3], "sampling_frequency": 20e6}
    whole, cut = (sirfarm.beamform(rf, *setup, **grid, field_of_view=flag) for flag in (False, True))
    assert whole[:, 0].all()
    np.testing.assert_array_equal(cut, whole * [[1, 1, 0], [0, 0, 0]])
