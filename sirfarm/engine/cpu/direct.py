"""The direct route: for each scatterer and beam, the field there, convolved with each receiver's SIR."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sirfarm.engine.cpu.firings import Firings
from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import aligned_zeros, odd_lines
from sirfarm.engine.cpu.sirs import GROUP, Quadrature, Scene, clear, element_sirs
from sirfarm.engine.cpu.vectors import LANES, REGISTERS, filtered, fma, item, like, load, store
from sirfarm.engine.pulse_echo.beams import Beam
from sirfarm.engine.pulse_echo.time_axis import TimeAxis
from sirfarm.engine.spline import EMPHASIS, TAPS
from sirfarm.model.checks import Array

_SHARED = 2 * GROUP  # scatterers that share their rules
_BATCH = 1024  # scatterers summed in the working precision before their sum is added in float64
_BLOCK = REGISTERS // 8 * LANES  # time samples that stay in registers, for each of four receivers


class _Responses(NamedTuple):
    """A group's basis SIRs. `rows`, `first` and `length` are (slot, lane)."""

    sirs: Array
    rows: Array
    first: Array
    length: Array


def beam_traces(
    quadrature: Quadrature,
    beams: Sequence[Beam],
    receivers: Array,
    positions: Array,
    amplitudes: Array,
    time_axis: TimeAxis,
) -> Array:
    """Traces (beam, receiver, time), for positions that are sorted in space."""
    dtype = quadrature.dtype
    firings, taps = _firings(tuple(beams), time_axis.rate, dtype)
    elements, delays = np.union1d(firings.elements, receivers), firings.delays.astype(np.int64)
    firings = firings._replace(elements=np.searchsorted(elements, firings.elements))
    listening = np.searchsorted(elements, np.pad(receivers, (0, -len(receivers) % 4), mode="edge"))

    # Rows of SIRs end in enough zeros that reading past a short one is harmless.
    stride = odd_lines(quadrature.aperture.diameter * time_axis.per_metre + 2 * TAPS + GROUP + 2)
    rows = np.arange(len(elements))[:, None] * stride + np.arange(GROUP) * odd_lines(len(elements) * stride)
    sirs = aligned_zeros(rows.max() + stride, dtype)
    responses = _Responses(sirs, *(rows.astype(np.int32) for _ in range(3)))
    length = time_axis.length + int(delays.max())
    fields = aligned_zeros((2, odd_lines(length + 3 * stride + 2 * _BLOCK)), dtype)

    part = aligned_zeros((len(beams), len(listening), odd_lines(length + stride + _BLOCK)), dtype)
    total = part if len(positions) <= _BATCH else np.zeros(part.shape)
    for first in range(0, len(positions), _BATCH):
        batch = slice(first, first + _BATCH)
        scene = quadrature.scene(
            positions[batch], np.ones(len(positions[batch])), _SHARED, elements, time_axis.per_metre
        )
        strengths = amplitudes[batch].astype(dtype)
        _add_echoes(
            scene,
            strengths,
            firings,
            delays,
            taps,
            listening,
            responses,
            stride,
            fields,
            time_axis.first,
            part,
        )
        if total is not part:
            total += part
            part.fill(0)
    return total[:, : len(receivers), :length]


@lru_cache(maxsize=4)
def _firings(beams: tuple[Beam, ...], rate: float, dtype: type) -> tuple[Firings, Array]:
    """With their taps. The frames of a sample share both."""
    firings = Firings.of(beams, rate)
    return firings, firings.taps(dtype)


@kernel
def _add_echoes(
    scene: Scene,
    amplitudes: Array,
    firings: Firings,
    delays: Array,
    taps: Array,
    receivers: Array,
    responses: _Responses,
    stride: int,
    fields: Array,
    origin: int,
    out: Array,
) -> None:
    sirs, rows, first, length = responses
    for group in range(0, len(amplitudes), GROUP):
        for slot in range(len(scene.elements)):
            element_sirs(scene, group, slot, 0.0, sirs, rows, first, length, slot * GROUP)
        for beam in range(len(out)):
            for lane in range(min(GROUP, len(amplitudes) - group)):
                start, span = _field(firings, beam, delays, taps, responses, lane, fields[0])
                _emphasize(fields[0], span, amplitudes[group + lane], fields[1], stride)
                _receive(fields[1], stride, span, responses, lane, receivers, out[beam], start - origin)
        for n in range(rows.size):
            clear(sirs, item(rows, n), item(length, n))


@stage
def _field(
    firings: Firings, beam: int, delays: Array, taps: Array, responses: _Responses, lane: int, field: Array
) -> tuple[int, int]:
    """Sum the delayed SIRs of a beam's elements into field[1:]. Returns its first sample and its length."""
    sirs, rows, first, length = responses
    start, end = 1 << 60, -(1 << 60)
    for i in range(firings.bounds[beam], firings.bounds[beam + 1]):
        n = item(firings.elements, i) * GROUP + lane
        begin = item(first, n) + item(delays, i)
        start, end = min(start, begin), max(end, begin + item(length, n) + TAPS)
    clear(field, 0, end - start + 2 * GROUP)
    for i in range(firings.bounds[beam], firings.bounds[beam + 1]):
        n = item(firings.elements, i) * GROUP + lane
        row, place = item(rows, n), 1 + item(first, n) + item(delays, i) - start
        before = like(sirs, 0, LANES)
        for j in range(0, item(length, n) + TAPS - 1, LANES):
            now = load(sirs, row + j, LANES)
            store(field, place + j, filtered(before, now, taps, i * TAPS, load(field, place + j, LANES)))
            before = now
    return start, end - start


@stage
def _emphasize(field: Array, span: int, amplitude: float, out: Array, margin: int) -> None:
    """Scale and emphasise the field into `out`, between margins of zeros."""
    for n in range(0, span, LANES):
        store(out, margin + n, fma(load(field, n, LANES), -EMPHASIS, load(field, n + 1, LANES)) * amplitude)
    clear(out, margin + span, margin + _BLOCK)


@stage
def _receive(
    field: Array,
    margin: int,
    span: int,
    responses: _Responses,
    lane: int,
    receivers: Array,
    out: Array,
    start: int,
) -> None:
    """Convolve the field with four receivers' SIRs at a time, and add the echoes to `out`."""
    sirs, rows, first, length = responses
    samples = out.shape[1]
    for r in range(0, len(receivers), 4):
        a, b = item(receivers, r) * GROUP + lane, item(receivers, r + 1) * GROUP + lane
        c, d = item(receivers, r + 2) * GROUP + lane, item(receivers, r + 3) * GROUP + lane
        count = max(item(length, a), item(length, b), item(length, c), item(length, d))
        row_a, row_b, row_c, row_d = item(rows, a), item(rows, b), item(rows, c), item(rows, d)
        to = r * samples + start
        to_a, to_b = to + item(first, a), to + samples + item(first, b)
        to_c, to_d = to + 2 * samples + item(first, c), to + 3 * samples + item(first, d)
        for n in range(0, span + count - 1, _BLOCK):
            sum_a = sum_b = sum_c = sum_d = like(out, 0, _BLOCK)
            for j in range(max(0, n - span + 1), min(count, n + _BLOCK)):
                window = load(field, margin + n - j, _BLOCK)
                sum_a, sum_b = (
                    fma(window, item(sirs, row_a + j), sum_a),
                    fma(window, item(sirs, row_b + j), sum_b),
                )
                sum_c, sum_d = (
                    fma(window, item(sirs, row_c + j), sum_c),
                    fma(window, item(sirs, row_d + j), sum_d),
                )
            store(out, to_a + n, load(out, to_a + n, _BLOCK) + sum_a)
            store(out, to_b + n, load(out, to_b + n, _BLOCK) + sum_b)
            store(out, to_c + n, load(out, to_c + n, _BLOCK) + sum_c)
            store(out, to_d + n, load(out, to_d + n, _BLOCK) + sum_d)
