"""Compare sirfarm with RF lines that Field II computed for its own cyst example.

    python benchmarks/field_ii.py FOLDER [--figure docs/figures/field-ii.png]

FOLDER holds the example's pht_data.mat and any of its rf_ln1.mat to rf_ln50.mat. Nothing is fitted: scale
and timing follow from the two programs' conventions. The status is 1 if a line differs by over 2 %.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.io import loadmat
from scipy.signal import hilbert, resample

import sirfarm

LIMIT = 0.02

# The example's settings.
SOUND_SPEED, RATE, FREQUENCY = 1540.0, 100e6, 3.5e6
ELEMENTS, ACTIVE, PITCH, WIDTH, HEIGHT = 192, 64, 0.49e-3, 0.44e-3, 5e-3
WEIGHTS = np.hanning(ACTIVE + 2)[1:-1]
TRANSMIT_FOCUS = 60e-3
RECEIVE_FOCI = np.arange(30, 200, 20) * 1e-3
ZONE_EDGES = RECEIVE_FOCI[1:] - 10e-3

DECIMATION = 5  # channel data at 20 MHz holds the whole band


def two_way_waveform():
    """Excitation ∗ response ∗ response. Field II weighs each convolution by the time step."""
    excitation = np.sin(2 * np.pi * FREQUENCY * np.arange(int(2 * RATE / FREQUENCY) + 1) / RATE)
    response = excitation * np.hanning(len(excitation) + 2)[1:-1]
    return np.convolve(np.convolve(excitation, response), response) / RATE**2


def envelope_peak(waveform):
    """The height and time of the envelope's peak, which sirfarm takes out and Field II leaves in."""
    padded, finer = 8 * len(waveform), 200
    envelope = abs(resample(hilbert(waveform, padded), finer * padded))
    return envelope.max(), envelope.argmax() / (finer * RATE)


def active_aperture(x):
    first = round(x / PITCH + (ELEMENTS - ACTIVE) / 2)
    centers = (first + np.arange(ACTIVE) - (ELEMENTS - 1) / 2)[:, None] * [PITCH, 0, 0]
    return sirfarm.Probe(sirfarm.Surface.rectangle(WIDTH, HEIGHT), centers, baffle="rigid")


def focal_delays(probe, x, depth):
    """Field II counts delays from the line's origin, so they are negative."""
    return (depth - np.hypot(probe.centers[:, 0] - x, depth)) / SOUND_SPEED


def zone_channels(simulate, positions, amplitudes, inside):
    """RF (time, element) in which each element hears only its scatterers of `inside` (scatterer, element).

    Neighbours hear nearly the same ones, so a running sum adds those that enter and drops those that leave.
    """
    total, channels = 0.0, []
    for element, change in enumerate(np.diff(inside.astype(np.int8), axis=1, prepend=np.int8(0)).T):
        moved = change != 0
        total = total + simulate(positions[moved], amplitudes[moved] * change[moved])
        channels.append(total[:, element])
    return np.transpose(channels)


def simulate_line(number, positions, amplitudes, start, count):
    """Line `number`, from 1, in Field II's units and at its times `start + n / RATE`."""
    x = -20e-3 + 0.8e-3 * (number - 1)
    probe, waveform = active_aperture(x), two_way_waveform()
    pulse = sirfarm.Pulse.sampled(waveform, RATE)
    peak, lag = envelope_peak(waveform)
    transmits = sirfarm.Transmits(focal_delays(probe, x, TRANSMIT_FOCUS), WEIGHTS)
    length = next_fast_len(count // DECIMATION + 200, real=True)  # with room for the receive delays
    frequencies = rfftfreq(length, DECIMATION / RATE)[:, None]
    settings = {
        "sampling_frequency": RATE / DECIMATION,
        "start": start - lag,
        "time_samples": length,
        "sound_speed": SOUND_SPEED,
    }

    def simulate(points, strengths):
        return sirfarm.simulate(probe, pulse, transmits, points, strengths, **settings)[0].astype(float)

    # Field II picks the receive focus for each element and scatterer, by the distance between them.
    zones = np.transpose(
        [np.digitize(np.linalg.norm(positions - c, axis=1), ZONE_EDGES) for c in probe.centers]
    )
    spectrum = 0.0
    for zone in np.unique(zones):
        channels = zone_channels(simulate, positions, amplitudes, zones == zone)
        shifts = np.exp(-2j * np.pi * frequencies * focal_delays(probe, x, RECEIVE_FOCI[zone]))
        spectrum = spectrum + (rfft(channels, axis=0) * shifts) @ WEIGHTS
    return irfft(spectrum, DECIMATION * length)[:count] * DECIMATION * peak / probe.scale


def draw(lines, path):
    """Our envelope and the smoothed level of the difference. Field II's own signal is not shown."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 0.6 + 1.5 * len(lines)), dpi=90, layout="constrained")
    panels = figure.subplots(len(lines), sharex=True, squeeze=False)[:, 0]
    window = np.hanning(round(4e-6 * RATE))
    for panel, (number, times, ours, difference) in zip(panels, lines, strict=True):
        depths, envelope = times * SOUND_SPEED / 2 * 1e3, abs(hilbert(ours))
        level = np.sqrt(2 * np.convolve(difference**2, window / window.sum(), "same"))
        for values, label in ((envelope, "sirfarm's envelope"), (level, "difference from Field II")):
            panel.plot(depths, 20 * np.log10(values / envelope.max() + 1e-12), linewidth=0.8, label=label)
        panel.set(xlim=(25, 100), ylim=(-100, 5), ylabel=f"Line {number} (dB)")
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel("Depth (mm)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path, help="write a picture here; needs matplotlib")
    arguments = parser.parse_args()
    files = {n: path for n in range(1, 51) if (path := arguments.folder / f"rf_ln{n}.mat").is_file()}
    if not files or not (arguments.folder / "pht_data.mat").is_file():
        parser.error(f"{arguments.folder} must hold pht_data.mat and at least one line, such as rf_ln26.mat.")
    phantom = loadmat(arguments.folder / "pht_data.mat")
    positions, amplitudes = phantom["phantom_positions"], phantom["phantom_amplitudes"].ravel()

    lines, errors = [], []
    print("line  time samples  difference  ratio of norms  difference at equal norms")
    for number, path in files.items():
        stored = loadmat(path)
        theirs, start = stored["rf_data"].ravel(), stored["tstart"].item()
        ours = simulate_line(number, positions, amplitudes, start, len(theirs))
        errors.append(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
        ratio = np.linalg.norm(ours) / np.linalg.norm(theirs)
        shape = np.linalg.norm(ours / ratio - theirs) / np.linalg.norm(theirs)
        print(f"{number:4}  {len(theirs):12}  {errors[-1]:10.2%}  {ratio:14.4f}  {shape:25.2%}", flush=True)
        lines.append((number, start + np.arange(len(theirs)) / RATE, ours, ours - theirs))
    if arguments.figure:
        draw(lines, arguments.figure)
    return 0 if all(error <= LIMIT for error in errors) else 1


if __name__ == "__main__":
    sys.exit(main())
