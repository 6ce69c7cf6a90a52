"""Compare sirfarm with measured channel data.

    python -m benchmarks.measured FOLDER [--figures docs/figures]

FOLDER holds two files of other people, which docs/validation.md credits:
    l7-4-wires.mat     RFdata1.mat, from the supplement of Garcia et al., IEEE TUFFC 2013
    rotating-disc.mat  PWI_disk.mat, from PyMUST's examples
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat

import sirfarm
from benchmarks.measured import disc, wires
from benchmarks.measured.wires import DB_CM_MHZ, MM, US

FITTED = np.array([[1.7, 22.6], [2.0, 42.2], [2.0, 61.6]]) * MM  # where they image with no delay taken off
PREDICTED = np.array([1.6, 10.8]) * MM


def l7_4(focus=25 * MM):
    return sirfarm.Probe.linear(
        128, pitch=0.298 * MM, width=0.25 * MM, height=7.5 * MM, elevation_focus=focus
    )


def compare_wires(path, focus, figures):
    stored = loadmat(path, simplify_cells=True)
    settings, rf = stored["param1"], stored["RF1"].transpose(2, 0, 1)
    probe, speed = l7_4(focus), float(settings["c"])
    transmits = sirfarm.Transmits.plane(probe, settings["TXangle"], sound_speed=speed)
    scan = wires.Scan(rf - rf.mean(), probe, transmits, float(settings["fs"]), speed)
    echoes = [wires.Echo(scan, *place) for place in FITTED]
    fit, unseen = wires.fit_scan(echoes), wires.Echo(scan, *PREDICTED)
    results = [wires.compare(fit, echo, place) for echo, place in zip(echoes, fit.places, strict=True)]
    results.append(wires.compare(fit, unseen, wires.locate(fit, unseen)))

    gains = np.polyval(fit.curve, fit.places[:, 1] * 100)
    print(
        f"Pulse: {fit.pulse.center_frequency / 1e6:.2f} MHz, bandwidth {fit.pulse.bandwidth:.0%}. "
        f"Lens delay: {fit.delay / US:.2f} µs. Attenuation: {fit.attenuation / DB_CM_MHZ:.2f} dB/cm/MHz. "
        f"Gain at the fitted wires: {', '.join(f'{gain:.1f}' for gain in gains - gains[0])} dB.\n\n"
        "| Depth (mm) | Correlation | With its own pulse | Ceiling | All elements | Lateral width (mm) "
        "| Axial width (mm) | Level (dB) |\n|---|--:|--:|--:|--:|--:|--:|--:|"
    )
    for number, result in enumerate(results):
        cells = [f"{result['place'][1] / MM:.1f}" + ", not fitted" * (number >= len(FITTED))]
        cells += [f"{result[name]:.3f}" for name in ("correlation", "own_pulse", "ceiling", "all_elements")]
        cells += [f"{measured:.2f} / {simulated:.2f}" for measured, simulated in result["widths"] / MM]
        print(f"| {' | '.join(cells)} | {result['level']:+.1f} |")
    if figures:
        draw_wires(sorted(results, key=lambda result: result["place"][1]), figures / "measured-wires.png")


def draw_wires(results, path):
    figure = Figure(figsize=(12, 6), dpi=90, layout="constrained")
    for column, result in zip(figure.subplots(3, len(results)).T, results, strict=True):
        x, z = result["place"]
        for axes, image, name in zip(column, result["images"], ("Measured", "Simulated"), strict=False):
            levels = sirfarm.envelope_db(image)
            sirfarm.plot_image(levels, x + wires.IMAGE_X, z + wires.IMAGE_Z, dynamic_range=40, ax=axes)
            axes.set_title(f"{name}, {z / MM:.0f} mm")
        for levels, name in zip(result["by_element"], ("measured", "simulated"), strict=True):
            column[2].plot(sirfarm.envelope_db(levels, normalize=True), label=name, linewidth=1)
        column[2].set(xlabel="Element", ylabel="Echo level (dB)", ylim=(-25, 2))
    column[2].legend(loc="lower center", frameon=False)
    figure.savefig(path)


def image_disc(path, figures):
    stored = loadmat(path, simplify_cells=True)
    settings = stored["param"]
    probe = sirfarm.Probe.linear(
        settings["Nelements"], pitch=settings["pitch"], width=settings["width"], height=7.5 * MM
    )
    envelope, velocity, power = disc.doppler(stored["RF"].transpose(2, 0, 1), probe, settings)
    inside, fit = disc.rigid_rotation(velocity, power)
    print(
        f"\nDisc: radius {fit['radius'] / MM:.1f} mm, centre at x = {fit['center'][0] / MM:.1f} mm. "
        f"A rigid rotation of {abs(fit['angular_speed']):.1f} rad/s about x = {fit['axis'] / MM:.1f} mm "
        f"explains {fit['explained']:.1%} of the variance, and leaves {fit['residual'] / MM:.0f} mm/s rms."
    )
    if figures:
        figure = Figure(figsize=(9, 3.7), dpi=90, layout="constrained")
        left, right = figure.subplots(1, 2)
        sirfarm.plot_image(sirfarm.envelope_db(envelope), disc.X, disc.Z, dynamic_range=35, ax=left)
        shown, top = np.where(inside, velocity, np.nan), np.percentile(abs(velocity[inside]), 99)
        mesh = right.pcolormesh(disc.X / MM, disc.Z / MM, shown, cmap="RdBu", vmin=-top, vmax=top)
        right.set(xlabel="x (mm)", aspect="equal", ylim=left.get_ylim(), facecolor="black", title="Doppler")
        left.set_title("B-mode")
        figure.colorbar(mesh, cax=right.inset_axes((1.03, 0, 0.04, 1)), label="m/s, away from the probe")
        figure.savefig(figures / "measured-disc.jpg")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="write the pictures here")
    parser.add_argument("--focus-mm", type=float, default=25, help="in elevation. Default: the preset's 25")
    arguments = parser.parse_args()
    wire_file, disc_file = arguments.folder / "l7-4-wires.mat", arguments.folder / "rotating-disc.mat"
    if not (wire_file.is_file() or disc_file.is_file()):
        parser.error(f"{arguments.folder} must hold {wire_file.name} or {disc_file.name}.")
    if arguments.figures:
        arguments.figures.mkdir(parents=True, exist_ok=True)
    if wire_file.is_file():
        compare_wires(wire_file, arguments.focus_mm * MM, arguments.figures)
    if disc_file.is_file():
        image_disc(disc_file, arguments.figures)


if __name__ == "__main__":
    main()
