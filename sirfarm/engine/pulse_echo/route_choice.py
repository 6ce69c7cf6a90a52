"""The choice of route and tiles, from the workload alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine import cost
from sirfarm.engine.accuracy import SPLINE_SHARE, Band, finishing_precision
from sirfarm.engine.aperture import Aperture
from sirfarm.engine.attenuation import decay_rates
from sirfarm.engine.cost import CYCLES_PER_SECOND, Firing
from sirfarm.engine.marching.cost import marched_cost
from sirfarm.engine.pulse_echo.cancellation_margin import SKETCHED, with_margin
from sirfarm.engine.pulse_echo.dynamic_range import assess
from sirfarm.engine.pulse_echo.problem import Problem
from sirfarm.engine.pulse_echo.tile_estimates import Place, Sketch, sketch_of
from sirfarm.engine.pulse_echo.tiling import RUNS, SKELETON_BYTES, Tiling, mirrored_bounds
from sirfarm.engine.pulse_echo.time_axis import TimeAxis, make_time_axis
from sirfarm.engine.pulse_echo.transmit_synthesis import SPECTRA_AT_ONCE
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array
from sirfarm.model.probe import Probe
from sirfarm.model.recording import Conditions, Recording, Workload

# Spline stages in series: two SIRs, and the fractional delays that each route applies.
STAGES = {"direct": 3, "tiled-pairs": 3, "tiled-beams": 4}
TRACE_SAMPLES = 2**22  # the direct route sums beams in batches of at most so many samples

_NOT_WORTH_TILES = (
    0.15  # seconds on the direct route for all samples, which is about what choosing tiles takes
)
_MAX_PAIRS = 600e6  # bytes, unless the RF itself is larger
_SPOTS = (0.6, 0.1)  # where across a slab its tiles are costed
_WORK_PER_FINISHING = 8
_MAX_REGIONS = 512
_SPLIT = 3  # beams for an attenuated transmit, typically
_MAX_LAYERS = 4000  # in a slab


@dataclass(frozen=True)
class Route:
    """For one sample on one core. Times are in seconds, and `memory` in bytes."""

    name: str
    tiling: Tiling | None
    depths: tuple[float, ...]  # the edges of layers in depth,
    layers: tuple[float, ...]  # and the time that each takes
    finishing: float
    setup: float  # paid once by each worker
    memory: int

    @property
    def seconds(self) -> float:
        return sum(self.layers) + self.finishing

    def regions(self, seconds: float, least: int = 1) -> list[tuple[float, float]]:
        """Ranges of depth that cover all space, cut between layers into about so many seconds each.

        Each pays for its own finishing, so none is cut so thin that this would weigh, unless
        `least` asks for that many.
        """
        work = np.cumsum([0, *self.layers])
        count = int(work[-1] / max(seconds, _WORK_PER_FINISHING * self.finishing))
        count = min(max(count, least), _MAX_REGIONS)
        cuts = {int(abs(work - work[-1] * i / count).argmin()) for i in range(1, count)} - {
            0,
            len(self.layers),
        }
        return list(pairwise([-np.inf, *(self.depths[cut] for cut in sorted(cuts)), np.inf]))


def estimate(
    probe: Probe, recordings: Sequence[Recording], conditions: Conditions, workload: Workload
) -> Route:
    """The route that a sample of evenly spread scatterers takes."""
    low, high = workload.bounds
    points = np.random.default_rng(0).uniform(low, high, (SKETCHED, 3))
    conditions = assess(probe, recordings, conditions, points, np.ones(SKETCHED)).conditions
    if conditions.medium.tissue is not None:
        return _marched(Problem(probe, recordings, conditions), workload, points)
    conditions = with_margin(probe, recordings, conditions, points, np.ones(SKETCHED))
    return choose(Problem(probe, recordings, conditions), workload)


def _marched(problem: Problem, workload: Workload, points: Array) -> Route:
    """Each region of depth marches from the probe again, so the march counts as finishing."""
    bounds = np.array(workload.bounds)
    time_axis = make_time_axis(problem.probe, problem.recordings, problem.conditions, bounds, 2)
    finishing, memory = _finishing("tiled-pairs", problem, time_axis)
    own, depths = (
        marched_cost(problem, points, workload.scatterers),
        np.linspace(bounds[0, 2], bounds[1, 2], 65).tolist(),
    )
    layers = (own.echoes / CYCLES_PER_SECOND / 64,) * 64
    finishing += own.marching / CYCLES_PER_SECOND
    return Route("marched", None, tuple(depths), layers, finishing, 0.0, int(memory + own.memory))


@lru_cache(maxsize=8)
def choose(problem: Problem, workload: Workload, names: tuple[str, ...] = tuple(STAGES)) -> Route:
    """The cheapest of the named routes, with its set-up shared among `workload.samples`."""
    routes: list[Route] = []
    for name in names:
        if routes and routes[0].seconds * workload.samples < _NOT_WORTH_TILES:
            break
        time_axis = make_time_axis(
            problem.probe, problem.recordings, problem.conditions, np.array(workload.bounds), STAGES[name]
        )
        finishing, memory = _finishing(name, problem, time_axis)
        if routes and (
            finishing > routes[0].seconds or (name == "tiled-pairs" and not _pairs_fit(problem, time_axis))
        ):
            continue
        firing = _firing(problem, coarse=False)
        if name == "direct":
            batches = -(-firing.beams // direct_batch(problem, time_axis))
            tiling, setup = None, 0.0
            depths, layers = _direct_layers(
                sketch_of(problem.aperture, problem.band), workload, firing, batches, time_axis.per_metre
            )
        else:
            coarse = _firing(problem, coarse=True) if name == "tiled-beams" else None
            band = problem.shared_band(workload)
            tiling, layers, setup, ranks = _tiles(problem.aperture, band, workload, coarse)
            depths = tiling.depths
            column = 1.5 * len(problem.probe) * np.dtype(problem.dtype).itemsize + 16 * RUNS
            memory += min(workload.bands * ranks * column, SKELETON_BYTES)
        scale = np.dtype(problem.dtype).itemsize / 4 / CYCLES_PER_SECOND
        layers = tuple(scale * cycles for cycles in layers)
        routes.append(Route(name, tiling, depths, layers, finishing, scale * setup, int(memory)))
    return min(routes, key=lambda route: route.seconds + route.setup / workload.samples)


def direct_batch(problem: Problem, time_axis: TimeAxis) -> int:
    """How many beams the direct route sums at once."""
    return max(1, TRACE_SAMPLES // (len(problem.receivers) * time_axis.length))


def _firing(problem: Problem, *, coarse: bool) -> Firing:
    """Coarsely, samples that draw their own transmits mostly agree, and so share their tiles."""
    beams, rows = max(len(problem.beams), 1), max(sum(len(beam.elements) for beam in problem.beams), 1)
    lateness = sum(beam.delays.max() for beam in problem.beams) / beams * problem.conditions.sound_speed
    if coarse:
        transmits = len({(beam.recording, beam.transmit) for beam in problem.beams}) or 1
        split = _SPLIT ** round(np.log(beams / transmits) / np.log(_SPLIT) + 0.1)
        beams, rows = transmits * split, rows // beams * transmits * split
        step = float(np.ptp(problem.probe._face.bounds, axis=0).max()) / 4
        beams, rows = (round(2 ** (round(2 * np.log2(count)) / 2)) for count in (beams, rows))
        lateness = step * (2 ** round(np.log2(1 + lateness / step)) - 1)
    return Firing(len(problem.probe), len(problem.receivers), beams, rows, lateness)


def _rf_samples(problem: Problem) -> int:
    return sum(len(r.transmits) * r.time_samples * len(r.transmits.receivers) for r in problem.recordings)


def _pairs_fit(problem: Problem, time_axis: TimeAxis) -> bool:
    return len(problem.probe) ** 2 / 2 * time_axis.period <= max(
        _MAX_PAIRS / np.dtype(problem.dtype).itemsize, _rf_samples(problem)
    )


def _finishing(name: str, problem: Problem, time_axis: TimeAxis) -> tuple[float, float]:
    """The seconds from traces to RF, and the bytes that both take."""
    count, width = len(problem.probe), np.dtype(finishing_precision(problem.conditions)).itemsize
    top = time_axis.frequencies[time_axis.bins - 1]
    decay = float(abs(decay_rates(problem.conditions.medium, top))) * time_axis.length / time_axis.rate / 4
    terms = 1 if decay == 0 else 1 - np.log10(problem.conditions.error) * (0.7 + np.log1p(decay) / 2)
    cycles = sum(
        cost.fft_cycles(len(r.transmits) * len(r.transmits.receivers), time_axis.output_period)
        for r in problem.recordings
    )
    cycles += 5 * _rf_samples(problem) + 5e6
    if name == "tiled-pairs":
        traces = count * (count + 4) / 2
        held = traces * (time_axis.length + 1000 + 2 * time_axis.bins)
        for r in problem.recordings:
            if r.transmits._active.sum(1).max() > 1:
                cycles += cost.synthesis_cycles(
                    len(r.transmits), count, len(r.transmits.receivers), time_axis.bins
                )
                held = max(held, traces * 4 * time_axis.bins + 2 * SPECTRA_AT_ONCE)
    else:
        traces = len(problem.beams) * len(problem.receivers)
        held = (
            traces * (time_axis.period + 1000)
            if name == "tiled-beams"
            else 3 * min(traces * time_axis.period, 2 * TRACE_SAMPLES)
        )
    cycles += terms * cost.fft_cycles(traces, time_axis.period) + 4 * held
    return cycles * (1 + width / 4) / 2 / CYCLES_PER_SECOND, width * (
        held + _rf_samples(problem) + 4 * count * time_axis.period
    )


class _Slab(NamedTuple):
    low: Any
    high: Any
    scatterers: float

    def places(self, sketch: Sketch) -> list[Place]:
        """Along y, at each of the spots in x."""
        lines = [[(spot, y, 0.5) for y in (0, 1)] for spot in _SPOTS]
        return [
            sketch.place(*map(tuple, self.low + np.array(line) * (self.high - self.low))) for line in lines
        ]


def _slabs(workload: Workload, wavelength: float) -> Iterator[_Slab]:
    """Ranges of depth within which one size of tile serves."""
    low, high = np.array(workload.bounds)
    offset = 12 * wavelength - min(low[2], 0)
    count = int(np.clip(np.ceil(np.log((high[2] + offset) / (low[2] + offset)) / np.log(1.7)), 1, 5))
    inner = np.geomspace(low[2] + offset, high[2] + offset, count + 1)[1:-1] - offset
    for top, bottom in pairwise([low[2], *inner, high[2]]):
        share = (bottom - top) / (high[2] - low[2]) if count > 1 else 1
        yield _Slab(np.r_[low[:2], top], np.r_[high[:2], bottom], share * workload.scatterers)


def _direct_layers(
    sketch: Sketch, workload: Workload, firing: Firing, batches: int, per_metre: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    depths, layers = [workload.bounds[0][2]], []
    for slab in _slabs(workload, sketch.wavelength):
        each = [
            batches * firing.elements * cost.sir_cycles(place) + cost.direct_cycles(firing, place, per_metre)
            for place in slab.places(sketch)
        ]
        depths += np.linspace(slab.low[2], slab.high[2], 65)[1:].tolist()
        layers += [slab.scatterers * float(np.mean(each)) / 64] * 64
    return tuple(depths), tuple(layers)


@lru_cache(maxsize=64)
def _tiles(
    aperture: Aperture, band: Band, workload: Workload, firing: Firing | None
) -> tuple[Tiling, tuple[float, ...], float, float]:
    """The cheapest tiling, the cycles of each layer and of the set-up, and the sum of the skeletons' sizes.

    No firing means all pairs.
    """
    sketch, per_metre = sketch_of(aperture, band), 0.9 * band.per_metre(SPLINE_SHARE / 3.5)
    if aperture.mirrored:
        workload = replace(workload, bounds=mirrored_bounds(workload.bounds))
    (left, *_), (right, *_) = workload.bounds
    found = 0.6 if left == -right and aperture.mirror_images is not None else 1  # the others are reflected
    grids: list[tuple[int, int]] = []
    layers: list[float] = []
    depths, setup, ranks = [workload.bounds[0][2]], 0.0, 0.0
    for slab in _slabs(workload, band.wavelength):

        def weighed(grid: tuple[int, ...], slab: _Slab = slab) -> float:
            each, once, _ = _slab_cycles(sketch, slab, grid, firing, per_metre)
            return each + found * once * workload.bands / workload.samples

        nx, ny, nz = grid = _cheapest_grid(slab, band.wavelength, cache(weighed))
        each, once, held = _slab_cycles(sketch, slab, grid, firing, per_metre)
        depths += np.linspace(slab.low[2], slab.high[2], nz + 1)[1:].tolist()
        grids, layers, setup = (
            grids + [(nx, ny)] * nz,
            layers + [each / nz] * nz,
            setup + found * once * workload.bands,
        )
        ranks += held
    return (
        Tiling(workload.bounds, tuple(depths), tuple(grids), band, aperture.mirrored, workload.samples > 1),
        tuple(layers),
        setup,
        ranks,
    )


def _cheapest_grid(
    slab: _Slab, wavelength: float, cycles: Callable[[tuple[int, ...]], float]
) -> tuple[int, ...]:
    """Walk downhill, one axis at a time, over tiles whose sides are powers of √2 wavelengths."""
    extents = slab.high - slab.low

    def grid(steps: Any) -> tuple[int, ...]:
        return tuple(
            np.clip(np.round(extents / wavelength / np.sqrt(2) ** steps), 1, _MAX_LAYERS).astype(int).tolist()
        )

    volume = np.maximum(extents / wavelength, 8).prod()
    steps = np.full(3, max(5, round(2 / 3 * np.log2(300 * volume / max(slab.scatterers, 1)))))
    steps = np.minimum(steps, np.floor(2 * np.log2(np.maximum(extents / wavelength, 1))))
    moved = True
    while moved:
        moved = False
        for move in (*np.eye(3), *-np.eye(3)):
            while cycles(grid(trial := _next_grid(grid, steps, move))) < 0.99 * cycles(grid(steps)):
                steps, moved = trial, True
    return grid(steps)


def _next_grid(grid: Callable[[Any], tuple[int, ...]], steps: Any, move: Any) -> Any:
    """Few tiles along an axis may take two steps to change."""
    return steps + move if grid(steps + move) != grid(steps) else steps + 2 * move


def _slab_cycles(
    sketch: Sketch, slab: _Slab, grid: tuple[int, ...], firing: Firing | None, per_metre: float
) -> tuple[float, float, float]:
    """For each sample, and for the set-up; then the sum of the skeletons' sizes."""
    size, tiles = (slab.high - slab.low) / grid, float(np.prod(grid))
    filled, each, once, ranks = tiles * -np.expm1(-max(slab.scatterers, 1e-9) / tiles), 0.0, 0.0, 0.0
    for spot, place in zip(_SPOTS, slab.places(sketch), strict=True):
        low = slab.low + np.array([spot, spot, 0.5]) * (slab.high - slab.low - size)
        rank, window = sketch.tile(tuple(low), tuple(low + size))
        window, depth = window * per_metre + TAPS, size[2] * per_metre
        expanding = (
            cost.beam_cycles(firing, place, rank, window, per_metre)
            if firing
            else cost.pair_cycles(sketch.elements, rank, window)
        )
        summing = cost.product_cycles(place, slab.scatterers / filled, rank, window, depth, per_metre)
        each += filled * (summing + expanding)
        once += filled * cost.skeleton_cycles(sketch.elements, place, rank)
        ranks += filled * rank
    return each / len(_SPOTS), once / len(_SPOTS), ranks / len(_SPOTS)
