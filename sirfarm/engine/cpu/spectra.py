"""Short Fourier transforms of basis SIRs, which touch only the few samples that a SIR covers."""

from typing import Any, NamedTuple

import numpy as np

from sirfarm.engine.cpu.jit import kernel, stage
from sirfarm.engine.cpu.memory import aligned, aligned_zeros, odd_lines
from sirfarm.engine.cpu.sirs import GROUP, Scene, clear, element_sirs
from sirfarm.engine.cpu.vectors import LANES, fma, interleave, item, like, load, reverse, store
from sirfarm.engine.spline import TAPS
from sirfarm.model.checks import Array


class Transform(NamedTuple):
    """Tables and room for the spectra of one group's SIRs. A chunk is a vector of frequencies.

    A SIR is folded about its middle into even and odd parts, which halves the products; the delay of
    that middle is then one complex factor.
    """

    waves: Array  # (chunk, time, 2, lane): cosines and sines, half a sample late
    phases: Array  # (sign, time, chunk, 2, lane): a delay, times 1 or i
    sirs: Array
    rows: Array
    first: Array
    length: Array
    folded: Array  # (even or odd, lane, time)

    @classmethod
    def of(cls, frequencies: Array, gains: Array, window: int, dtype: Any) -> "Transform":
        """At `frequencies`, in cycles per sample, for SIRs that end within `window` samples."""

        def table(values: Array) -> Array:
            parts = np.stack([values.real, values.imag], -2)
            return parts.reshape(*parts.shape[:-1], -1, LANES).swapaxes(-2, -3)

        half = window // 2 + 2
        waves = np.exp(-2j * np.pi * (np.arange(half)[:, None] + 0.5) * frequencies)
        phases = np.exp(-2j * np.pi * (np.arange(window + half)[:, None] - 0.5) * frequencies) * gains
        stride = odd_lines(window + GROUP + TAPS)
        rows = (GROUP + stride * np.arange(GROUP)).astype(np.int32)
        return cls(
            *(
                aligned(table(waves).swapaxes(0, 1), dtype),
                aligned(table(np.stack([phases, 1j * phases])), dtype),
            ),
            *(aligned_zeros(GROUP + GROUP * stride, dtype), rows, rows.copy(), rows.copy()),
            aligned_zeros((2, GROUP, odd_lines(half + TAPS)), dtype),
        )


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
    waves, phases, sirs, rows, first, length, folded = transform
    element_sirs(scene, group, slot, origin, sirs, rows, first, length, 0)
    half = 0
    for lane in range(GROUP):
        half = max(half, (item(length, lane) + 1) // 2)
    width, odd = folded.shape[2], GROUP * folded.shape[2]
    for lane in range(GROUP):
        middle = item(rows, lane) + half
        for j in range(0, half, TAPS):
            late, early = load(sirs, middle + j, TAPS), reverse(load(sirs, middle - TAPS - j, TAPS))
            store(folded, lane * width + j, late + early)
            store(folded, odd + lane * width + j, late - early)
        clear(sirs, item(rows, lane), 2 * half)
        delay = min(max(item(first, lane) + half, 0), phases.shape[1] - 1)
        first[lane] = (item(negative, group + lane) * phases.shape[1] + delay) * len(waves) * 2 * LANES

    plane = out.size // len(out)
    for chunk in range(len(waves)):
        for lane in range(0, GROUP, 4):
            re_a = im_a = re_b = im_b = re_c = im_c = re_d = im_d = like(out, 0, LANES)
            a, wave = lane * width, chunk * waves.shape[1] * 2 * LANES
            b, c, d = a + width, a + 2 * width, a + 3 * width
            for j in range(half):
                cosine, sine = (
                    load(waves, wave + 2 * LANES * j, LANES),
                    load(waves, wave + 2 * LANES * j + LANES, LANES),
                )
                re_a, im_a = (
                    fma(cosine, item(folded, a + j), re_a),
                    fma(sine, item(folded, odd + a + j), im_a),
                )
                re_b, im_b = (
                    fma(cosine, item(folded, b + j), re_b),
                    fma(sine, item(folded, odd + b + j), im_b),
                )
                re_c, im_c = (
                    fma(cosine, item(folded, c + j), re_c),
                    fma(sine, item(folded, odd + c + j), im_c),
                )
                re_d, im_d = (
                    fma(cosine, item(folded, d + j), re_d),
                    fma(sine, item(folded, odd + d + j), im_d),
                )
            phase, to = 2 * LANES * chunk, 3 * chunk * plane + at + lane * step
            _store_planes(re_a, im_a, phases, item(first, lane) + phase, out, to, plane)
            _store_planes(re_b, im_b, phases, item(first, lane + 1) + phase, out, to + step, plane)
            _store_planes(re_c, im_c, phases, item(first, lane + 2) + phase, out, to + 2 * step, plane)
            _store_planes(re_d, im_d, phases, item(first, lane + 3) + phase, out, to + 3 * step, plane)


@stage
def _store_planes(re: Any, im: Any, phases: Array, at: int, out: Array, to: int, plane: int) -> None:
    cosine, sine = load(phases, at, LANES), load(phases, at + LANES, LANES)
    re, im = fma(re, cosine, im * sine * -1), fma(re, sine, im * cosine)
    store(out, to, re)
    store(out, to + plane, im)
    store(out, to + 2 * plane, re + im)


@kernel
def chunked_spectra(
    scene: Scene, negative: Array, origins: Array, transform: Transform, planes: Array, out: Array
) -> None:
    """The same for all slots, as `out` (chunk, slot, scatterer, 16): eight complex numbers in each row."""
    slots, count, plane = out.shape[1], out.shape[2], GROUP * LANES
    for slot in range(slots):
        for group in range(0, count, GROUP):
            element_spectra(scene, group, slot, origins[slot], negative, transform, planes, 0, LANES)
            for chunk in range(len(out)):
                first = 3 * (8 * chunk // LANES) * plane + 8 * chunk % LANES
                for s in range(min(GROUP, count - group)):
                    at = first + s * LANES
                    both = interleave(load(planes, at, 8), load(planes, at + plane, 8))
                    store(out, ((chunk * slots + slot) * count + group + s) * 16, both)
