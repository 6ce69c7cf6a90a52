"""How finely the marched route resolves its model. Lengths are in wavelengths."""

from dataclasses import dataclass, replace

_FINEST, _COARSEST = 1e-2, 5e-2  # tolerances. The defaults below are for the first


@dataclass(frozen=True)
class Resolution:
    step: float = 0.95  # away from the array, in smooth tissue
    column: float = 0.45  # along the array, of the shortest wavelength
    sampling: float = 0.16  # of the tissue
    border: float = 20.0  # that absorbs, on each side
    margin: float = 0.4  # of tissue beside the array and the scatterers, in Fresnel radii
    coda: float = 3.0  # of path, by which scattered waves may follow the straight ray
    basis_error: float = 3e-3  # of an element's response in a tile
    sir_error: float = 4e-3  # the tolerance of the elements' responses in the background
    band_error: float = 4e-3  # the share of the pulse's two-norm that is cut
    curvature: float = 6e-4  # of the refractive index's square, which two reference media may leave out
    sharp: float = 0.02  # the contrast in refractive index from which a boundary gets a finer grid
    tile: float = 10.0

    @classmethod
    def of(cls, tolerance: float) -> "Resolution":
        own, slack = cls(), min(max(tolerance, _FINEST), _COARSEST) / _FINEST
        return replace(
            own,
            sampling=own.sampling * slack**0.4,
            coda=own.coda / slack**0.4,
            basis_error=own.basis_error * slack**1.15,
            sir_error=own.sir_error * slack**0.5,
            band_error=own.band_error * slack,
            sharp=own.sharp * slack,
        )

    def refined(self, factor: float) -> "Resolution":
        """For studies of convergence."""
        finer = {name: getattr(self, name) / factor for name in ("step", "column", "sampling")}
        wider = {name: getattr(self, name) * factor for name in ("border", "margin", "coda")}
        errors = {
            name: getattr(self, name) / factor**2
            for name in ("basis_error", "sir_error", "band_error", "curvature")
        }
        return replace(self, **finer, **wider, **errors)
