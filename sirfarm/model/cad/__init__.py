"""Elements from CAD files. What cannot be read exactly is refused by name."""

from sirfarm.model.cad.elements import arrange
from sirfarm.model.cad.read import read_surfaces

__all__ = ["arrange", "read_surfaces"]
