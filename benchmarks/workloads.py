"""The recipes that the benchmarks run: uniform speckle with normal amplitudes."""

from pathlib import Path
from typing import NamedTuple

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
    "C5-2v": '[probe]\npreset = "C5-2v"',
    "P4-2v": '[probe]\npreset = "P4-2v"',
    "32 × 32": """
[probe]
kind = "matrix"
elements = [32, 32]
pitch_mm = 0.3
width_mm = 0.275

[pulse]
kind = "gaussian"
center_frequency_mhz = 3
bandwidth = 0.7
""",
}
_BOXES_MM = {
    "W": ([-19, 19], [-2.5, 2.5], [5, 50]),
    "C5-2v": ([-50, 50], [-5, 5], [10, 110]),
    "P4-2v": ([-50, 50], [-5, 5], [10, 110]),
    "32 × 32": ([-10, 10], [-10, 10], [10, 40]),
}


class Case(NamedTuple):
    probe: str
    kind: str  # of sequence
    transmits: int
    scatterers: int
    tolerance: float = 1e-3
    attenuation: float = 0.0  # dB/cm/MHz

    def __str__(self) -> str:
        sequence = "full matrix" if self.kind == "full-matrix" else f"{self.transmits} {self.kind}"
        words = [self.probe, sequence, f"{self.scatterers:,} scatterers"]
        words += [f"tolerance {self.tolerance:g}"] * (self.tolerance != 1e-3)
        return ", ".join(words + [f"{self.attenuation} dB/cm/MHz"] * (self.attenuation > 0))

    def write(self, folder: Path) -> Path:
        x, y, z = _BOXES_MM[self.probe]
        volume = (x[1] - x[0]) * (y[1] - y[0]) * (z[1] - z[0])
        angles = "[0]" if self.transmits == 1 else f"{{ from = -16, to = 16, count = {self.transmits} }}"
        keys = {"full-matrix": "", "plane": f"angles_deg = {angles}"}
        keys["diverging"] = f"{keys['plane']}\ndistance_mm = 10"
        path = folder / "benchmark.toml"
        path.write_text(
            f"[dataset]\nsamples = 1\n{PROBES[self.probe]}\n"
            f"[medium]\nattenuation_db_cm_mhz = {self.attenuation}\n"
            f"[acquisition]\ntolerance = {self.tolerance}\n"
            f'[sequences.rf]\nkind = "{self.kind}"\n{keys[self.kind]}\n'
            f"[phantom]\nx_mm = {x}\ny_mm = {y}\nz_mm = {z}\n"
            f'[[phantom.parts]]\nkind = "speckle"\ndensity_per_mm3 = {self.scatterers / volume}\n'
        )
        return path
