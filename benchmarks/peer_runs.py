"""Run one other simulator on workload W. `peers.py` starts this in the peers' own environment.

    python peer_runs.py SETTING SCATTERERS.npz RESULT.npz

SCATTERERS holds `positions` in metres, `amplitudes`, and `checked`: how many of the first scatterers
make the RF that is returned. Depth is counted from the middle of an element's face.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import gausspulse

ELEMENTS, PITCH, WIDTH, HEIGHT, FOCUS = 128, 0.3e-3, 0.27e-3, 5e-3, 20e-3
FREQUENCY, BANDWIDTH, RATE, SPEED = 5.2e6, 0.7, 20.8e6, 1540.0
BOX = ((-19e-3, 19e-3), (-2.5e-3, 2.5e-3), (5e-3, 50e-3))
FIRED_ALONE = (21, 64, 106)  # the middles of the array's thirds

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


SETTINGS = {
    "simus": pymust_simus,
    "spectral": partial(esdiva_reception, "spectral", RATE),
    "sdi": partial(esdiva_reception, "sdi", 2 * RATE),
}


def main(setting: str, scatterers: str, result: str) -> None:
    simulate, waveform = SETTINGS[setting]()
    with np.load(scatterers) as given:
        positions, amplitudes, few = given["positions"], given["amplitudes"], int(given["checked"])

    def seconds(count: int, apodization: np.ndarray) -> float:
        began = time.perf_counter()
        simulate(positions[:count], amplitudes[:count], apodization)
        return time.perf_counter() - began

    def slope(apodization: np.ndarray) -> float:
        return (seconds(len(positions), apodization) - seconds(few, apodization)) / (len(positions) - few)

    plane = np.ones(ELEMENTS)
    rf, start, rate = simulate(positions[:few], amplitudes[:few], plane)  # also compiles the kernels
    np.savez(
        result,
        rf=rf,
        start=start,
        rate=rate,
        plane_wave=slope(plane),
        full_matrix=ELEMENTS * np.mean([slope(np.eye(ELEMENTS)[i]) for i in FIRED_ALONE]),
        **waveform,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
