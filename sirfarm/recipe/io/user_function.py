"""The user's own Python function: finding its source, calling it, and checking what it returns."""

import hashlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from sirfarm.errors import InputError
from sirfarm.phantom.regions import Box
from sirfarm.recipe.io.paths import locate
from sirfarm.recipe.io.text_encoding import read_text, unix_lines
from sirfarm.recipe.key_errors import Refusal, shown, suggestion

_MAX_BYTES = 2 * 2**20
_ROUNDING = 1e-7  # metres: positions may have been computed in single precision
_MAX_TRAVEL = 1.0  # metres
_RETURN = "Return (positions, amplitudes), of shapes (N, 3) and (N,), or one array of shape (N, 4)."


class FunctionError(InputError):
    """The user's function raised, or returned something other than scatterers."""


@dataclass(frozen=True)
class UserFunction:
    """A function and the source of its module, which is all that a worker needs of it."""

    name: str
    path: str
    package: str
    source: str = field(repr=False)

    @classmethod
    def find(cls, raw: Any, folder: Path) -> "UserFunction":
        place, _, name = raw.rpartition(":") if isinstance(raw, str) else ("", "", "")
        is_file = place.lower().endswith(".py")
        if not (name.isidentifier() and (is_file or all(map(str.isidentifier, place.split("."))))):
            raise Refusal(f'is {shown(raw)}, but must be "file.py:name" or "package.module:name".')
        path = locate(folder, place) if is_file else _module_file(place, folder)
        package = "" if is_file else place if path.stem == "__init__" else place.rpartition(".")[0]
        return cls(name, str(path.absolute()), package, _read_source(path))

    @property
    def digest(self) -> str:
        return f"{self.name} in sha256:{hashlib.sha256(self.source.strip().encode()).hexdigest()}"

    def check(self, arguments: Mapping[str, Any], first: tuple[str, str] = ("rng", "box")) -> None:
        """Refuse a module that does not load, or a function that cannot take these arguments."""
        function = self._load()
        try:
            inspect.signature(function).bind(None, None, **arguments)
        except (TypeError, ValueError) as error:
            call = ", ".join([*first, *(f"{word}=..." for word in arguments)])
            raise FunctionError(
                f"{self} cannot be called as {self.name}({call}): {error}. Make the two agree."
            ) from None

    def scatterers(
        self, seed: np.random.SeedSequence, box: Box, arguments: Mapping[str, Any], most: int
    ) -> np.ndarray:
        """Rows of x, y, z and amplitude."""
        function = self._load()
        # A copy of the seed, which counts the generators that are spawned from it.
        rng = np.random.Generator(np.random.PCG64(np.random.SeedSequence(**seed.state)))
        with self._running():
            returned = function(rng, np.array([box.low, box.high]), **arguments)
        try:
            return _checked(_rows(returned), box, most)
        except Refusal as refusal:
            raise FunctionError(f"{self} {refusal}") from None

    def mover(self, arguments: Mapping[str, Any]) -> Callable[[np.ndarray, float], np.ndarray]:
        """The function as a motion, which is loaded when it is first called."""
        load = cache(self._load)

        def move(positions: np.ndarray, time: float) -> np.ndarray:
            function = load()
            with self._running():
                moved = np.asarray(function(positions.copy(), float(time), **arguments))
            if moved.shape != positions.shape or moved.dtype.kind not in "fiu":
                what = f"the shape {moved.shape}" if moved.dtype.kind in "fiu" else "no real numbers"
                raise FunctionError(
                    f"{self} returned {what}. Return the new positions, of shape {positions.shape}."
                )
            if not (abs(moved - positions) <= _MAX_TRAVEL).all():
                raise FunctionError(
                    f"{self} moved a position by over {_MAX_TRAVEL:g} m, or to NaN, at {time:g} s. "
                    "Work in metres."
                )
            return moved.astype(float)

        return move

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"

    def _load(self) -> Callable[..., Any]:
        """From a fresh module each time, so that no global variable carries one sample into the next."""
        module = ModuleType(f"_sirfarm_user_{self.digest[-16:]}")
        module.__file__, module.__package__ = self.path, self.package
        sys.modules[module.__name__] = module  # dataclasses look for it there
        with self._running():
            exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
        if not callable(function := getattr(module, self.name, None)):
            known = [word for word, item in vars(module).items() if inspect.isfunction(item)]
            cure = suggestion(self.name, known) if known else "Define it there."
            raise FunctionError(f"{self.path} has no function {self.name}. {cure}")
        return function

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.walk_tb(error.__traceback__)
            lines = [line for frame, line in frames if frame.f_code.co_filename == self.path]
            where = f" at line {lines[-1]}" if lines else ""
            cure = " Install what it imports, also for workers." if isinstance(error, ImportError) else ""
            raise FunctionError(
                f"{self} raised {type(error).__name__}{where}: {str(error).rstrip('.')}.{cure}"
            ) from error


def _module_file(name: str, folder: Path) -> Path:
    """Beside the recipe, or else installed."""
    if (beside := folder / f"{name.replace('.', '/')}.py").is_file():
        return beside
    try:
        spec = importlib.util.find_spec(name)
    except Exception as error:  # finding a module imports the packages above it
        raise InputError(f"the module {name} cannot be found ({error}). Install it.") from None
    if spec is None or not (spec.origin or "").endswith(".py"):
        raise InputError(f"no module {name} in Python source is installed or beside the recipe. Add it.")
    return Path(str(spec.origin))


def _read_source(path: Path) -> str:
    text, guessed = read_text(path, _MAX_BYTES)
    if guessed:
        try:
            text = importlib.util.decode_source(path.read_bytes())
        except (SyntaxError, UnicodeDecodeError):
            raise InputError(
                f"{path} is in a code page that it does not declare. Save it as UTF-8."
            ) from None
    return unix_lines(text)


def _rows(returned: Any) -> np.ndarray:
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    try:
        arrays = [np.asarray(item) for item in (returned if is_pair else [returned])]
    except (TypeError, ValueError):
        raise Refusal(f"returned rows of unequal lengths. {_RETURN}") from None
    if any(array.dtype.kind not in "fiu" for array in arrays):
        what = "nothing" if returned is None else "something other than real numbers"
        raise Refusal(f"returned {what}. {_RETURN}")
    shapes = [array.shape for array in arrays]
    count = shapes[0][0] if shapes[0] else -1
    if shapes in ([(0,)], [(0,), (0,)]):
        return np.empty((0, 4))
    if shapes not in ([(count, 4)], [(count, 3), (count,)], [(count, 3), (count, 1)], [(4,), (4,)]):
        raise Refusal(f"returned the shape {' and '.join(map(str, shapes))}. {_RETURN}")
    return (np.array(arrays) if shapes[0] == (4,) else np.column_stack(arrays)).astype(float)


def _checked(rows: np.ndarray, box: Box, most: int) -> np.ndarray:
    if len(rows) > most:
        raise Refusal(f"returned {len(rows):,} scatterers, and most_scatterers is {most:,}. Raise that key.")
    padded = Box(box.low - _ROUNDING, box.high + _ROUNDING)
    for faulty, complaint in (
        (~np.isfinite(rows).all(axis=1), "which is not finite. Leave it out."),
        (~padded.contains(rows[:, :3]), "outside the box. Give positions in metres, within the box."),
        (np.abs(rows[:, 3]) > 1e12, "with an amplitude beyond 1e12. Scale the amplitudes down."),
    ):
        if faulty.any():
            x, y, z, amplitude = rows[faulty.argmax()]
            raise Refusal(f"returned a scatterer of {amplitude:g} at ({x:g}, {y:g}, {z:g}) m, {complaint}")
    rows[:, :3] = np.clip(rows[:, :3], box.low, box.high)
    return rows
