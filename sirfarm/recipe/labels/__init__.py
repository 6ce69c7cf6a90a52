"""The kinds of `[labels.NAME]`. Importing a module makes its kinds known."""

from sirfarm.recipe.labels import images, lists, maps
from sirfarm.recipe.labels.base import LabelContext, LabelTable

__all__ = ["LabelContext", "LabelTable", "images", "lists", "maps"]
