"""Short Fourier transforms of basis SIRs: a few terms about the SIR's middle, and then one delay."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.jit import stage
from sirfarm.engine.cpu.memory import aligned, aligned_zeros
from sirfarm.engine.cpu.moments import MAX_MOMENTS, Accuracy, Series, sir_terms, term_spectra
from sirfarm.engine.cpu.sirs import GROUP, Scene
from sirfarm.engine.cpu.vectors import LANES, fma, item, like, load, maximum, minimum, store
from sirfarm.engine.spline import EMPHASIS, TAPS
from sirfarm.model.checks import Array

PHASE = 4 * LANES  # numbers per time sample in a table of phases


class Transform(NamedTuple):
    """Tables and room for the spectra of one group's SIRs. A chunk is a vector of frequencies."""

    waves: Array  # (chunk, term, lane)
    phases: Array  # (chunk, time, sign, 2, lane): a delay, times 1 or i
    series: Series
    terms: Array
    delays: Array

    @classmethod
    def of(
        cls, frequencies: Array, gains: Array, window: int, dtype: Any, accuracy: Accuracy | None = None
    ) -> "Transform":
        """At `frequencies`, in cycles per sample, for SIRs that end within `window` samples.

        Default `accuracy`: 1e-4 over all the frequencies.
        """
        accuracy = accuracy or Accuracy(tuple(frequencies.tolist()), (1.0,) * len(frequencies), 1e-4)
        return cls(
            aligned(wave_table(accuracy, frequencies, window), dtype),
            aligned(phase_table(frequencies, gains, window + window // 2 + 2), dtype),
            Series.of(accuracy, window, dtype),
            aligned_zeros(GROUP * max(MAX_MOMENTS, window + TAPS), dtype),
            np.zeros(GROUP, np.int32),
        )


class Grids(NamedTuple):
    """Ever finer grids of frequencies, with their tables end to end.

    The frequencies are (k + ½) / period, of which none is a special case.
    """

    sizes: Array  # (grid, 4): the frequencies, and where they begin in each table
    phases: Array
    gains: Array  # (real or imaginary, plane, frequency): the complex product, emphasised and centred
    inverse: Array  # (chunk of time, frequency below ¼, cosine or sine, lane), about the middle of the period
    tail: float  # time samples after a spline's peak within which its share of an echo ends

    @staticmethod
    @lru_cache(maxsize=4)
    def of(window: int, dtype: Any) -> "Grids":
        """For the products of SIRs of up to `window` time samples."""
        counts, phases, gains, inverses = [], [], [], []
        for frequencies in _grids(window):
            bins, turn = len(frequencies), 2j * np.pi * frequencies
            shaping = (1 - EMPHASIS * np.exp(-turn)) * np.exp(turn * bins) / bins
            gain = np.array([[1 - 1j], [-1 - 1j], [1j]]) * shaping
            inverse = np.exp(turn[: bins // 2, None] * np.arange(bins).reshape(-1, 1, LANES))
            inverse[0, :, 0] /= 2  # the middle is added from both sides
            counts.append(bins)
            phases.append(phase_table(frequencies, 1.0, 2 * bins).astype(dtype))
            gains.append(np.stack([gain.real, gain.imag]))
            inverses.append(np.stack([inverse.real, inverse.imag], 2).astype(dtype))
        sizes = np.c_[counts, _firsts(phases), _firsts(gains), _firsts(inverses)]
        tail = 2.5 if dtype is np.float32 else 3.5
        return Grids(sizes, _joined(phases, dtype), _joined(gains, dtype), _joined(inverses, dtype), tail)


class Waves(NamedTuple):
    """The spectra of the terms of SIRs, on each of the `Grids`."""

    sizes: Array  # (grid, 2): where they begin, and the terms per chunk
    values: Array

    @staticmethod
    @lru_cache(maxsize=16)
    def of(accuracy: Accuracy, window: int, dtype: Any) -> "Waves":
        tables = [wave_table(accuracy, frequencies, len(frequencies)) for frequencies in _grids(window)]
        return Waves(np.c_[_firsts(tables), [table.shape[1] for table in tables]], _joined(tables, dtype))


def _grids(window: int) -> Iterator[Array]:
    bins = 0
    while bins < window:
        bins += max(1, bins // (5 * LANES)) * LANES
        yield (np.arange(bins) + 0.5) / (2 * bins)


def _firsts(tables: list[Array]) -> Array:
    return np.cumsum([0, *(table.size for table in tables[:-1])])


def _joined(tables: list[Array], dtype: Any) -> Array:
    return aligned(np.concatenate([table.ravel() for table in tables]), dtype)


def wave_table(accuracy: Accuracy, frequencies: Array, window: int) -> Array:
    spectra = term_spectra(accuracy, frequencies, window)
    return spectra.reshape(len(spectra), -1, LANES).swapaxes(0, 1)


def phase_table(frequencies: Array, gains: Array | float, times: int) -> Array:
    """Time n stands for a SIR's middle at n − ½."""
    phases = np.exp(-2j * np.pi * (np.arange(times)[:, None] - 0.5) * frequencies) * gains
    parts = np.stack([phases.real, phases.imag, -phases.imag, phases.real], 1)
    return parts.reshape(times, 2, 2, -1, LANES).transpose(3, 0, 1, 2, 4)


@stage
def element_spectra(
    scene: Scene,
    group: int,
    slot: int,
    origin: float,
    negative: Array,
    transform: Transform,
    out: Array,
    at: int,
    step: int,
) -> None:
    """Store the spectra of one element's SIRs, times i where a scatterer is `negative`.

    `out` is (3 · chunk, …): the real part, the imaginary part and their sum. Within each of those planes,
    the group's scatterer s goes to at + s · step.
    """
    waves, phases, series, terms, delays = transform
    row, count, middle, _, _ = sir_terms(scene, group, group // scene.shared, slot, origin, series, terms, 0)
    store(delays, 0, minimum(maximum(middle, 0), phases.shape[1] - 1))
    for lane in range(GROUP):
        delays[lane] = delays[lane] * PHASE + item(negative, group + lane) * (PHASE // 2)
    plane = out.size // len(out)
    for chunk in range(len(waves)):
        wave, phase = (chunk * waves.shape[1] + row) * LANES, chunk * phases.shape[1] * PHASE
        chunk_spectra(
            (terms, 0, count),
            (waves, wave),
            (phases, phase),
            (delays, 0),
            out,
            at + 3 * chunk * plane,
            step,
            plane,
        )


@stage
def chunk_spectra(
    series: tuple[Array, int, int],
    table: tuple[Array, int],
    factors: tuple[Array, int],
    shifts: tuple[Array, int],
    out: Array,
    to: int,
    step: int,
    plane: int,
) -> None:
    """One chunk of a group's spectra, from its terms, waves, phases and each lane's place among the phases.

    Each of those is an array and where to begin in it. The terms also have their count.
    """
    (terms, first, count), (waves, wave), (phases, phase), (delays, delay) = series, table, factors, shifts
    for lane in range(0, GROUP, 4):
        re_a = im_a = re_b = im_b = re_c = im_c = re_d = im_d = like(out, 0, LANES)
        for j in range(0, count, 2):
            cosine, sine = load(waves, wave + j * LANES, LANES), load(waves, wave + j * LANES + LANES, LANES)
            even, odd = first + j * GROUP + lane, first + j * GROUP + lane + GROUP
            re_a, im_a = fma(cosine, item(terms, even), re_a), fma(sine, item(terms, odd), im_a)
            re_b, im_b = fma(cosine, item(terms, even + 1), re_b), fma(sine, item(terms, odd + 1), im_b)
            re_c, im_c = fma(cosine, item(terms, even + 2), re_c), fma(sine, item(terms, odd + 2), im_c)
            re_d, im_d = fma(cosine, item(terms, even + 3), re_d), fma(sine, item(terms, odd + 3), im_d)
        n, at = delay + lane, to + lane * step
        _store_planes(re_a, im_a, phases, phase + item(delays, n), out, at, plane)
        _store_planes(re_b, im_b, phases, phase + item(delays, n + 1), out, at + step, plane)
        _store_planes(re_c, im_c, phases, phase + item(delays, n + 2), out, at + 2 * step, plane)
        _store_planes(re_d, im_d, phases, phase + item(delays, n + 3), out, at + 3 * step, plane)


@stage
def _store_planes(re: Any, im: Any, phases: Array, at: int, out: Array, to: int, plane: int) -> None:
    cosine, sine = load(phases, at, LANES), load(phases, at + LANES, LANES)
    re, im = fma(re, cosine, -(im * sine)), fma(re, sine, im * cosine)
    store(out, to, re)
    store(out, to + plane, im)
    store(out, to + 2 * plane, re + im)
