"""One sample, drawn and ready to simulate."""

from dataclasses import dataclass, field, replace

import numpy as np

from sirfarm.model.medium import Medium
from sirfarm.model.recording import Conditions, Recording
from sirfarm.phantom.phantom import Phantom, Scatterers, TissueSlice
from sirfarm.phantom.scatterers import ALL_DEPTHS, Depths
from sirfarm.recipe.parts import Setting
from sirfarm.scanner.encoding import Encoding
from sirfarm.scanner.signal_chain import Chain


@dataclass(frozen=True)
class Scene:
    """Every drawn value of a sample. Its scatterers are made when they are asked for."""

    setting: Setting
    phantom: Phantom
    recordings: dict[str, Recording]  # as the scanner commands them
    conditions: Conditions  # with the medium of the first frame
    parameters: dict[str, np.ndarray]
    chains: dict[str, Chain] = field(kw_only=True)  # what the scanner does to each sequence
    encodings: dict[str, Encoding] = field(default_factory=dict, kw_only=True)  # and how each is stored
    backend: str = field(default="cpu", kw_only=True)  # or "gpu": what simulates and beamforms it
    _media: dict[float, Medium] = field(default_factory=dict, init=False, repr=False, compare=False)

    def medium_at(self, frame: int) -> Medium:
        return self.medium_when(float(self.setting.times[frame]))

    def medium_when(self, time: float) -> Medium:
        """The medium at an instant. Instants with the same slice of tissue get the very same object."""
        first = self.conditions.medium
        if first.tissue is None or not (time and self.phantom.tissue_moves):
            return first
        return self._media.setdefault(time, replace(first, tissue=TissueSlice(self.phantom, time)))

    def scatterers(self, frame: int = 0, depths: Depths = ALL_DEPTHS) -> tuple[np.ndarray, np.ndarray]:
        """Positions (scatterer, xyz) and amplitudes of all that echo in a frame."""
        return self._pick(frame, depths, None)[:2]

    def still(self, depths: Depths = ALL_DEPTHS) -> Scatterers:
        """The scatterers whose echoes are the same in every frame."""
        return self._pick(0, depths, False)

    def moving(self, frame: int, depths: Depths = ALL_DEPTHS) -> Scatterers:
        """The others. Over ranges of depth that cover all space, each comes once."""
        return self._pick(frame, depths, True)

    def _pick(self, frame: int, depths: Depths, moving: bool | None) -> Scatterers:
        setting = self.setting
        time = float(setting.times[frame])
        return self.phantom.scatterers(setting.probe, setting.margin, depths, time, moving=moving)
