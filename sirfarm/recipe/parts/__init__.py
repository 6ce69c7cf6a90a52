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
)
from sirfarm.recipe.parts.base import Extent, PartTable, Setting

__all__ = [
    "Extent",
    "PartTable",
    "Setting",
    "anatomy",
    "compression",
    "flow",
    "group",
    "layers_texture",
    "motion",
    "property_map",
    "python",
    "scatterer_file",
    "shapes",
    "speckle",
    "targets",
]
