"""The kinds of `[[phantom.parts]]`. Importing a module makes its kinds known."""

from sirfarm.recipe.parts import files, motion, motion_compression, motion_flow, shapes, speckle, targets
from sirfarm.recipe.parts.base import Extent, PartTable, Setting

__all__ = [
    "Extent",
    "PartTable",
    "Setting",
    "files",
    "motion",
    "motion_compression",
    "motion_flow",
    "shapes",
    "speckle",
    "targets",
]
