"""Run one other simulator on workload W. `peers.py` starts this in the peers' own environment.

    python peer_runs.py SETTING SCATTERERS.npz RESULT.npz

SCATTERERS holds `positions` in metres, `amplitudes`, and `checked`: how many of the first scatterers
make the RF that is returned. Depth is counted from the middle of an element's face.
"""

import os
import sys
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.signal import gausspulse

ELEMENTS, PITCH, WIDTH, HEIGHT, FOCUS = 128, 0.3e-3, 0.27e-3, 5e-3, 20e-3
FREQUENCY, BANDWIDTH, RATE, SPEED = 5.2e6, 0.7, 20.8e6, 1540.0
BOX = ((-19e-3, 19e-3), (-2.5e-3, 2.5e-3), (5e-3, 50e-3))
FIRED_ALONE = (21, 64, 106)  # the middles of the array's thirds
ZEA_TRANSMITS, ZEA_SCATTERERS = 8, 240  # its frequency domain holds about 1 MB per scatterer and array

# (positions, amplitudes, transmit apodization) -> RF (time, element), its first time, its rate
Simulator = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, float, float]]


def pymust_simus() -> tuple[Simulator, dict]:
    """`simus` in 3-D with its default options, and the two-way spectrum that it uses."""
    import pymust

    def parameters(**more):
        made = pymust.utils.Param()
        made.update(Nelements=ELEMENTS, pitch=PITCH, width=WIDTH, height=HEIGHT, focus=FOCUS, radius=np.inf)
        made.update(fc=FREQUENCY, bandwidth=100 * BANDWIDTH, fs=RATE, c=SPEED, baffle="soft", **more)
        return made

    def simulate(positions, amplitudes, apodization):
        given = parameters(TXapodization=apodization[None].astype(np.float32))
        rf, _ = pymust.simus(*positions.T, amplitudes, np.zeros((1, ELEMENTS)), given)
        return rf, 0.0, RATE

    frequencies = np.linspace(0, 2 * FREQUENCY, 8193)
    omega, given = 2 * np.pi * frequencies, parameters()
    spectrum = given.getPulseSpectrumFunction()(omega) * given.getProbeFunction()(omega) ** 2
    return simulate, {"frequencies": frequencies, "spectrum": spectrum.conj()}  # its time runs as exp(−iωt)


def esdiva_reception(method: str, rate: float) -> tuple[Simulator, dict]:
    """`Reception` with 1 × 10 patches for an element, a soft baffle and the Gaussian two-way pulse."""
    from esdiva.reception import Reception
    from esdiva.transducers import LinearArrayTransducer

    def array():
        made = LinearArrayTransducer(
            n_elements=ELEMENTS,
            element_width_mm=WIDTH * 1e3,
            element_height_mm=HEIGHT * 1e3,
            kerf_mm=(PITCH - WIDTH) * 1e3,
            no_sub_x=1,
            no_sub_y=10,
            elevation_focus_mm=FOCUS * 1e3,
            frequency_Hz=FREQUENCY,
        )
        made.baffle = "soft"
        return made

    half = np.ceil(gausspulse("cutoff", FREQUENCY, BANDWIDTH, tpr=-60) * rate)
    pulse = gausspulse(np.arange(-half, half + 1) / rate, FREQUENCY, BANDWIDTH)
    tx = array()
    model = Reception(tx, array(), c=SPEED, fs=rate, excitation=pulse, method=method, verbose=False)
    sag = tx.elevation_lens_sag  # eSDIva counts depth from the lens's rim, and takes the sag off its times

    def simulate(positions, amplitudes, apodization):
        event = {"delays": np.zeros(ELEMENTS), "apodization": apodization}  # as in `synthetic_aperture_rf`
        rf, axis = model.sequence_rf((positions - [0, 0, sag]) * 1e3, amplitudes, [event])
        return rf[0].T, axis["t0"] + 2 * sag / SPEED, rate

    return simulate, {}


def run_each_transmit(make: Callable[[], tuple[Simulator, dict]], positions, amplitudes, few: int) -> dict:
    """For a tool that simulates each transmit anew."""
    simulate, waveform = make()

    def slope(apodization: np.ndarray) -> float:
        times = [
            _seconds(simulate, positions[:n], amplitudes[:n], apodization) for n in (few, len(positions))
        ]
        return (times[1] - times[0]) / (len(positions) - few)

    plane = np.ones(ELEMENTS)
    rf, start, rate = simulate(positions[:few], amplitudes[:few], plane)  # also compiles the kernels
    return waveform | {
        "rf": rf,
        "start": start,
        "rate": rate,
        "scatterers": len(positions),
        "plane_wave": slope(plane),
        "full_matrix": ELEMENTS * np.mean([slope(np.eye(ELEMENTS)[i]) for i in FIRED_ALONE]),
    }


def run_zea(domain: str, positions, amplitudes, few: int) -> dict:
    """Compiled by JAX. Transmits of one call share work, so only what a further one adds is extrapolated."""
    os.environ["KERAS_BACKEND"] = "jax"
    import jax
    from zea.simulator import simulate_rf
    from zea.simulator_time_domain import simulate_rf_td

    centers = (np.arange(ELEMENTS)[:, None] - (ELEMENTS - 1) / 2) * [PITCH, 0, 0]

    def simulate(points, strengths, apodization, height):
        zeros = np.zeros(apodization.shape, np.float32)
        return {"frequency": simulate_rf, "time": simulate_rf_td}[domain](
            *(points, strengths, centers.astype(np.float32)),
            **{"apply_lens_correction": False, "lens_thickness": 0.0, "lens_sound_speed": SPEED},
            **{"sound_speed": SPEED, "center_frequency": FREQUENCY, "sampling_frequency": RATE, "n_ax": 2048},
            **{"t0_delays": zeros, "initial_times": zeros[:, 0], "t_peak": zeros[:, 0]},
            **{"tx_apodizations": apodization, "element_width": WIDTH, "element_height": height},
            **{"attenuation_coef": 0.0, "scatter_exponent": 0.0},
        )

    @cache
    def compiled(count: int, transmits: int) -> Callable[[float], np.ndarray]:
        weights = np.ones((1, ELEMENTS)) if transmits == 1 else np.eye(ELEMENTS)[:: ELEMENTS // transmits]
        given = [values.astype(np.float32) for values in (positions[:count], amplitudes[:count], weights)]
        kernel = jax.jit(simulate).lower(*given, HEIGHT).compile()
        return lambda height: np.asarray(kernel(*given, height))[0, :, :, 0]

    rf, square = compiled(few, 1)(HEIGHT), compiled(few, 1)(WIDTH)
    count = min(len(positions), ZEA_SCATTERERS)
    one, several = (
        (_seconds(compiled(count, transmits), HEIGHT) - _seconds(compiled(few, transmits), HEIGHT))
        / (count - few)
        for transmits in (1, ZEA_TRANSMITS)
    )
    return {
        "rf": rf,
        "square_rf": square,
        "start": 0.0,
        "rate": RATE,
        "scatterers": count,
        "plane_wave": one,
        "full_matrix": one + (ELEMENTS - 1) * (several - one) / (ZEA_TRANSMITS - 1),
    }


def _seconds(work: Callable, *arguments) -> float:
    began = time.process_time()
    work(*arguments)
    return time.process_time() - began


SETTINGS = {
    "simus": partial(run_each_transmit, pymust_simus),
    "spectral": partial(run_each_transmit, partial(esdiva_reception, "spectral", RATE)),
    "sdi": partial(run_each_transmit, partial(esdiva_reception, "sdi", 2 * RATE)),
    "zea-frequency": partial(run_zea, "frequency"),
    "zea-time": partial(run_zea, "time"),
}


def main(setting: str, scatterers: str, result: str) -> None:
    if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its number of threads
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with np.load(scatterers) as given:
        np.savez(result, **SETTINGS[setting](given["positions"], given["amplitudes"], int(given["checked"])))


if __name__ == "__main__":
    main(*sys.argv[1:])
