"""Layers in the coordinates of a group, and the same layers in those of its parent."""

from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any

import numpy as np

from sirfarm.phantom.boundaries.boundary import Boundary, Surface, VoxelSurface
from sirfarm.phantom.flow import Blood, Vessel
from sirfarm.phantom.regions import Box, Cover, Region, Solid, corners
from sirfarm.phantom.scatterers import Points, ScatteringLaw, Wires
from sirfarm.phantom.tissue import FilledRegion, Filling

_FAR = 100.0  # metres: stands for infinity, which cannot be turned


@dataclass(frozen=True)
class Pose:
    """Scales, then turns by the matrix `turn`, then moves the origin to `center`."""

    center: np.ndarray
    turn: np.ndarray
    scale: float = 1.0

    def outward(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.center + self.scale * sum(points[..., [n]] * self.turn[:, n] for n in range(3))
        )

    def inward(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, y, z = x - self.center[0], y - self.center[1], z - self.center[2]
        u, v, w = (a * x + b * y + c * z for a, b, c in self.turn.T / self.scale)
        return u, v, w

    def around(self, box: Box) -> Box:
        """A box in the parent's coordinates that holds one in the group's."""
        return Box.around(self.outward(corners(Box(*np.clip([box.low, box.high], -_FAR, _FAR)))))

    def kept(self, axes: str) -> str:
        """Those of the axes that the turn leaves as they are."""
        return "".join(axis for n, axis in enumerate("xyz") if axis in axes and abs(self.turn[n, n]) == 1)


@dataclass(frozen=True)
class _PosedRegion:
    region: Region
    pose: Pose

    @cached_property
    def bounds(self) -> Box:
        return self.pose.around(self.region.bounds)

    def cover(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Cover:
        return self.region.cover(*self.pose.inward(x, y, z))


@dataclass(frozen=True)
class _PosedFilling(Filling):
    filling: Filling
    pose: Pose

    @cached_property
    def bounds(self) -> Box:
        return self.pose.around(self.filling.bounds)

    def sets(self, row: int) -> bool:
        return self.filling.sets(row)

    def fill(self, x: np.ndarray, y: np.ndarray, z: np.ndarray, values: np.ndarray, rows: np.ndarray) -> None:
        self.filling.fill(*self.pose.inward(x, y, z), values, rows)


@singledispatch
def posed(layer: Any, pose: Pose) -> Any:
    """A group's layer in the coordinates of its parent. Any kind that is not registered is a region."""
    return _PosedRegion(layer, pose)


@posed.register
def _law(layer: ScatteringLaw, pose: Pose) -> ScatteringLaw:
    return layer


@posed.register
def _solid(layer: Solid, pose: Pose) -> Solid:
    turn = pose.turn if layer.turn is None else pose.turn @ layer.turn
    return replace(layer, center=pose.outward(layer.center), radii=pose.scale * layer.radii, turn=turn)


@posed.register
def _filling(layer: Filling, pose: Pose) -> Filling:
    if isinstance(layer, FilledRegion):
        return replace(layer, region=posed(layer.region, pose), uniform_along=pose.kept(layer.uniform_along))
    return _PosedFilling(layer, pose, uniform_along=pose.kept(layer.uniform_along))


@posed.register
def _points(layer: Points, pose: Pose) -> Points:
    moved = replace(layer, positions=pose.outward(layer.positions))
    return replace(moved, centers=pose.outward(moved.centers)) if isinstance(moved, Wires) else moved


@posed.register
def _vessel(layer: Vessel, pose: Pose) -> Vessel:
    center, axes = pose.outward(layer.center), layer.axes @ pose.turn.T
    return replace(layer, center=center, axes=axes, radius=pose.scale * layer.radius)


@posed.register
def _blood(layer: Blood, pose: Pose) -> Blood:
    return replace(layer, vessel=posed(layer.vessel, pose))


@posed.register
def _boundary(layer: Boundary, pose: Pose) -> Boundary:
    def surface() -> Surface | None:
        own = layer.surface()
        return own and _posed_surface(own, pose)

    return replace(layer, surface=surface, region=layer.region and posed(layer.region, pose))


def _posed_surface(surface: Surface, pose: Pose) -> Surface:
    across, _, down = pose.turn @ [-surface.lean, 0, 1] if surface.planar else (0, 0, 1)
    moved = replace(
        surface,
        level=lambda x, y, z: surface.level(*pose.inward(x, y, z)),
        bounds=pose.around(surface.bounds),
        step=pose.scale * surface.step,
        lean=float(-across / down) if abs(down) > 0.2 else 0.0,
    )
    if not (isinstance(surface, VoxelSurface) and isinstance(moved, VoxelSurface)):
        return moved

    def sides(*points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inner, outer, shares = surface.sides(*(np.transpose(pose.inward(*side.T)) for side in points))
        return pose.outward(inner), pose.outward(outer), shares

    def beyond(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return pose.scale * surface.beyond(*pose.inward(x, y, z))

    return replace(moved, voxel=pose.scale * surface.voxel, sides=sides, beyond=beyond)
