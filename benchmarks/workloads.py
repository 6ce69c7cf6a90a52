"""The recipes that the benchmarks run."""

from pathlib import Path

PROBES = {
    "W": """
[probe]
kind = "linear"
elements = 128
pitch_mm = 0.3
width_mm = 0.27
height_mm = 5
elevation_focus_mm = 20

[pulse]
kind = "gaussian"
center_frequency_mhz = 5.2
bandwidth = 0.7
""",
}
BOXES_MM = {"W": ([-19, 19], [-2.5, 2.5], [5, 50])}


def plane_waves(count: int) -> str:
    angles = "[0]" if count == 1 else f"{{ from = -16, to = 16, count = {count} }}"
    return f'kind = "plane"\nangles_deg = {angles}'


FULL_MATRIX = 'kind = "full-matrix"'


def write_recipe(folder: Path, probe: str, sequence: str, scatterers: int, extra: str = "") -> Path:
    """Uniform speckle with normal amplitudes. `extra` holds further tables."""
    x, y, z = BOXES_MM[probe]
    volume = (x[1] - x[0]) * (y[1] - y[0]) * (z[1] - z[0])
    path = folder / "benchmark.toml"
    path.write_text(
        f"[dataset]\nsamples = 1\n{PROBES[probe]}\n{extra}\n[sequences.rf]\n{sequence}\n"
        f"[phantom]\nx_mm = {x}\ny_mm = {y}\nz_mm = {z}\n"
        f'[[phantom.parts]]\nkind = "speckle"\ndensity_per_mm3 = {scatterers / volume}\n'
    )
    return path
