"""The tiled routes, from scatterers to RF: one pass over the tiles serves every sequence."""

import numpy as np

from sirfarm.engine.cpu.beam_sums import BeamSums
from sirfarm.engine.cpu.expand import PairSums
from sirfarm.engine.cpu.products import Products
from sirfarm.engine.cpu.sorting import sorted_by, tile_numbers
from sirfarm.engine.pulse_echo.kept_skeletons import skeletons_of
from sirfarm.engine.pulse_echo.postprocess import host_postprocessor
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.tiling import Tiling
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.pulse_echo.transmit_synthesis import FullMatrix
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
    matrix = FullMatrix(host_postprocessor(time_axis, time_axis.length), sums.traces, sums.index)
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
        len(problem.probe),
        problem.receivers,
        tiling.diagonal + problem.aperture.diameter,
        time_axis,
        problem.dtype,
    )
    _add_tiles(problem, time_axis, tiling, positions, amplitudes, sums)
    host_postprocessor(time_axis, sums.traces.shape[-1]).add_beams(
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
    products = Products(problem.aperture, problem.band, time_axis.per_metre, problem.dtype)
    positions, amplitudes = (
        np.require(positions, float, ["C", "W"]),
        np.require(amplitudes, float, ["C", "W"]),
    )
    order, firsts = sorted_by(tile_numbers(tiling, positions), len(tiling))
    tiles = np.flatnonzero(np.diff(firsts))
    for tile, skeleton in zip(tiles.tolist(), skeletons_of(problem.aperture, tiling, tiles), strict=True):
        members = order[firsts[tile] : firsts[tile + 1]]
        echoes = products.echoes(skeleton, tiling.boxes[tile], positions, amplitudes, members)
        if echoes.values.size:
            sums.add(skeleton, echoes)
