"""The tiled routes, from scatterers to RF: one pass over the tiles serves every sequence."""

from sirfarm.engine.clock import Clock
from sirfarm.engine.cpu.expand import BeamSums, PairSums
from sirfarm.engine.cpu.products import Products
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.cpu.skeletons import Skeletons
from sirfarm.engine.finish import Finisher
from sirfarm.engine.job import Job
from sirfarm.engine.spline import TAPS
from sirfarm.engine.synthesis import FullMatrix
from sirfarm.engine.tiling import Tiling
from sirfarm.model.checks import Array


def through_pairs(
    job: Job, clock: Clock, tiling: Tiling, positions: Array, amplitudes: Array, out: list[Array]
) -> None:
    """Expand each tile to the full matrix, from which any number of transmits follow."""
    sums = PairSums(len(job.probe), tiling.diagonal + job.aperture.diameter, clock, job.dtype)
    _add_tiles(job, clock, tiling, positions, amplitudes, sums)
    matrix = FullMatrix(Finisher(clock, clock.length), sums.traces, sums.index)
    del sums
    matrix.write_rf(job.recordings, out)


def through_beams(
    job: Job, clock: Clock, tiling: Tiling, positions: Array, amplitudes: Array, out: list[Array]
) -> None:
    """Expand each tile straight to the transmits, for few of them or for a very large array."""
    sums = BeamSums(job.beams, job.receivers, tiling.diagonal + job.aperture.diameter, clock, job.dtype)
    _add_tiles(job, clock, tiling, positions, amplitudes, sums)
    Finisher(clock, sums.traces.shape[-1]).add_beams(
        job.beams, sums.traces, job.receivers, job.recordings, out
    )


def _add_tiles(
    job: Job, clock: Clock, tiling: Tiling, positions: Array, amplitudes: Array, sums: PairSums | BeamSums
) -> None:
    skeletons = Skeletons(job.aperture, job.band)
    products = Products(quadrature_of(job.aperture, job.band), clock.per_metre)
    for box, members in tiling.tiles(positions):
        skeleton = skeletons.of(box)
        origins = skeleton.starts[skeleton.elements] * clock.per_metre
        window = int(skeleton.window * clock.per_metre) + TAPS
        sums.add(
            skeleton,
            products.echoes(positions[members], amplitudes[members], skeleton.elements, origins, window),
        )
