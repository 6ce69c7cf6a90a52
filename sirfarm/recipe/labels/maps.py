"""Labels that map the phantom itself."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from sirfarm.recipe.labels.base import Gridded, Survey, pixel_centers
from sirfarm.recipe.layout import ArrayLayout
from sirfarm.recipe.scene import Scene


class Echogenicity(Gridded):
    """The phantom's brightness in dB."""

    kind: Literal["echogenicity"]

    def layout(self, survey: Survey) -> ArrayLayout:
        return self.grid(survey.setting, "float32", "dB", np.nan)

    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        image = scene.phantom.echogenicity(pixel_centers(layout).reshape(-1, 3))
        return np.broadcast_to(image.reshape(layout.shape[1:]), layout.shape)
