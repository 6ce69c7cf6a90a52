"""Scatterers from a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from sirfarm.phantom import scatterers
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.distributions import Constant, Integers
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.array_files import digest, read_scatterers
from sirfarm.recipe.io.file_sets import chosen_names
from sirfarm.recipe.key_errors import under
from sirfarm.recipe.keys import Reader, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.materials import SourceTable
from sirfarm.recipe.values import Value


@dataclass(frozen=True, kw_only=True)
class ScattererFiles(Value):
    """The rows of one or more files. The value itself is the index of the file that a sample uses."""

    files: tuple[tuple[str, np.ndarray], ...]


class ReadScattererFiles(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> ScattererFiles:
        files = tuple((name, read_scatterers(folder, name)) for name in chosen_names(raw))
        law = Integers(0, len(files) - 1) if len(files) > 1 else Constant(np.array(0.0))
        return ScattererFiles(key_name, law, raw, " ".join(digest(rows) for _, rows in files), files=files)


class FileTable(SourceTable, PartTable):
    """Scatterers from a file, as given."""

    kind: Literal["file"]
    path: Annotated[ScattererFiles, ReadScattererFiles()] = key("a .npy, .csv or Field II .mat file")

    def survey(self, setting: Setting) -> Extent:
        with under("path"):
            for name, rows in self.path.files:
                setting.require_clear(rows[:, :3], f"Remove them from {name}, or check its units.")
        positions = [rows[:, :3] for _, rows in self.path.files]
        counts = [len(group) for group in positions]
        return Extent(Box.around(*positions), sum(counts) / len(counts), max(counts))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        _, rows = self.path.files[round(draws.number(self.path))]
        return [scatterers.Points(rows[:, :3], rows[:, 3], are_targets=False)]
