"""One sample, drawn and ready to simulate."""

from dataclasses import dataclass

import numpy as np

from sirfarm.model.setup import Conditions, Recording
from sirfarm.phantom.phantom import Phantom
from sirfarm.phantom.sources import ALL_DEPTHS, Depths
from sirfarm.recipe.parts import Setting


@dataclass(frozen=True)
class Scene:
    """Every drawn value of a sample. Its scatterers are made when they are asked for."""

    setting: Setting
    phantom: Phantom
    recordings: dict[str, Recording]  # as the scanner commands them
    conditions: Conditions
    parameters: dict[str, np.ndarray]

    def scatterers(self, frame: int = 0, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """Positions (scatterer, xyz) and amplitudes of all that echo in a frame."""
        return self.phantom.scatterers(self.setting.probe, self.setting.margin, depths)

    def still(self, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """Those that are the same in every frame."""
        return self.scatterers(0, depths)

    def moving(self, frame: int, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """The others. Over ranges of depth that cover all space, each comes once."""
        return np.empty((0, 3)), np.empty(0)
