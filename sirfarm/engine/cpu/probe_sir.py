"""The basis SIR of a whole probe: its elements', delayed and summed, in any basis."""

from dataclasses import replace

import numpy as np

from sirfarm.engine.accuracy import Band
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.cpu.jit import kernel
from sirfarm.engine.cpu.memory import aligned_zeros, odd_lines
from sirfarm.engine.cpu.sirs import GROUP, Quadrature, Scene, clear, element_sirs
from sirfarm.engine.cpu.vectors import fma, load, store
from sirfarm.engine.one_way.bases import Basis
from sirfarm.engine.one_way.field_nodes import Choice, FieldNodes, TooManyNodes
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe

_RESOLVING = 0.1  # the tolerance at which Gaussian counts measure the phase, and little more


class FieldSirs(Quadrature):
    """The engine's choice of nodes, passed through a `Choice`, and the sums over them."""

    def __init__(
        self, probe: Probe, aperture: Aperture, band: Band, nearest: float, choice: Choice, dtype: type
    ) -> None:
        if choice.nodes is not None or choice.family.order:
            band = replace(band, tolerance=_RESOLVING)
            band = replace(band, wavenumbers=band.wavenumbers[: len(band.levels)])
        super().__init__(aperture, band, nearest)
        self.dtype = dtype
        self.table = FieldNodes(probe, aperture, choice, dtype)  # type: ignore[assignment]

    def summed(
        self,
        points: Array,
        starts: Array,
        length: int,
        elements: Array,
        delays: Array,
        weights: Array,
        basis: Basis,
        per_metre: float,
    ) -> Array:
        """Basis SIRs (beam, point, time) for `weights` (beam, element). Times and delays are in samples.

        That of each point begins at its time in `starts`, and must lie within `length` of it.
        """
        try:
            scene = self.scene(points, np.ones(len(points)), GROUP, elements, per_metre)
        except TooManyNodes:
            if len(points) == 1:
                raise
            half, rest = len(points) // 2, (length, elements, delays, weights, basis, per_metre)
            parts = [self.summed(points[p], starts[p], *rest) for p in (slice(half), slice(half, None))]
            return np.concatenate(parts, axis=1)
        batches = scene.ranges.shape[1] // len(elements)
        scene = scene._replace(elements=np.repeat(elements, batches), pieces=basis.pieces(self.dtype))
        room = odd_lines(self.aperture.diameter * per_metre + TAPS + 2 * GROUP)
        out = aligned_zeros((len(weights), len(points), odd_lines(length + GROUP)), self.dtype)
        _add_sirs(
            scene,
            np.repeat(basis.lead - delays, batches),
            np.repeat(weights, batches, axis=1).astype(self.dtype, "C"),
            np.ascontiguousarray(starts),
            aligned_zeros(GROUP * room, self.dtype),
            np.arange(GROUP, dtype=np.int32) * np.int32(room),
            np.empty(GROUP, np.int64),
            np.empty(GROUP, np.int32),
            out,
        )
        return out[..., :length]


@kernel
def _add_sirs(
    scene: Scene,
    origins: Array,
    weights: Array,
    starts: Array,
    sirs: Array,
    rows: Array,
    first: Array,
    length: Array,
    out: Array,
) -> None:
    beams, points, width = out.shape
    for group in range(0, points, GROUP):
        for slot in range(len(origins)):
            element_sirs(scene, group, slot, origins[slot], sirs, rows, first, length, 0)
            for lane in range(GROUP):
                point, row = group + lane, rows[lane]
                for beam in range(beams if point < points else 0):
                    at, weight = (
                        (beam * points + point) * width + first[lane] - starts[point],
                        weights[beam, slot],
                    )
                    for n in range(0, length[lane], GROUP):
                        store(out, at + n, fma(load(sirs, row + n, GROUP), weight, load(out, at + n, GROUP)))
                clear(sirs, row, length[lane])
