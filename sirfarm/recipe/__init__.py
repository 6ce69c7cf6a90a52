"""Recipes: the schema, its distributions and its input files. The only layer that converts units."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sirfarm.recipe.loading import load_recipe
    from sirfarm.recipe.recipe import ArrayLayout, Recipe, Scene, SequenceLayout

__all__ = ["ArrayLayout", "Recipe", "Scene", "SequenceLayout", "load_recipe"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that listing the bundled recipes needs neither NumPy nor pydantic.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'loading' if name == 'load_recipe' else 'recipe'}"), name)
