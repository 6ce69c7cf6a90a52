"""One sample, drawn and ready to simulate."""

from dataclasses import dataclass, field

import numpy as np

from sirfarm.model.recording import Conditions, Recording
from sirfarm.phantom.phantom import Phantom
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths
from sirfarm.recipe.parts import Setting
from sirfarm.scanner.signal_chain import Chain


@dataclass(frozen=True)
class Scene:
    """Every drawn value of a sample. Its scatterers are made when they are asked for."""

    setting: Setting
    phantom: Phantom
    recordings: dict[str, Recording]  # as the scanner commands them
    conditions: Conditions
    parameters: dict[str, np.ndarray]
    chains: dict[str, Chain] = field(kw_only=True)  # what the scanner does to each sequence
    backend: str = field(default="cpu", kw_only=True)  # or "gpu": what simulates and beamforms it

    def scatterers(self, frame: int = 0, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """Positions (scatterer, xyz) and amplitudes of all that echo in a frame."""
        return self._pick(frame, depths, None)

    def still(self, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """Those that are the same in every frame."""
        return self._pick(0, depths, False)

    def moving(self, frame: int, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """The others. Over ranges of depth that cover all space, each comes once."""
        return self._pick(frame, depths, True)

    def _pick(self, frame: int, depths: Depths, moving: bool | None) -> tuple[np.ndarray, np.ndarray]:
        setting = self.setting
        time = float(setting.times[frame])
        return self.phantom.scatterers(setting.probe, setting.margin, depths, time, moving=moving)
