"""A few samples that stand for the cost of a recipe's draws.

The central sample alone would not do: the number of scatterers grows with up to the cube of a drawn
frequency, and a drawn box is smaller than the outer one.
"""

from dataclasses import replace

import numpy as np

from sirfarm.recipe.recipe import Recipe, Scan

_DRAWS, _QUANTILES = 64, 5


def cost_quantiles(recipe: Recipe) -> list[tuple[Recipe, Scan]]:
    """Equally likely samples with their own workloads. Empty if neither wavelength nor box is drawn."""
    recipe, schema = replace(recipe, seed=0), recipe.schema
    no_parts = schema.model_copy(update={"phantom": schema.phantom.model_copy(update={"parts": []})})
    scans = list(map(replace(recipe, schema=no_parts).draw, range(_DRAWS)))  # parts may be slow to draw
    sizes = np.array([_size(scan) for scan in scans])
    if np.ptp(sizes) == 0:
        return []
    chosen = sizes.argsort()[((np.arange(_QUANTILES) + 0.5) * _DRAWS / _QUANTILES).astype(int)]
    return [_with_own_workload(recipe, recipe.draw(index)) for index in chosen]


def _size(scan: Scan) -> float:
    """The box's volume in wavelengths, by which cost roughly grows."""
    box, setting = scan.setting.given_box, scan.setting
    wavelength = setting.sound_speed / max(r.pulse.center_frequency for r in scan.recordings.values())
    return 1 / wavelength if box is None else float(np.prod(1 + box.size / wavelength))


def _with_own_workload(recipe: Recipe, scan: Scan) -> tuple[Recipe, Scan]:
    extent = recipe.schema.phantom.survey(replace(scan.setting))  # a copy has none of the parts' notes
    bounds = tuple(extent.bounds.low.tolist()), tuple(extent.bounds.high.tolist())
    workload = replace(recipe.workload, bounds=bounds, scatterers=round(extent.typical))
    moving = max(round(extent.moving), 1) if recipe.moving else 0
    return replace(recipe, workload=workload, moving=moving), scan
