"""Noise, gains and time-gain compensation, measured against a clean sequence on the same phantom."""

import numpy as np
import pytest
from scipy import stats

from sirfarm.scanner.kernels import add_noise
from tests.scanner.conftest import IMPAIRMENTS, PLANE


def pair(values):
    return values["sequences/input/rf"].astype(float), values["sequences/target/rf"].astype(float)


@pytest.mark.parametrize("snr", [-10, 20, {"uniform": [30, 50]}])
def test_the_measured_snr_is_the_one_asked_for(sample, snr):
    values = sample({"acquisition.noise": {"snr_db": snr}, "acquisition.frames": 8})
    noisy, clean = pair(values)
    noise, recorded = noisy - clean, values["parameters/acquisition.noise.snr"]
    assert recorded == snr or 30 <= recorded <= 50
    assert 10 * np.log10(np.mean(clean**2) / np.mean(noise**2)) == pytest.approx(recorded, abs=0.1)
    assert noise.std() == pytest.approx(values["parameters/sequences.input.noise_rms"], rel=0.01)


def test_noise_is_gaussian_and_fresh_along_every_axis_and_in_each_sequence_and_sample(sample):
    changes = {"acquisition.noise": {"snr_db": 0}, "acquisition.frames": 8, "sequences.other": PLANE}
    values = sample(changes)
    noisy, clean = pair(values)
    noise = (noisy - clean) / values["parameters/sequences.input.noise_rms"]
    others = [np.roll(noise, 1, axis) for axis in range(4)]
    others += [values["sequences/other/rf"] - clean, np.subtract(*pair(sample(changes, 2)))]
    assert max(abs(np.corrcoef(noise.ravel(), other.ravel())[0, 1]) for other in others) < 0.025
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3


def test_the_snr_is_that_of_the_degraded_rf_and_time_gain_amplifies_the_noise(sample):
    values = sample(IMPAIRMENTS | {"sequences.target": PLANE | {"without": "noise"}, "acquisition.frames": 8})
    gain = 10 ** (8 * 150_000 * np.arange(values["sequences/input/rf"].shape[2]) / 20e6 / 2 / 20)
    noisy, quiet = (rf / gain[:, None] for rf in pair(values))
    measured = 10 * np.log10(np.mean(quiet**2) / np.mean((noisy - quiet) ** 2))
    assert measured == pytest.approx(values["parameters/acquisition.noise.snr"], abs=0.1)


def test_an_infinite_snr_is_no_noise(sample):
    np.testing.assert_array_equal(*pair(sample({"acquisition.noise": {"snr_db": np.inf}})))


def test_time_gain_makes_up_for_attenuation_until_its_limit(sample):
    changes = {"medium.attenuation_db_cm_mhz": 0.7, "acquisition.start_us": 2}
    gained, clean = pair(sample(changes | {"acquisition.tgc": {"max_gain_db": 5}}))
    depths_cm = 150_000 * (2e-6 + np.arange(clean.shape[2]) / 20e6) / 2
    gain = 10 ** (np.minimum(2 * 0.7 * 5 * depths_cm, 5) / 20)
    assert gain[0] < gain[-20] == gain[-1]
    np.testing.assert_allclose(gained, clean * gain[:, None], rtol=1e-5)


def test_gains_and_dead_elements_act_on_transmit_and_on_receive(sample):
    matrices = {"input": {"kind": "full-matrix"}, "target": {"kind": "full-matrix", "clean": True}}
    faults = {word: IMPAIRMENTS[word] for word in ("acquisition.gains", "acquisition.dead_elements")}
    values = sample(faults | {"sequences": matrices})
    (faulty, clean), dead = pair(values), values["parameters/acquisition.dead_elements.mask"]
    gains = values["parameters/acquisition.gains.factors"] * ~dead
    assert dead.sum() == 2
    assert not faulty[:, dead].any()
    assert not faulty[..., dead].any()
    np.testing.assert_allclose(faulty, clean * gains[:, None, None] * gains, atol=1e-4 * abs(clean).max())


def test_gains_have_the_deviation_asked_for_and_any_element_may_die(plan):
    recipe = plan(IMPAIRMENTS).recipe
    drawn = [recipe.draw(index).parameters for index in range(100)]
    levels = 20 * np.log10([values["acquisition.gains.factors"] for values in drawn])
    assert (levels.mean(), levels.std()) == pytest.approx((0, 2), abs=0.15)
    assert np.any([values["acquisition.dead_elements.mask"] for values in drawn], axis=0).all()


@pytest.mark.parametrize("fault", ["aberration", "gains", "dead_elements", "noise", "tgc"])
def test_a_sequence_spared_a_fault_is_as_if_the_recipe_had_none(sample, fault):
    faults = IMPAIRMENTS | {"acquisition.time_samples": 300}
    spared = sample(faults | {"sequences.input.without": [fault]})["sequences/input/rf"]
    absent = sample({word: value for word, value in faults.items() if fault not in word})
    assert np.linalg.norm(spared - absent["sequences/input/rf"]) < 1e-3 * np.linalg.norm(spared)
    assert np.linalg.norm(spared - sample(faults)["sequences/input/rf"]) > 0.02 * np.linalg.norm(spared)


def test_adding_a_sequence_changes_no_fault_and_no_noise(sample):
    before, after = sample(IMPAIRMENTS), sample(IMPAIRMENTS | {"sequences.another": {"kind": "full-matrix"}})
    for path, values in before.items():
        allowed = 1e-3 if path.endswith(("/rf", "noise_rms")) else 0
        assert np.linalg.norm(np.subtract(after[path], values, dtype=float)) <= allowed * np.linalg.norm(
            values
        )


def test_a_table_with_no_keys_is_part_of_the_identity(plan):
    lossy = {"medium.attenuation_db_cm_mhz": 0.5}
    assert plan(lossy).recipe.identity != plan(lossy | {"acquisition.tgc": {}}).recipe.identity


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"acquisition.dead_elements": {"count": {"integers": [0, 12]}}}, "dead_elements.count reaches 12"),
        ({"acquisition.tgc": {}}, "acquisition.tgc has no attenuation"),
        ({"acquisition.noise": {}}, "acquisition.noise.snr_db is missing"),
        ({"acquisition.noise": 20}, "Write it under [acquisition.noise]"),
        ({"acquisition.aberration": {"rms_us": 0.05}}, "Did you mean rms_ns?"),
        (IMPAIRMENTS | {"probe.elements": 1}, "acquisition.aberration needs elements in two places"),
        ({"sequences.input.without": ["nois"]}, "sequences.input.without[0] is the text 'nois'"),
        ({"sequences.input.decimation": 2}, "sequences.input.decimation applies only to IQ"),
        ({"acquisition.decimation": 2}, "acquisition.decimation applies only to IQ"),
        ({"acquisition.signal": "iq", "sequences.input.decimation": 7}, "Lower it to 6"),
        ({"acquisition.signal": "iq", "acquisition.sampling_frequency_mhz": 10}, "aliases"),
        ({"acquisition.signal": "iq", "acquisition.demodulation_frequency_mhz": 50}, "too far from"),
        ({"acquisition.dtype": "int8"}, "acquisition.dtype is the text 'int8'"),
    ],
)
def test_bad_keys_are_named(refusal, changes, words):
    assert words in refusal(changes)


@pytest.mark.parametrize(("count", "dtype"), [(1, np.float32), (1025, np.float64), (10**7, np.float32)])
def test_a_seed_gives_the_noise_of_numpy(count, dtype):
    stream, values = np.random.SeedSequence(count), np.ones(count, dtype)
    add_noise(values, 0.3, stream)
    normal = np.random.Generator(np.random.PCG64(stream)).standard_normal(count, np.float32)
    np.testing.assert_allclose(values, 1 + 0.3 * normal, rtol=0, atol=1e-6)
