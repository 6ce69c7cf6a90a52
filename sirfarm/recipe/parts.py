"""The kinds of `[[phantom.parts]]`."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.model.probe import Probe
from sirfarm.model.pulse import Pulse
from sirfarm.phantom import regions, sources
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box
from sirfarm.recipe.distributions import Constant, Integers, Stack, Uniform
from sirfarm.recipe.draws import Draws, Instances
from sirfarm.recipe.files import digest, read_scatterers
from sirfarm.recipe.keys import COORDINATE, Drawn, Reader, Table, key
from sirfarm.recipe.refusals import Refusal, shown, under
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value


@dataclass(frozen=True)
class Setting:
    """What a part may depend on. Sequences and labels are not here, so they cannot change a phantom."""

    probe: Probe
    pulse: Pulse
    sound_speed: float
    given_box: Box | None

    @property
    def wavelength(self) -> float:
        return self.sound_speed / self.pulse.center_frequency

    @property
    def margin(self) -> float:
        """How near the face a scatterer may be: a wavelength, less a little for rounding."""
        return 0.999 * self.wavelength

    @property
    def box(self) -> Box:
        if self.given_box is None:
            raise Refusal("needs the phantom's box. Add x_mm, y_mm and z_mm under [phantom].")
        return self.given_box

    def anywhere(self, word: str) -> Value:
        """A position that is uniform in the box, as the value of the key `word`."""
        ends = zip(self.box.low / MM, self.box.high / MM, strict=True)
        return Value(word, Stack(tuple(Uniform(low, high) for low, high in ends)), None)

    def require_clear(self, positions: np.ndarray, cure: str) -> None:
        near = positions[~self.probe.clear_of(positions, self.margin)] / MM
        if len(near):
            x, y, z = near[0]
            raise Refusal(
                f"has {len(near):,} of its scatterers behind the probe's face or within a wavelength "
                f"({self.wavelength / MM:.3g} mm) of it, the first at ({x:g}, {y:g}, {z:g}) mm. {cure}"
            )


@dataclass(frozen=True)
class Extent:
    """The scatterers that a part adds: a box around them, and their typical and greatest number."""

    bounds: Box
    typical: float
    most: float


class PartTable(Table):
    kind: str

    @abstractmethod
    def survey(self, setting: Setting) -> Extent | None:
        """Check the part in the outer box. Return the extent of its scatterers, if it adds any."""

    @abstractmethod
    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        """The part's layers in one sample. This is cheap: speckle is made only when it is needed."""

    def check_reach(self, earlier: Box) -> None:
        """Refuse a part that is to act on the scatterers before it, but can never touch their box."""


class Speckle(PartTable):
    """Diffuse scatterers throughout the box."""

    kind: Literal["speckle"]
    density_per_mm3: Annotated[Value | None, Drawn(Limits(1e-6, 1e6))] = key("scatterers in each mm³", None)
    per_cell: Annotated[Value | None, Drawn(Limits(1e-4, 1e4))] = key("scatterers in a resolution cell", None)

    def _amount(self, setting: Setting) -> tuple[Value, float]:
        """The key that sets the number of scatterers, and the factor that turns it into that number."""
        box = setting.box
        if self.density_per_mm3 is not None:
            return self.density_per_mm3, box.volume
        assert self.per_cell is not None
        cell = sources.resolution_cell(
            setting.probe,
            wavelength=setting.wavelength,
            bandwidth=setting.pulse.bandwidth,
            depth=(max(box.low[2], 0) + box.high[2]) / 2,
        )
        return self.per_cell, float(np.maximum(box.size / cell, 1).prod())

    def survey(self, setting: Setting) -> Extent:
        self.require_one_of("density_per_mm3", "per_cell")
        if setting.box.volume == 0:
            axis = "xyz"[setting.box.size.argmin()]
            raise Refusal(f"is speckle in a box with no volume. Give phantom.{axis}_mm two different ends.")
        amount, factor = self._amount(setting)
        if amount.high * factor < 1:
            raise Refusal(
                "puts no scatterer in the box. Raise it, or check that the box is in mm.", amount.key
            )
        return Extent(setting.box, float(amount.typical * factor), float(amount.high * factor))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        amount, factor = self._amount(setting)
        count = max(1, round(draws.number(amount) * factor))
        return [sources.Speckle(setting.box, count, draws.stream("scatterers"))]


class Ellipsoid(PartTable):
    """Lesions that scale the scatterers of the parts before them."""

    kind: Literal["ellipsoid"]
    count: Annotated[Value, Drawn(Limits(0, 10_000, whole=True))] = key("the number of ellipsoids", 1)
    radius_mm: Annotated[
        Value, Drawn(Limits(0.01, 1000), ((), (3,)), "one radius, or three as [x, y, z]")
    ] = key("the radius of a sphere, or the semi-axes [x, y, z]")
    echogenicity_db: Annotated[Value, Drawn(Limits(-200, 100, also=-np.inf))] = key(
        "the brightness inside, against the background; -inf is anechoic"
    )
    center_mm: Annotated[Value | None, Drawn(COORDINATE, ((3,),), "[x, y, z]")] = key(
        "the centre; without it, anywhere in the box", None
    )

    def _centers(self, setting: Setting) -> Value:
        return self.center_mm or setting.anywhere("center_mm")

    def survey(self, setting: Setting) -> None:
        self._centers(setting)

    def check_reach(self, earlier: Box) -> None:
        if self.center_mm is None:
            return
        low, high = self.center_mm.low - self.radius_mm.high, self.center_mm.high + self.radius_mm.high
        if (low > earlier.high).any() or (high < earlier.low).any():
            raise Refusal(
                "puts the ellipsoid outside the scatterers before it. Move it, or check that it is in mm.",
                "center_mm",
            )

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        instances = draws.instances(self.count)
        centers = draws.each(self._centers(setting), instances, "xyz")
        radii = draws.each(self.radius_mm, instances, "xyz")
        gains = 10 ** (draws.each(self.echogenicity_db, instances) / 20)
        return [
            regions.Ellipsoid(center, np.broadcast_to(radius, 3), float(gain))
            for center, radius, gain in zip(centers, radii, gains, strict=True)
        ]


class Points(PartTable):
    """Point targets, at given or random places."""

    kind: Literal["points"]
    positions_mm: Annotated[
        Value | None, Drawn(COORDINATE, ((None, 3),), "a list of points, such as [[0, 0, 20], [5, 0, 30]]")
    ] = key("the position [x, y, z] of each point", None)
    count: Annotated[Value | None, Drawn(Limits(0, 100_000, whole=True))] = key(
        "a number of points, anywhere in the box", None
    )
    amplitude: Annotated[
        Value, Drawn(Limits(-1e12, 1e12), ((), (None,)), "one number, or a list of them")
    ] = key("the amplitude of every point, or a list with one for each position", 1)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        self.require_one_of("positions_mm", "count")
        if self.amplitude.shape not in ((), self.positions_mm and self.positions_mm.shape[:1]):
            raise Refusal("must have one entry for each of positions_mm, or be one number.", "amplitude")
        return self

    def survey(self, setting: Setting) -> Extent:
        if self.count is not None:
            return Extent(setting.box, float(self.count.typical), float(self.count.high))
        assert self.positions_mm is not None
        low, high = self.positions_mm.low, self.positions_mm.high
        deepest = np.column_stack([self.positions_mm.typical[:, :2], high[:, 2]])
        with under("positions_mm"):
            setting.require_clear(deepest, "Move them deeper, or check that they are in mm.")
        return Extent(Box.around(low, high), len(low), len(low))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        if self.count is not None:
            instances = draws.instances(self.count)
            positions = draws.each(setting.anywhere("positions_mm"), instances, "xyz")
        else:
            assert self.positions_mm is not None
            positions = draws.array(self.positions_mm, "instance", "xyz")
            instances = Instances(len(positions), len(positions))
        if self.amplitude.shape:
            return [sources.Points(positions, draws.array(self.amplitude, "instance"))]
        return [sources.Points(positions, draws.each(self.amplitude, instances))]


@dataclass(frozen=True, kw_only=True)
class ScattererFiles(Value):
    """The rows of one or more files. The value itself is the index of the file that a sample uses."""

    files: tuple[tuple[str, np.ndarray], ...]


class _ReadScattererFiles(Reader):
    def read(self, raw: Any, word: str, folder: Path) -> ScattererFiles:
        names = raw["choice"] if isinstance(raw, dict) and list(raw) == ["choice"] else [raw]
        if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
            raise Refusal(f'is {shown(raw)}, but must be a path in quotes, or {{ choice = ["a.npy", ...] }}.')
        files = tuple((name, read_scatterers(folder, name)) for name in names)
        law = Integers(0, len(files) - 1) if len(files) > 1 else Constant(np.array(0.0))
        return ScattererFiles(word, law, raw, " ".join(digest(rows) for _, rows in files), files=files)


class File(PartTable):
    """Scatterers from a file, as given."""

    kind: Literal["file"]
    path: Annotated[ScattererFiles, _ReadScattererFiles()] = key("a .npy, .csv or Field II .mat file")

    def survey(self, setting: Setting) -> Extent:
        with under("path"):
            for name, rows in self.path.files:
                setting.require_clear(rows[:, :3], f"Remove them from {name}, or check its units.")
        positions = [rows[:, :3] for _, rows in self.path.files]
        counts = [len(group) for group in positions]
        return Extent(Box.around(*positions), sum(counts) / len(counts), max(counts))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        _, rows = self.path.files[round(draws.number(self.path))]
        return [sources.Points(rows[:, :3], rows[:, 3])]
