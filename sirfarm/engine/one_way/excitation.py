"""A field's excitation: its band, the rate that it needs, and its coefficients in a basis."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sirfarm.engine.accuracy import Band
from sirfarm.engine.one_way.bases import FINEST, Basis
from sirfarm.model.checks import Array

# A field is often what is left when the parts of the face cancel, and the splines' errors do not cancel.
SPLINE_SHARE = 0.05
_RINGING = 64  # time samples, kept at each end, of what band-limited interpolation spreads
_MAX_UPSAMPLING = 8
_MINUS_6_DB = 10 ** (-6 / 20)


@dataclass(frozen=True)
class Excitation:
    """Values at the times (first + n) / rate."""

    values: Array
    rate: float
    first: int = 0

    @property
    def center(self) -> float:
        """The centre frequency in Hz: midway between the outermost −6 dB points, as for a pulse."""
        frequencies, shares = self._spectrum()
        heights = np.sqrt(shares / shares.max())
        low, high = np.flatnonzero(heights >= _MINUS_6_DB)[[0, -1]]
        pairs = [max(low - 1, 0), low], [min(high + 1, len(heights) - 1), high]
        return self.rate * float(np.mean([np.interp(_MINUS_6_DB, heights[p], frequencies[p]) for p in pairs]))

    def band(self, sound_speed: float, tolerance: float) -> Band:
        frequencies, shares = self._spectrum()
        tail = np.sqrt(np.cumsum(shares[::-1])[::-1])
        edges = (tail > Band(tolerance, ()).levels[:, None]).sum(1).clip(1, len(tail) - 1)
        return Band(tolerance, tuple((2 * np.pi * self.rate / sound_speed * frequencies[edges]).tolist()))

    def error(self, basis: Basis, upsampling: int = 1) -> float:
        """The relative two-norm error of one delay in this basis."""
        frequencies, shares = self._spectrum()
        grid = np.linspace(0, 0.5, 257)
        return float(np.sqrt(shares @ np.interp(frequencies, grid, basis.error(grid / upsampling)) ** 2))

    def upsampling(self, tolerance: float) -> int:
        """The least factor on the rate at which the finest basis keeps its share of the tolerance."""
        enough = (n for n in range(1, _MAX_UPSAMPLING) if self.error(FINEST, n) <= SPLINE_SHARE * tolerance)
        return next(enough, _MAX_UPSAMPLING)

    def resampled(self, factor: int, *, derivative: bool = False) -> "Excitation":
        """The band-limited signal through the samples, or its derivative, at `factor` times the rate."""
        if factor == 1 and not derivative:
            return self
        kept = len(self.values) + 2 * _RINGING
        size = 4 * kept + 1  # odd, so that no term lies on the Nyquist frequency
        spectrum = fft.rfft(np.pad(self.values, _RINGING), size)
        if derivative:
            spectrum = spectrum * 2j * np.pi * fft.rfftfreq(size, 1 / self.rate)
        values = factor * fft.irfft(spectrum, factor * size)[: factor * kept]
        return Excitation(values, factor * self.rate, factor * (self.first - _RINGING))

    def coefficients(self, basis: Basis, level: float) -> "Excitation":
        """In a basis, less the ends that hold under `level` of the two-norm."""
        values = basis.coefficients(self.values)
        energy = (values / (abs(values).max() or 1)) ** 2
        early, late = ((np.cumsum(e) < level**2 * energy.sum()).sum() for e in (energy, energy[::-1]))
        return Excitation(
            values[early : len(values) - late], self.rate, self.first - basis.reach + int(early)
        )

    def _spectrum(self) -> tuple[Array, Array]:
        """Frequencies in cycles per sample, and the share of the energy at each."""
        size = fft.next_fast_len(max(4 * len(self.values), 1024), real=True)
        peak = abs(self.values).max()
        power = abs(fft.rfft(self.values / peak if peak else np.ones(1), size)) ** 2
        return fft.rfftfreq(size), power / power.sum()
