"""Time the drawing of phantoms, from the recipe to the scatterers, on one core.

python -m benchmarks.drawing [--scatterers N] [--shapes N]
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from sirfarm.recipe import load_recipe

RECIPE = """
probe = {{ kind = "linear", elements = 128, pitch_mm = 0.3, width_mm = 0.27, height_mm = 5 }}
pulse = {{ kind = "gaussian", center_frequency_mhz = 5.2, bandwidth = 0.7 }}
sequences.input = {{ kind = "plane", angles_deg = 0 }}

[phantom]
x_mm = [-20, 20]
y_mm = [-2.5, 2.5]
z_mm = [5, 55]

[[phantom.parts]]
kind = "speckle"
density_per_mm3 = {density}
"""
VOLUME = 40 * 5 * 50  # mm³


def parts(count: int) -> dict[str, str]:
    def shapes(kind: str, largest: float) -> str:
        radius = f"{{ uniform = [0.3, {largest}] }}"
        return (
            f'[[phantom.parts]]\nkind = "{kind}"\ncount = {count}\n'
            f"radius_mm = [{radius}, {radius}, {radius}]\n"
            "any_orientation = true\nechogenicity_db = { uniform = [-30, 10] }\n"
        )

    return {
        "speckle alone": "",
        f"{count} turned ellipsoids, semi-axes 0.3 to 5 mm": shapes("ellipsoid", 5),
        f"{count} turned ellipsoids, 0.3 to 2 mm, no overlap": shapes("ellipsoid", 2) + "overlap = false",
        f"{count} turned lesions, 0.3 to 5 mm": shapes("lesion", 5),
        "5 wavy layers": '[[phantom.parts]]\nkind = "layer"\nstacked = true\ncount = 5\nthickness_mm = 8\n'
        "waviness_mm = 0.5\nechogenicity_db = { uniform = [-10, 10] }",
        "texture": '[[phantom.parts]]\nkind = "texture"\ndeviation_db = 3\ncorrelation_mm = 2',
    }


def seconds(text: str) -> float:
    """The median processor time of five samples."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "drawing.toml")
        path.write_text(text, encoding="utf-8")
        recipe = load_recipe(path)
    times = []
    for index in range(5):
        began = time.process_time()
        recipe.draw(index).scatterers()
        times.append(time.process_time() - began)
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scatterers", type=int, default=1_000_000)
    parser.add_argument("--shapes", type=int, default=200)
    options = parser.parse_args()
    print(f"| {options.scatterers:,} scatterers with | s a sample |\n|---|---|")
    for name, part in parts(options.shapes).items():
        print(f"| {name} | {seconds(RECIPE.format(density=options.scatterers / VOLUME) + part):.2f} |")


if __name__ == "__main__":
    main()
