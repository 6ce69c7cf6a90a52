"""A few samples that stand for the cost of a recipe's draws.

The central sample alone would not do: the number of scatterers grows with up to the cube of a drawn
frequency, and a drawn box is smaller than the outer one.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.recipe.recipe import Recipe, Scan

_DRAWS = 64  # about as many bands as a worker keeps the tiles of
_QUANTILES = 5


class Quantiles(NamedTuple):
    samples: list[tuple[Recipe, Scan]]  # equally likely, and each with its own workload
    new_bands: float  # the share of samples that repeat the set-up, as with a drawn bandwidth


def cost_quantiles(recipe: Recipe) -> Quantiles | None:
    """The same for every seed. None if the recipe draws no pulse, sound speed or box."""
    recipe, schema = replace(recipe, seed=0), recipe.schema
    no_parts = schema.model_copy(update={"phantom": schema.phantom.model_copy(update={"parts": []})})
    scans = list(map(replace(recipe, schema=no_parts).draw, range(_DRAWS)))  # parts may be slow to draw
    sizes = np.array([_size(scan) for scan in scans])
    bands = Counter(
        Problem(recipe.probe, list(scan.recordings.values()), scan.conditions).shared_band(recipe.workload)
        for scan in scans
    )
    if np.ptp(sizes) == 0 and len(bands) == 1:
        return None
    chosen = sizes.argsort()[((np.arange(_QUANTILES) + 0.5) * _DRAWS / _QUANTILES).astype(int)]
    unseen = list(bands.values()).count(1) / _DRAWS  # the Good-Turing estimate
    return Quantiles([_with_own_workload(recipe, recipe.draw(index)) for index in chosen], unseen)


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
