"""Parts that take their pattern from a file: pictures, and maps of tissues."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from sirfarm.phantom.boundaries.voxel_surfaces import Outlines
from sirfarm.phantom.phantom import Layer
from sirfarm.phantom.regions import Box, Cover
from sirfarm.phantom.shapes import rotation
from sirfarm.phantom.tissue import FilledVoxels
from sirfarm.phantom.voxels import ENDLESS, VoxelGrid, VoxelRegion
from sirfarm.recipe.distributions import Integers
from sirfarm.recipe.draws import Draws
from sirfarm.recipe.io.file_sets import Collection
from sirfarm.recipe.io.grids.grid import Geometry
from sirfarm.recipe.io.label_maps import LABEL_MAPS, MapSummary, read_labels
from sirfarm.recipe.io.pictures import PICTURES, WHITE, read_picture
from sirfarm.recipe.key_errors import Refusal, under
from sirfarm.recipe.keys import COORDINATE, Drawn, Fixed, Reader, key
from sirfarm.recipe.parts.base import PartTable, Setting
from sirfarm.recipe.parts.boundary import BoundaryTable
from sirfarm.recipe.parts.materials import MATERIAL_KEYS
from sirfarm.recipe.parts.tissue_table import DefaultTissueTable, ReadTissues, Tissues, TissueTable
from sirfarm.recipe.parts.total_limits import CountLimit, PartCounts
from sirfarm.recipe.units import MM
from sirfarm.recipe.values import Limits, Value

_Direction = Literal["x", "y", "z", "-x", "-y", "-z"]
_ANGLE = Limits(-360, 360)


class ReadPictures(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> Collection[float]:
        return PICTURES.collect(raw, key_name, folder)


class ReadLabelMaps(Reader):
    drawable = True

    def read(self, raw: Any, key_name: str, folder: Path) -> Collection[MapSummary]:
        return LABEL_MAPS.collect(raw, key_name, folder)


class GridTable(PartTable):
    """A grid that is mirrored, then turned, then moved."""

    center_mm: Annotated[Value | None, Drawn(COORDINATE, ((3,),), "[x, y, z]")] = key(
        "where its middle lies. Default: in the middle of the box", None
    )
    flip: list[Literal["x", "y", "z"]] = key(
        "the axes along which it is mirrored, each in half the samples", []
    )

    def _center(self, draws: Draws, setting: Setting) -> np.ndarray:
        if self.center_mm is None:
            return np.zeros(3) if setting.group_scale else (setting.box.low + setting.box.high) / 2
        return draws.array(self.center_mm, "xyz")

    def _axes(self, draws: Draws, turns: Value) -> np.ndarray:
        turn = rotation(draws.array(turns, "xyz"))
        flips = [a in self.flip and draws.number(Value(f"flip_{a}", Integers(0, 1), None)) for a in "xyz"]
        return np.asarray(turn * np.where(flips, -1, 1))

    def _require_near(self, earlier: Box, reach: np.ndarray) -> None:
        center = self.center_mm
        if center and ((center.low - reach > earlier.high) | (center.high + reach < earlier.low)).any():
            raise Refusal(
                "puts the part outside the scatterers before it. Move it, or check that it is in mm.",
                "center_mm",
            )


class PictureTable(GridTable):
    """A picture in the imaging plane, whose shades scale the scatterers of the parts before it."""

    kind: Literal["picture"]
    path: Annotated[Collection, ReadPictures()] = key(
        "a picture, or a folder or choice of pictures from which each sample draws one"
    )
    echogenicity_db: Annotated[
        Value, Drawn(Limits(-200, 100, also=-np.inf), ((2,),), "[black, white], such as [-40, 0]")
    ] = key("the echogenicity of [black, white], relative to the background", [-40, 0])
    shades: Literal["db", "amplitude"] = key("the quantity that is linear from black to white", "db")
    size_mm: Annotated[Value | None, Drawn(Limits(0.01, 2000), ((2,),), "[width, height]")] = key(
        "the [width, height] that it is fitted to. Default: those of the box", None
    )
    fit: Literal["crop", "contain", "stretch"] = key(
        "crop fills that size and cuts off the rest, contain shows all, and stretch distorts", "crop"
    )
    rotation_deg: Annotated[Value, Drawn(_ANGLE)] = key("a rotation about y, from +z toward +x", 0)
    class_id: Annotated[int | None, Fixed(Limits(0, 255, whole=True))] = key(
        "the class in masks of all that is not transparent. Default: classes stay as they were", None
    )

    @model_validator(mode="after")
    def _check_shades(self) -> Self:
        if self.shades == "db" and np.isinf(self.echogenicity_db.low).any():
            raise Refusal(
                'holds -inf, from which dB cannot grow evenly. Use -60, or add shades = "amplitude".',
                "echogenicity_db",
            )
        return self

    def survey(self, setting: Setting) -> None:
        self._center(Draws(0, None), setting)
        if self.size_mm is None and not setting.box.size[::2].all():
            raise Refusal("is missing, and the box has no area to fit the picture to. Add it.", "size_mm")

    def check_reach(self, earlier: Box) -> None:
        radius = np.linalg.norm(self.size_mm.high if self.size_mm else earlier.size) / 2
        self._require_near(earlier, np.array([radius, ENDLESS, radius]))

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        member, aspect = self.path.pick(draws)
        frame = draws.array(self.size_mm, "side") if self.size_mm else setting.box.size[::2]
        size = frame
        if self.fit != "stretch":
            height = (max if self.fit == "crop" else min)(frame[0] / aspect, frame[1])
            size = np.array([aspect * height, height])
        meaning = partial(self._meaning, draws.array(self.echogenicity_db, "shade"))

        def read() -> tuple[np.ndarray, np.ndarray]:
            codes = read_picture(member).T[:, None, :]
            return codes, np.insert(size, 1, ENDLESS) / codes.shape

        center, axes = self._center(draws, setting), self._axes(draws, self.rotation_deg)
        grid = VoxelGrid(read, center, axes, np.insert(np.minimum(frame, size), 1, ENDLESS))
        return [VoxelRegion(grid, meaning)]

    def _meaning(self, ends: np.ndarray, codes: np.ndarray) -> Cover:
        seen = codes > WHITE
        shade, opacity = (codes[seen] & WHITE) / WHITE, (codes[seen] >> 16) / WHITE
        if self.shades == "db":
            gain = 10 ** (np.interp(shade, [0, 1], ends) / 20)
        else:
            gain = np.interp(shade, [0, 1], 10 ** (ends / 20))
        return Cover(seen, opacity * gain + (1 - opacity), self.class_id, multiplies=True)


class MapTable(GridTable):
    """A 2-D or 3-D array of voxels from a file."""

    voxel_mm: Annotated[
        Value | None, Drawn(Limits(1e-4, 1000), ((), (2,), (3,)), "one size, or one per axis of the map")
    ] = key("the size of a voxel, or its sizes along the map's axes. Default: from the file's header", None)
    axes: list[_Direction] | None = key('where each axis of the map points, such as ["z", "-x"]', None)
    scale: Annotated[Value, Drawn(Limits(1e-3, 1000))] = key("a factor on the size of the map", 1)
    rotation_deg: Annotated[Value, Drawn(_ANGLE, ((), (3,)), "one angle, or three as [x, y, z]")] = key(
        "a rotation about y, from +z toward +x, or rotations about [x, y, z] in that order", 0
    )

    @abstractmethod
    def _geometries(self) -> list[tuple[str, Geometry]]:
        """The path and the geometry of every file."""

    @model_validator(mode="after")
    def _check_geometries(self) -> Self:
        for name, summary in self._geometries():
            count = len(summary.shape)
            if self.voxel_mm is None and summary.spacing is None:
                raise Refusal(
                    f"is missing, and {name} does not give the size of a voxel. Add it.", "voxel_mm"
                )
            if self.voxel_mm is not None and self.voxel_mm.shape not in ((), (count,)):
                raise Refusal(f"must be one size or {count}, because {name} has {count} axes.", "voxel_mm")
            wanted = ["x", "z"] if count == 2 else ["x", "y", "z"]
            if self.axes is not None and sorted(axis[-1] for axis in self.axes) != wanted:
                raise Refusal(f"must name each of {', '.join(wanted)} once: {name} has {count} axes.", "axes")
            if self.voxel_mm is None and not 1e-4 <= (width := self._diagonal(summary)) <= 5:
                raise Refusal(
                    f"is missing, and by its header {name} is {width / MM:g} mm across. "
                    "Correct the header's units, or add it.",
                    "voxel_mm",
                )
        return self

    def _diagonal(self, summary: Geometry) -> float:
        spacing = self.voxel_mm.high if self.voxel_mm else np.array(summary.spacing)
        return float(np.linalg.norm(spacing * np.array(summary.shape)))

    def survey(self, setting: Setting) -> None:
        self._center(Draws(0, None), setting)

    def check_reach(self, earlier: Box) -> None:
        radius = max(self._diagonal(summary) for _, summary in self._geometries()) * self.scale.high / 2
        self._require_near(earlier, np.array([radius, ENDLESS, radius]))

    def _uniform_along(self, summary: Geometry) -> str:
        return "y" if len(summary.shape) == 2 and not self.rotation_deg.shape else ""

    def _placement(
        self, draws: Draws, setting: Setting, summary: Geometry
    ) -> Callable[[Callable[[], np.ndarray]], VoxelGrid]:
        """Draw where the map lies. The result places the array that a function reads."""
        voxel = draws.array(self.voxel_mm, "axis") if self.voxel_mm else np.array(summary.spacing)
        shape = np.array(summary.shape)
        spacing = np.broadcast_to(voxel, len(shape)) * draws.number(self.scale)
        names = list(self.axes or summary.axes)
        if len(shape) == 2:
            names, spacing, shape = [*names, "y"], np.append(spacing, ENDLESS), np.append(shape, 1)
        directions = [np.eye(3)["xyz".index(name[-1])] * (-1 if "-" in name else 1) for name in names]
        axes = self._axes(draws, self.rotation_deg) @ np.transpose(directions)
        center = self._center(draws, setting)
        return lambda read: VoxelGrid(lambda: (np.atleast_3d(read()), spacing), center, axes, spacing * shape)


class LabelMapTable(MapTable):
    """Tissues from a 2-D or 3-D map of labels, which scale the scatterers of the parts before them."""

    kind: Literal["label-map"]
    path: Annotated[Collection, ReadLabelMaps()] = key(
        "a NIfTI, NRRD, MetaImage, PNG, TIFF, .npy or .mat file, or a folder or choice of them from which "
        "each sample draws one"
    )
    tissues: Annotated[Tissues | None, ReadTissues()] = key(
        "a list of tables, each with a label and its properties, or a CSV file of them. To read the file's "
        "acoustic properties too, give a table of `path` and `properties = true`",
        None,
    )
    default_tissue: DefaultTissueTable | None = key(
        "the tissue of every label other than 0 that is not in tissues. Default: such labels are refused",
        None,
    )

    boundary: BoundaryTable | None = key("the boundary of every tissue that has none of its own", None)

    def _geometries(self) -> list[tuple[str, Geometry]]:
        return [(m.path, summary) for m, summary in zip(self.path.members, self.path.summaries, strict=True)]

    @model_validator(mode="after")
    def _check_tissues(self) -> Self:
        if self.tissues is None and self.default_tissue is None:
            raise Refusal("is missing. Add a list of tissues, or a default_tissue.", "tissues")
        known = {0, *(tissue.label for tissue in self.all_tissues)}
        for member, summary in zip(self.path.members, self.path.summaries, strict=True):
            if missing := sorted(summary.labels - known):
                listed = ", ".join(map(str, missing[:20])) + (", ..." if len(missing) > 20 else "")
                raise Refusal(
                    f"has no tissue for label {listed} of {member.path}. "
                    "Add one for each, or a default_tissue.",
                    "tissues",
                )
        return self

    @cached_property
    def all_tissues(self) -> list[TissueTable]:
        """The listed tissues, then the default one for each other label in any of the maps."""
        listed = list(self.tissues.rows) if self.tissues else []
        if self.default_tissue is None:
            return listed
        found = set().union(*(summary.labels for summary in self.path.summaries))
        with under("default_tissue"):
            return listed + self.default_tissue.for_labels(found - {0, *(tissue.label for tissue in listed)})

    @property
    def tissue_keys(self) -> list[str]:
        return sorted({name for tissue in self.all_tissues for name in tissue.tissue_keys})

    @property
    def _boundaries(self) -> dict[int, BoundaryTable]:
        return {t.label: own for t in self.all_tissues if (own := t.boundary or self.boundary) is not None}

    @property
    def has_boundary(self) -> bool:
        return bool(self._boundaries)

    def counts(self, setting: Setting) -> PartCounts:
        return {CountLimit.BOUNDARIES: len(self._boundaries)}

    @property
    def needs_scatterers(self) -> bool:
        return not self.tissue_keys or any(t.echogenicity_db or t.scattering_power for t in self.all_tissues)

    def speed_range(self, earlier: tuple[float, float]) -> tuple[float, float]:
        for tissue in self.all_tissues:
            earlier = tissue.speed_range(earlier)
        return earlier

    def draw(self, draws: Draws, setting: Setting) -> list[Layer]:
        member, summary = self.path.pick(draws)
        grid = self._placement(draws, setting, summary)(partial(read_labels, member))
        length = max((tissue.label for tissue in self.all_tissues), default=0) + 1
        listed, classes = np.zeros(length, bool), np.zeros(length, np.uint8)
        gains, materials = np.full(length, np.nan), np.full((len(MATERIAL_KEYS), length), np.nan)
        for tissue in self.all_tissues:
            label, own = tissue.label, draws.within(f"tissues.{tissue.label}")
            if tissue.echogenicity_db is not None:
                gains[label] = 10 ** (own.number(tissue.echogenicity_db) / 20)
            listed[label] = True
            classes[label] = round(own.number(tissue.class_id)) if tissue.class_id else label
            for value in tissue.material_values:
                materials[MATERIAL_KEYS.index(value.key), label] = own.number(value)

        def meaning(labels: np.ndarray) -> Cover:
            known = listed[labels]
            return Cover.replacing(known, gains[labels[known]], classes[labels[known]])

        layers: list[Layer] = [VoxelRegion(grid, meaning)]
        outlines = Outlines(grid, list(self._boundaries))
        for label, table in self._boundaries.items():
            make = table.draw(draws.within(f"tissues.{label}"), None)
            layers.append(make(0, partial(outlines.surface, label), None, "outline"))
        if not np.isnan(materials).all():
            rows = np.flatnonzero(~np.isnan(materials).all(axis=1)).tolist()
            lookups = {row: materials[row].take for row in rows}
            layers.append(FilledVoxels(grid, lookups, uniform_along=self._uniform_along(summary)))
        return layers
