"""What the readers of all formats share."""

import importlib
from types import ModuleType
from typing import NamedTuple

import numpy as np

from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.surface import Surface

TRIMMED = (
    "is trimmed in a way that no whole NURBS surface describes. Split it along its own parameter lines, or "
    "rebuild it untrimmed. Flat convex outlines, rings and spherical caps can also be exported as STEP."
)
HIDDEN = "is hidden, so it may or may not be meant as an element. Show it, or delete it."


class Sheet(NamedTuple):
    """A surface as a file gives it, not yet checked. `name` lets its author find it there."""

    name: str
    control_points: Array
    weights: Array | None
    knots_u: Array | None
    knots_v: Array | None
    flipped: bool = False  # it radiates against ∂/∂u × ∂/∂v

    def moved(self, matrix: Array, shift: Array | float = 0.0) -> "Sheet":
        """Under x → matrix @ x + shift. A mirror image radiates in the mirrored direction."""
        return self._replace(
            control_points=self.control_points @ matrix.T + shift,
            flipped=self.flipped != bool(np.linalg.det(matrix) < 0),
        )

    def scaled(self, factor: float) -> "Sheet":
        return self._replace(control_points=self.control_points * factor)

    def surface(self) -> Surface:
        try:
            surface = Surface(self.control_points, self.weights, self.knots_u, self.knots_v)
        except InputError as error:
            raise InputError(f"{self.name} cannot be an element. {error}") from None
        if abs(surface.control_points).max() > 2:
            raise InputError(f"{self.name} reaches over 2 m from the origin. Check the file's units.")
        return surface._flipped() if self.flipped else surface


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise missing(name) from None


def missing(name: str) -> InputError:
    return InputError(
        f"reading it needs {name}, which is not installed. Install sirfarm with its extra: "
        "pip install 'sirfarm[cad]'."
    )
