"""The kinds of `[[phantom.parts]]`. Importing a module makes its kinds known."""

from sirfarm.recipe.parts import (
    anatomy,
    files,
    motion,
    motion_compression,
    motion_flow,
    python,
    shapes,
    speckle,
    targets,
    tissue,
)
from sirfarm.recipe.parts.base import Extent, PartTable, Setting

__all__ = [
    "Extent",
    "PartTable",
    "Setting",
    "anatomy",
    "files",
    "motion",
    "motion_compression",
    "motion_flow",
    "python",
    "shapes",
    "speckle",
    "targets",
    "tissue",
]
