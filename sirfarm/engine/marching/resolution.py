"""How finely the marched route resolves its model. Lengths are in wavelengths."""

from dataclasses import dataclass

MIN_TOLERANCE = 1e-2  # the accuracy of the defaults below, against the same model refined


@dataclass(frozen=True)
class Resolution:
    step: float = 0.9  # away from the array
    column: float = 0.45  # along the array, of the shortest wavelength
    sampling: float = 0.2  # of the tissue
    border: float = 12.0  # that absorbs, on each side
    margin: float = 1.0  # of tissue beside the array and the scatterers, in Fresnel radii
    coda: float = 3.0  # of path, by which scattered waves may follow the straight ray
    tile: float = 10.0
    basis_error: float = 2.5e-3  # of an element's response in a tile
    sir_error: float = 4e-3  # the tolerance of the elements' responses in the background
    band_error: float = 2.5e-3  # the share of the pulse's two-norm that is cut

    def refined(self, factor: float) -> "Resolution":
        """For studies of convergence."""
        return Resolution(
            *(size / factor for size in (self.step, self.column, self.sampling)),
            *(size * factor for size in (self.border, self.margin, self.coda)),
            self.tile,
            *(error / factor**2 for error in (self.basis_error, self.sir_error, self.band_error)),
        )
