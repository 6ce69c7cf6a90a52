"""The kinds of `[labels.NAME]`. Importing a module makes its kinds known."""

from sirfarm.recipe.labels import images, lists, maps
from sirfarm.recipe.labels.base import LabelTable, Survey

__all__ = ["LabelTable", "Survey", "images", "lists", "maps"]
