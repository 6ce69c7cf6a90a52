"""The user's own motion: a function, or a field of displacements from a file."""

import copy
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom.deformation import DisplacementGrid, FunctionMotion, GridMotion
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.distributions import Constant, Integers
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.array_files import digest, find_file, read_array
from sirfarm.recipe.io.file_sets import chosen_names
from sirfarm.recipe.io.user_function import FunctionError
from sirfarm.recipe.key_errors import Refusal, under
from sirfarm.recipe.keys import Drawn, Reader, key
from sirfarm.recipe.parts.base import Extent, PartTable, Setting
from sirfarm.recipe.parts.motion import Center, greatest, require_frame_rate
from sirfarm.recipe.parts.python import Argument, NamedFunction, ReadArguments, ReadFunction
from sirfarm.recipe.values import Limits, Value

_MAX_VALUES = 50_000_000  # in all the files of a part
_MAX_DISPLACEMENT = 0.2  # metres
_TRIALS = 8
_TRIAL_INSTANTS = 33
_SLACK = 1.25  # on the travel that the trials find
_SHAPES = "Save the axes (frame, z, x, component) or (frame, z, x, y, component), with components xyz or xz."


@dataclass(frozen=True, kw_only=True)
class DisplacementFiles(Value):
    """Arrays (frame, z, x, y, component). The value itself is the index of the one that a sample uses."""

    files: tuple[tuple[str, np.ndarray], ...]


class ReadDisplacements(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> DisplacementFiles:
        files, room = [], _MAX_VALUES
        for name in chosen_names(raw):
            if Path(name).suffix.lower() not in (".npy", ".mat"):
                raise Refusal(f"is {name}, but must be a .npy or .mat file.")
            field = read_array(find_file(folder, name), room, axes=32)
            if field.ndim not in (4, 5) or field.shape[-1] not in (2, 3) or not field.size:
                raise Refusal(f"({name}) has the shape {field.shape}. {_SHAPES}")
            if not np.isfinite(field).all():
                raise Refusal(f"({name}) holds NaN or infinity. Give every voxel a displacement.")
            files.append((name, field if field.ndim == 5 else field[:, :, :, None]))
            room -= field.size
        law = Integers(0, len(files) - 1) if len(files) > 1 else Constant(np.array(0.0))
        return DisplacementFiles(
            key_name, law, raw, " ".join(digest(f) for _, f in files), files=tuple(files)
        )


class MotionTable(PartTable):
    """Your own motion of the parts before it: function(positions, time, **arguments), or a file."""

    is_motion = True

    kind: Literal["motion"]
    function: Annotated[NamedFunction | None, ReadFunction()] = key(
        '"file.py:name" or "package.module:name". It returns where the positions are at that time, in SI',
        None,
    )
    arguments: Annotated[dict[str, Argument], ReadArguments()] = key(
        "keyword arguments: numbers, lists, distributions, text, true or false", {}
    )
    path: Annotated[DisplacementFiles | None, ReadDisplacements()] = key(
        "a .npy or .mat file of displacements in metres, with the axes of a displacement label", None
    )
    voxel_mm: Annotated[
        Value | None, Drawn(Limits(1e-3, 1000), ((), (3,)), "one size, or three as [x, y, z]")
    ] = key("the spacing of the field's grid. Default: the grid fills the box", None)
    center_mm: Center = key("the middle of the grid. Default: that of the box", None)
    gain: Annotated[Value, Drawn(Limits(-1000, 1000))] = key(
        "a factor on the displacements; 0.001 reads mm", 1
    )

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        self.require_one_of("function", "path")
        idle = ("arguments",) if self.function is None else ("voxel_mm", "center_mm", "gain")
        for name in self.model_fields_set.intersection(idle):
            raise Refusal(f"goes with {'function' if self.function is None else 'path'}. Remove it.", name)
        if self.function is not None:
            with under("function"), redirect_stdout(sys.stderr):
                self.function.function.check(self.arguments, ("positions", "time"))
        for name, field in self.path.files if self.path else ():
            if (most := abs(field).max() * greatest(self.gain)) > _MAX_DISPLACEMENT:
                raise Refusal(
                    f"({name}) displaces by up to {most:g} m, and the limit is {_MAX_DISPLACEMENT:g}. "
                    "Save it in metres, or set gain = 0.001 for mm.",
                    "path",
                )
        return self

    def survey(self, setting: Setting) -> None:
        require_frame_rate(setting, always=self.path is not None)
        for name, field in self.path.files if self.path else ():
            if len(field) < setting.frames:
                raise Refusal(
                    f"({name}) has {len(field)} frames, but acquisition.frames is {setting.frames}. "
                    + _SHAPES,
                    "path",
                )
            self._placed(Draws(0, None), setting, field)

    def carry(self, earlier: Extent, setting: Setting) -> Extent:
        box = earlier.bounds
        if self.path is not None:
            slack = np.zeros(3)
            for _, field in self.path.files:
                axes = list(_components(field))
                slack[axes] = np.maximum(slack[axes], abs(field).max((0, 1, 2, 3)) * greatest(self.gain))
            low, high = box.low - _SLACK * slack, box.high + _SLACK * slack
        else:
            with under("function"), redirect_stdout(sys.stderr):
                seen = box | self._try_out(box, setting)
            low, high = box.low + _SLACK * (seen.low - box.low), box.high + _SLACK * (seen.high - box.high)
        return replace(earlier, bounds=Box(low, high), moving=earlier.typical, iterative=True)

    def _try_out(self, box: Box, setting: Setting) -> Box:
        """Where some trial samples, which are the same whatever the seed, take a grid of points."""
        steps = np.linspace(0, 1, 7)
        points = box.low + box.size * np.stack(np.meshgrid(steps, steps[::3], steps), axis=-1).reshape(-1, 3)
        times, found = np.linspace(0, setting.duration, _TRIAL_INSTANTS).tolist(), []
        for index in None, *range(_TRIALS * any(argument.random for argument in self.arguments.values())):
            motion = self._function_motion(Draws(0, index))
            found += [motion.forward(points, time) for time in times]
        if not np.allclose(motion.forward(points[::-2], times[-1]), found[-1][::-2], 0, 1e-8):
            raise FunctionError(
                "it moved the same position to two places. Let the result depend only on each position, the "
                "time and the arguments."
            )
        return Box.around(*found)

    def _function_motion(self, draws: Draws) -> FunctionMotion:
        assert self.function is not None
        inner = draws.within("arguments")
        arguments = {name: self.arguments[name].passed(inner) for name in sorted(self.arguments)}
        return FunctionMotion(self.function.function.mover(copy.deepcopy(arguments)))

    def _placed(self, draws: Draws, setting: Setting, field: np.ndarray) -> DisplacementGrid:
        counts = np.array(field.shape)[[2, 3, 1]]
        spacing = (
            np.maximum(setting.box.size, 1e-9) / counts
            if self.voxel_mm is None
            else draws.array(self.voxel_mm, "xyz") * np.ones(3)
        )
        center = (
            (setting.box.low + setting.box.high) / 2
            if self.center_mm is None
            else draws.array(self.center_mm, "xyz")
        )
        return DisplacementGrid(
            field,
            _components(field),
            center - spacing * (counts - 1) / 2,
            spacing,
            1 / (setting.frame_rate or 1),
        )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        if self.path is None:
            return [self._function_motion(draws)]
        grid = self._placed(draws, setting, self.path.files[round(draws.number(self.path))][1])
        return [GridMotion(lambda: grid, draws.number(self.gain))]


def _components(field: np.ndarray) -> tuple[int, ...]:
    return (0, 1, 2) if field.shape[-1] == 3 else (0, 2)
