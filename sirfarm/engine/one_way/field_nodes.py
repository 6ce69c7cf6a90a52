"""The nodes of a field: any rule, with counts that are given, the paper's, or set by a tolerance."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sirfarm.engine.aperture import Aperture
from sirfarm.engine.quadrature_nodes import Rules
from sirfarm.engine.quadrature_orders import MAX_NODES
from sirfarm.errors import InputError
from sirfarm.model.checks import Array
from sirfarm.model.patch import Patch
from sirfarm.model.probe import Probe
from sirfarm.model.quadrature import FAMILIES, Family, paper_counts, patch_nodes
from sirfarm.model.surface import Surface

Counts = str | tuple[int, int] | None

MAX_IN_A_PATCH = 4_000_000
_MAX_AT_ONCE = 12_000_000
_MAX_KEPT = 1_000_000
_BATCH = 4096  # nodes that the kernel takes at a time, so that its room stays in cache


class TooManyNodes(InputError):
    """Fewer points at a time may still fit."""


@dataclass(frozen=True)
class Choice:
    """`nodes` is two counts, "paper", or None to follow the tolerance, with the paper's rule if `dense`."""

    family: Family
    nodes: Counts
    tolerance: float = 1e-3
    spacing: float = np.inf  # of the paper's rule
    dense: bool = False

    @classmethod
    def of(cls, quadrature: str, nodes: Any) -> "Choice":
        if not isinstance(quadrature, str) or quadrature not in FAMILIES:
            raise InputError(f"quadrature is {quadrature!r}, but must be one of {', '.join(FAMILIES)}.")
        family = FAMILIES[quadrature]
        if nodes is not None and not (isinstance(nodes, str) and nodes == "paper"):
            pair = tuple(nodes) if np.iterable(nodes) else ()
            if len(pair) != 2 or not all(isinstance(n, Integral) and not isinstance(n, bool) for n in pair):
                raise InputError(f'nodes is {nodes!r}, but must be "paper" or two counts, along u and v.')
            nodes = (int(pair[0]), int(pair[1]))
            if any(not family.fewest <= n <= MAX_IN_A_PATCH or (family.odd and n % 2 == 0) for n in nodes):
                raise InputError(
                    f"nodes is {nodes}, but {quadrature} takes {'odd ' * family.odd}counts "
                    f"from {family.fewest} to {MAX_IN_A_PATCH if family.order else MAX_NODES:,}."
                )
        return cls(family, nodes)


class FieldNodes:
    """Turns the engine's Gauss-Legendre counts into the rules of a `Choice`. Weights hold 1/2π and no G."""

    def __init__(self, probe: Probe, aperture: Aperture, choice: Choice, dtype: type) -> None:
        self._choice, self._dtype = choice, dtype
        self._parts: Array
        self._patches, self._parts = (
            (aperture.patches, aperture.parts) if choice.nodes is None else _whole_patches(probe)
        )
        if isinstance(choice.nodes, tuple):
            self._least = np.tile(choice.nodes, (len(self._patches), 1))
        elif choice.nodes == "paper" or choice.dense:
            self._least = np.array([paper_counts(patch, choice.spacing) for _, patch in self._patches])
        else:
            self._least = np.zeros((len(self._patches), 2), np.int64)
        self._kept: dict[tuple[int, int, int], Array] = {}

    def rules(self, elements: Array, counts: Array) -> Rules:
        """As `NodeTable.rules`, but each element takes several slots in a row if it has many nodes."""
        parts = self._parts[elements]
        least = np.where(parts[..., None] < 0, 0, self._least[parts])
        if self._choice.nodes is None:
            counts = np.where(counts > 0, np.maximum(self._converted(counts), least), 0)
        else:
            counts = np.broadcast_to(least, (len(counts), *least.shape))
        too_long = counts.max() > (MAX_IN_A_PATCH if self._choice.family.order else MAX_NODES)
        if too_long or counts.prod(-1).max() > MAX_IN_A_PATCH:
            raise TooManyNodes(
                f"A patch would take up to {counts[..., 0].max():,} × {counts[..., 1].max():,} nodes. The "
                f"most is {MAX_IN_A_PATCH:,}, and {MAX_NODES:,} each way for a Gaussian rule. Check the "
                "units, move the points away from the face, or ask for a looser tolerance or fewer nodes."
            )
        shape = (len(self._patches), *(counts.max((0, 1, 2)) + 1))
        keys = np.ravel_multi_index((np.maximum(parts, 0), counts[..., 0], counts[..., 1]), shape)
        distinct, which = np.unique(keys, return_inverse=True)
        wanted = np.transpose(np.unravel_index(distinct, shape))
        edges = np.r_[0, np.cumsum(wanted[:, 1] * wanted[:, 2])]
        if edges[-1] > _MAX_AT_ONCE:
            raise TooManyNodes(
                f"The surfaces would take {edges[-1]:,} nodes, and the most is {_MAX_AT_ONCE:,}. "
                "Ask for a looser tolerance or fewer nodes."
            )
        if sum(map(len, self._kept.values())) > _MAX_KEPT:
            self._kept.clear()
        nodes = np.concatenate([self._nodes(*key) for key in wanted.tolist()])
        which = which.reshape(keys.shape)
        return Rules(nodes, *_batched(edges[which], edges[which + 1]))

    def _converted(self, counts: Array) -> Array:
        family = self._choice.family
        if not family.order:
            return counts + family.fewest - 1  # Lobatto's fixed ends cost it one node
        # n Gaussian nodes resolve a wave that turns by 2n radians for each unit of the parameter.
        turn = (family.divisor * self._choice.tolerance / 2) ** (1 / family.order)
        return (np.ceil(4 * counts / turn).astype(np.int64) + 1) | 1

    def _nodes(self, index: int, along_u: int, along_v: int) -> Array:
        if along_u * along_v == 0:
            return np.empty((0, 8), self._dtype)
        key = index, along_u, along_v
        if key not in self._kept:
            surface, patch = self._patches[index]
            points, normals, areas = patch_nodes(patch, (along_u, along_v), self._choice.family.rule)
            weights = areas * surface._weights_at(points) / (2 * np.pi)
            points = points - surface._centroid
            self._kept[key] = np.c_[points, (points**2).sum(1), normals, weights].astype(self._dtype, "C")
        return self._kept[key]


def _whole_patches(probe: Probe) -> tuple[list[tuple[Surface, Patch]], Array]:
    """As `Aperture.patches` and `parts`, but the surfaces' own Bézier patches, which users' counts mean."""
    patches: list[tuple[Surface, Patch]] = []
    firsts = {}
    for surface in dict.fromkeys(probe.surfaces):
        firsts[surface] = len(patches)
        patches += [(surface, patch) for patch in surface._patches]
    first, count = np.array([(firsts[surface], len(surface._patches)) for surface in probe.surfaces]).T
    steps = np.arange(count.max())
    return patches, np.where(steps < count[:, None], first[:, None] + steps, -1)


def _batched(firsts: Array, ends: Array) -> tuple[Array, int]:
    """Cut rows (box, element, part) into equal batches. Returns their ranges and the most in a slot."""
    sizes = ends - firsts
    batches = max(1, -(-int(sizes.sum(-1).max()) // _BATCH))
    cuts = firsts[:, :, None] + sizes[:, :, None] * np.arange(batches + 1)[:, None] // batches
    ranges = np.stack([cuts[:, :, :-1], cuts[:, :, 1:]], -1).reshape(len(firsts), -1, firsts.shape[2], 2)
    return np.ascontiguousarray(ranges), int(np.diff(ranges).sum((2, 3)).max())
