"""The kinds of `[[phantom.parts]]`. Importing a module makes its kinds known."""

from sirfarm.recipe.parts import (
    anatomy,
    compression,
    flow,
    group,
    layers_texture,
    motion,
    property_map,
    python,
    scatterer_file,
    shapes,
    speckle,
    targets,
    vessel,
)
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.deformations import heart, own_motion, shear_wave

__all__ = [
    "Extent",
    "PartTable",
    "Setting",
    "anatomy",
    "compression",
    "flow",
    "group",
    "heart",
    "layers_texture",
    "motion",
    "own_motion",
    "property_map",
    "python",
    "scatterer_file",
    "shapes",
    "shear_wave",
    "speckle",
    "targets",
    "vessel",
]
