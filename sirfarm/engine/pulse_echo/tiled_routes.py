"""The tiled routes, from scatterers to RF: one pass over the tiles serves every sequence."""

from sirfarm.engine.cpu.expand import BeamSums, PairSums
from sirfarm.engine.cpu.products import Products
from sirfarm.engine.cpu.sirs import quadrature_of
from sirfarm.engine.cpu.skeletons import Skeletons
from sirfarm.engine.pulse_echo.postprocess import Postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.tiling import Tiling
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.pulse_echo.transmit_synthesis import FullMatrix
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array


def run_tiled_pairs(
    problem: Problem,
    time_axis: TimeAxis,
    tiling: Tiling,
    positions: Array,
    amplitudes: Array,
    out: list[Array],
) -> None:
    """Expand each tile to the full matrix, from which any number of transmits follow."""
    sums = PairSums(len(problem.probe), tiling.diagonal + problem.aperture.diameter, time_axis, problem.dtype)
    _add_tiles(problem, time_axis, tiling, positions, amplitudes, sums)
    matrix = FullMatrix(Postprocessor(time_axis, time_axis.length), sums.traces, sums.index)
    del sums
    matrix.write_rf(problem.recordings, out)


def run_tiled_beams(
    problem: Problem,
    time_axis: TimeAxis,
    tiling: Tiling,
    positions: Array,
    amplitudes: Array,
    out: list[Array],
) -> None:
    """Expand each tile straight to the transmits, for few of them or for a very large array."""
    sums = BeamSums(
        problem.beams,
        problem.receivers,
        tiling.diagonal + problem.aperture.diameter,
        time_axis,
        problem.dtype,
    )
    _add_tiles(problem, time_axis, tiling, positions, amplitudes, sums)
    Postprocessor(time_axis, sums.traces.shape[-1]).add_beams(
        problem.beams, sums.traces, problem.receivers, problem.recordings, out
    )


def _add_tiles(
    problem: Problem,
    time_axis: TimeAxis,
    tiling: Tiling,
    positions: Array,
    amplitudes: Array,
    sums: PairSums | BeamSums,
) -> None:
    skeletons = Skeletons(problem.aperture, problem.band)
    products = Products(quadrature_of(problem.aperture, problem.band), time_axis.per_metre)
    for box, members in tiling.tiles(positions):
        skeleton = skeletons.of(box)
        origins = skeleton.starts[skeleton.elements] * time_axis.per_metre
        window = int(skeleton.window * time_axis.per_metre) + TAPS
        sums.add(
            skeleton,
            products.echoes(positions[members], amplitudes[members], skeleton.elements, origins, window),
        )
