"""Repeat the paper's experiments: print the tables of docs/validation.md and draw its figures.

Run from the root of the checkout: python -m benchmarks.paper [FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sirfarm
from tests.engine import paper

CASES = {
    "cap-rigid": "Spherical cap, rigid baffle",
    "rectangle-soft": "Rectangle, soft baffle",
    "rectangle-rigid": "Rectangle, rigid baffle",
}


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n")


def convergence(folder: Path) -> None:
    rates = np.geomspace(20e6, 1e9, 15)
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes, rows = figure.subplots(), []
    for basis, errors in paper.stream_errors(rates, cells=100).items():
        fitted = (rates > 100e6) & (np.array(errors) > 1e-11)
        slope = np.polyfit(np.log(rates[fitted]), np.log(errors)[fitted], 1)[0]
        rows.append(
            [f"`{basis}`", str(paper.ORDERS[basis]), f"{-slope:.2f}", *(f"{e:.1e}" for e in errors[::7])]
        )
        axes.loglog(rates / 1e6, errors, ".-", label=f"{basis} ({paper.ORDERS[basis]})")
    axes.set(xlabel="Sampling frequency (MHz)", ylabel="Relative two-norm error")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", title="Basis (order)")
    figure.savefig(folder / "convergence.png", dpi=90)
    print_table(["Basis", "Degree + 1", "Measured order", *(f"{r / 1e6:.0f} MHz" for r in rates[::7])], rows)


def tables() -> None:
    published = paper.published()
    for name, title in CASES.items():
        rows = []
        for key in (key for key in published if key[0] == name):
            errors = {basis: paper.analytic_error(*key, basis=basis) for basis in paper.TABLED}
            cells = [f"{error:.1e} ({error / published[key][basis]:.2f})" for basis, error in errors.items()]
            rows.append([str(key[1]), key[2], *cells])
        print(f"### {title}\n")
        print_table(["MHz", "Point", *(f"`{basis}`" for basis in paper.TABLED)], rows)


def signals(folder: Path, name: str, rate: float = 80e6) -> None:
    surface, baffle, points, analytic = paper.case(name)
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    options = {"sampling_frequency": rate, "baffle": baffle, "basis": "bspline5"}
    for (top, bottom), (label, point) in zip(
        figure.subplots(2, 3, sharex="col").T, points.items(), strict=True
    ):
        sir, kinks = analytic(point)
        times = np.linspace(kinks[0] / paper.SOUND_SPEED - 2e-7, kinks[-1] / paper.SOUND_SPEED + 8e-7, 1500)
        exact = sir(np.maximum(times, 1e-12) * paper.SOUND_SPEED), paper.convolved(sir, kinks, times)
        fields = (
            sirfarm.impulse_response(surface, point, **options),
            sirfarm.field_signal(surface, point, paper.samples(rate), **options),
        )
        for axes, wanted, field, unit in zip((top, bottom), exact, fields, (1, 1e6), strict=True):
            axes.plot(times * 1e6, wanted * unit, color="0.6", label="analytic")
            axes.plot(field.times * 1e6, field.values[0] * unit, ".", markersize=3, label="sirfarm")
        top.set(title=f"Point {label}")
        bottom.set(xlim=times[[0, -1]] * 1e6, xlabel="Time (µs)")
    figure.axes[0].set(ylabel="SIR (m/s)")
    figure.axes[3].set(ylabel="Signal (µm)")
    figure.axes[2].legend()
    figure.suptitle(f"{CASES[name]}: bspline5 at {rate / 1e6:.0f} MHz")
    figure.savefig(folder / f"{name}.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("docs/figures"))
    figures = parser.parse_args().folder
    figures.mkdir(parents=True, exist_ok=True)
    convergence(figures)
    tables()
    for shown in ("cap-rigid", "rectangle-soft"):
        signals(figures, shown)
