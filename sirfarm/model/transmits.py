"""Transmit sequences: when each element fires, and how hard."""

from __future__ import annotations

import copy
import warnings

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.model.checks import (
    IN_METRES,
    LONG_DISTANCE,
    Array,
    check_delay_spread,
    frozen,
    positive,
    real_array,
)
from sirfarm.model.hadamard import hadamard_matrix, hadamard_order
from sirfarm.model.probe import Probe
from sirfarm.model.steering import (
    Steering,
    direction,
    element_numbers,
    focal_points,
    per_transmit,
    receiver_numbers,
    weighted,
)


class Transmits:
    """A transmit sequence: a delay and a weight per transmit and element.

    The class methods build the usual sequences. In those, each transmit's first element fires at t = 0.
    `len(transmits)` is the number of transmits. The arguments are kept as read-only arrays of the same names.

    Args:
        delays: In seconds, of shape (transmit, element) or (element,). NaN turns an element off.
        apodization: Weights that broadcast to the shape of `delays`. Default: all 1.
        receivers: Elements that receive, counted from 0, in the order of the RF's last axis. Of shape
            (receiver,), or (transmit, receiver) for a moving aperture. Default: all.

    Example:
        >>> sirfarm.Transmits(np.zeros((2, 64)), np.hanning(64))
        <Transmits: 2 of 64 elements>
    """

    def __init__(
        self, delays: ArrayLike, apodization: ArrayLike | None = None, *, receivers: ArrayLike | None = None
    ) -> None:
        self.delays = frozen(np.atleast_2d(real_array("delays", delays, allow_nan=True)))
        if self.delays.ndim != 2 or not self.delays.size:
            raise InputError(f"delays has shape {self.delays.shape}, but must be (transmit, element).")
        weights = real_array("apodization", 1.0 if apodization is None else apodization, allow_nan=True)
        try:
            weights = np.where(np.isnan(self.delays), 0.0, np.broadcast_to(weights, self.delays.shape))
        except ValueError:
            raise InputError(
                f"apodization has shape {weights.shape}, which does not fit delays, {self.delays.shape}."
            ) from None
        if np.isnan(weights).any():
            raise InputError("apodization holds a NaN. Silence an element with a 0, or with a NaN delay.")
        check_delay_spread(np.where(weights != 0, self.delays, np.nan))
        self.apodization = frozen(weights)
        self.receivers = frozen(receiver_numbers(receivers, *self.delays.shape))
        self._geometry: dict[str, Array] = {}  # of each transmit's wave, by its name in a store

    @classmethod
    def plane(
        cls,
        probe: Probe,
        angles: ArrayLike = 0.0,
        *,
        elevation_angles: ArrayLike = 0.0,
        window: str = "rectangular",
        apodization: ArrayLike = 1.0,
        elements: ArrayLike | None = None,
        receivers: ArrayLike | None = None,
        sound_speed: float = 1540.0,
    ) -> Transmits:
        """Steered plane waves.

        Args:
            probe: The probe that fires.
            angles: Steering angles toward +x, in radians: one number, or one per transmit.
            elevation_angles: Steering angles toward +y, in radians.
            window: Apodization across the aperture: `"rectangular"`, `"hann"`, `"hamming"`, `"blackman"`, or
                `"tukey10"`, `"tukey25"`, `"tukey50"` or `"tukey75"`.
            apodization: Any weights, of shape (element,) or (transmit, element). They multiply the window.
            elements: Elements that may fire, counted from 0. Default: all.
            receivers: Elements that receive, as for `Transmits`.
            sound_speed: Assumed by the delays, in m/s.

        Returns:
            One transmit per angle.

        Example:
            >>> probe = sirfarm.Probe.preset("L7-4")
            >>> sirfarm.Transmits.plane(probe, np.radians([-8, 0, 8])).delays.shape
            (3, 128)
        """
        steering = Steering(probe, elements)
        angles, elevation_angles = per_transmit(angles=angles, elevation_angles=elevation_angles)
        steering.check_angles(angles, elevation_angles)
        directions = direction(angles, elevation_angles)
        weights = steering.weights(window, directions, None, steering.facing(directions[:, None]))
        weights = weighted(weights, apodization, len(probe), steering.elements)
        delays = directions @ steering.centers.T / positive("sound_speed", sound_speed)
        geometry = {"angles": angles, "elevation_angles": elevation_angles}
        return cls._placed(probe, steering.elements, delays, weights, receivers, geometry)

    @classmethod
    def focused(
        cls,
        probe: Probe,
        foci: ArrayLike,
        *,
        aperture: ArrayLike | None = None,
        window: str = "rectangular",
        elements: ArrayLike | None = None,
        receivers: ArrayLike | None = None,
        sound_speed: float = 1540.0,
    ) -> Transmits:
        """Focused beams.

        Args:
            probe: The probe that fires.
            foci: Points in front of the face, in metres, of shape (transmit, 3).
            aperture: Aperture width in metres: one number, or one per transmit. It is centred on the point of
                the face nearest the focus. Default: all elements.
            window: Apodization across the aperture, as for `plane`.
            elements: Elements that may fire, counted from 0. Default: all.
            receivers: Elements that receive, as for `Transmits`.
            sound_speed: Assumed by the delays, in m/s.

        Returns:
            One transmit per focus.

        Example:
            >>> probe = sirfarm.Probe.preset("L7-4")
            >>> sirfarm.Transmits.focused(probe, [[0, 0, 20e-3]], aperture=10e-3)
            <Transmits: 1 of 128 elements>
        """
        steering, points = Steering(probe, elements), focal_points("foci", foci)
        if steering.project(points)[:, 2].min() <= 0:
            raise InputError(
                "foci must lie in front of the probe's face. For a point behind it, use diverging."
            )
        return cls._spherical(probe, steering, points, None, aperture, window, receivers, sound_speed)

    @classmethod
    def diverging(
        cls,
        probe: Probe,
        sources: ArrayLike,
        *,
        aperture: ArrayLike | None = None,
        window: str = "rectangular",
        elements: ArrayLike | None = None,
        receivers: ArrayLike | None = None,
        sound_speed: float = 1540.0,
    ) -> Transmits:
        """Diverging waves from virtual sources.

        Args:
            probe: The probe that fires.
            sources: Points behind the face, in metres, of shape (transmit, 3).
            aperture: Aperture width in metres: one number, or one per transmit. It is centred on the point of
                the face nearest the source. Default: all elements.
            window: Apodization across the aperture, as for `plane`.
            elements: Elements that may fire, counted from 0. Default: all.
            receivers: Elements that receive, as for `Transmits`.
            sound_speed: Assumed by the delays, in m/s.

        Returns:
            One transmit per source.

        Example:
            >>> probe = sirfarm.Probe.preset("L7-4")
            >>> sirfarm.Transmits.diverging(probe, [[-5e-3, 0, -10e-3], [5e-3, 0, -10e-3]])
            <Transmits: 2 of 128 elements>
        """
        steering, points = Steering(probe, elements), focal_points("sources", sources)
        if steering.project(points)[:, 2].max() >= 0 and points[:, 2].max() >= steering.centers[:, 2].min():
            raise InputError("sources must lie behind the probe's face. For a point before it, use focused.")
        return cls._spherical(probe, steering, points, None, aperture, window, receivers, sound_speed, -1)

    @classmethod
    def line_scan(
        cls,
        probe: Probe,
        depth: ArrayLike,
        *,
        positions: ArrayLike = 0.0,
        angles: ArrayLike = 0.0,
        elevation_angles: ArrayLike = 0.0,
        aperture: ArrayLike | None = None,
        window: str = "rectangular",
        elements: ArrayLike | None = None,
        receivers: ArrayLike | None = None,
        sound_speed: float = 1540.0,
    ) -> Transmits:
        """A line-by-line scan: linear, steered or sector.

        `depth`, `positions` and the angles are each one number, or one per transmit.

        Args:
            probe: The probe that fires.
            depth: Distance of the focus along the line, in metres. A negative one gives a virtual source.
            positions: Where the line leaves the face, in metres along x. On a convex probe, an arc length.
            angles: Steering angles from the face's normal toward +x, in radians.
            elevation_angles: Steering angles toward +y, in radians.
            aperture: Aperture width in metres: one number, or one per transmit. It is centred where the line
                leaves the face. Default: all elements.
            window: Apodization across the aperture, as for `plane`.
            elements: Elements that may fire, counted from 0. Default: all.
            receivers: Elements that receive, as for `Transmits`.
            sound_speed: Assumed by the delays, in m/s.

        Returns:
            One transmit per line.

        Example:
            >>> probe = sirfarm.Probe.preset("L7-4")
            >>> lines = np.linspace(-10e-3, 10e-3, 41)
            >>> len(sirfarm.Transmits.line_scan(probe, 20e-3, positions=lines, aperture=8e-3))
            41
        """
        steering = Steering(probe, elements)
        depth, positions, angles, elevation_angles = per_transmit(
            depth=depth, positions=positions, angles=angles, elevation_angles=elevation_angles
        )
        if not ((depth > 0).all() or (depth < 0).all()):
            raise InputError("depth must be above 0 for every line, or below 0 for every line.")
        steering.check_angles(angles, elevation_angles)
        if not steering.holds(positions):
            low, high = steering.ends[:, 0]
            raise InputError(f"positions must lie on the firing elements, from {low:.4g} to {high:.4g} m.")
        places = np.c_[positions, np.full(len(positions), steering.ends[:, 1].mean())]
        origins, turns = steering.on_face(places)
        points = origins + depth[:, None] * direction(angles + turns, elevation_angles)
        sign = 1 if depth[0] > 0 else -1
        return cls._spherical(probe, steering, points, places, aperture, window, receivers, sound_speed, sign)

    @classmethod
    def full_matrix(
        cls, probe: Probe, *, elements: ArrayLike | None = None, receivers: ArrayLike | None = None
    ) -> Transmits:
        """Full matrix capture (synthetic transmit aperture): each element fires alone.

        Args:
            probe: The probe that fires.
            elements: Elements that fire, in this order, counted from 0. Default: all.
            receivers: Elements that receive, as for `Transmits`.

        Returns:
            One transmit per firing element.

        Example:
            >>> probe = sirfarm.Probe.preset("L7-4")
            >>> len(sirfarm.Transmits.full_matrix(probe, elements=range(0, 128, 4)))
            32
        """
        weights = element_numbers("elements", elements, len(probe))[:, None] == np.arange(len(probe))
        return cls(np.zeros(weights.shape), weights, receivers=receivers)

    @classmethod
    def hadamard(
        cls, probe: Probe, *, elements: ArrayLike | None = None, receivers: ArrayLike | None = None
    ) -> Transmits:
        """Hadamard encoding: all elements fire at once, with weights of ±1.

        Args:
            probe: The probe that fires.
            elements: Elements that may fire, counted from 0. Default: all.
            receivers: Elements that receive, as for `Transmits`.

        Returns:
            M transmits, at least one per firing element. With their apodization H, `np.tensordot(H.T, rf, 1)
            / M` is the full matrix.

        Example:
            >>> probe = sirfarm.Probe.preset("L7-4")
            >>> weights = sirfarm.Transmits.hadamard(probe).apodization
            >>> np.array_equal(weights.T @ weights, 128 * np.eye(128))
            True
        """
        firing = element_numbers("elements", elements, len(probe))
        weights = hadamard_matrix(hadamard_order(len(firing)))[:, : len(firing)]
        return cls._placed(probe, firing, np.zeros(weights.shape), weights, receivers, {})

    @classmethod
    def _spherical(
        cls,
        probe: Probe,
        steering: Steering,
        points: Array,
        places: Array | None,
        aperture: ArrayLike | None,
        window: str,
        receivers: ArrayLike | None,
        sound_speed: float,
        sign: int = 1,
    ) -> Transmits:
        """Waves toward `points`, or with a `sign` of −1 from them, out of apertures about `places`."""
        widths = None if aperture is None else real_array("aperture", aperture).reshape(-1)
        if widths is not None and len(widths) not in (1, len(points)):
            raise InputError(f"aperture has {len(widths)} values, but there are {len(points)} transmits.")
        longest = max(LONG_DISTANCE, 10 * abs(steering.centers).max())
        for name, lengths in (("A focus or source lies at", points), ("The aperture is", widths)):
            if lengths is not None and abs(lengths).max() > longest:
                warnings.warn(f"{name} {abs(lengths).max():.3g} m. {IN_METRES}", stacklevel=3)
        if places is None:
            under = np.clip(steering.project(points)[:, :2], *steering.ends)
            places = np.broadcast_to(steering.ends.mean(0), under.shape) if widths is None else under
        facing = steering.facing(sign * (points[:, None] - steering.centers))
        weights = steering.weights(window, places, widths, facing)
        delays = -sign * steering.distances(points) / positive("sound_speed", sound_speed)
        geometry = {"foci": points, "origins": steering.on_face(places)[0]}
        return cls._placed(probe, steering.elements, delays, weights, receivers, geometry)

    @classmethod
    def _placed(
        cls,
        probe: Probe,
        firing: Array,
        delays: Array,
        weights: Array,
        receivers: ArrayLike | None,
        geometry: dict[str, Array],
    ) -> Transmits:
        """From the delays and weights of the `firing` elements alone."""
        times, gains = np.full((2, len(delays), len(probe)), np.nan)
        times[:, firing], gains[:, firing] = np.where(weights != 0, delays, np.nan), weights
        transmits = cls(times - np.nanmin(times, axis=1, keepdims=True), gains, receivers=receivers)
        transmits._geometry = {name: frozen(values) for name, values in geometry.items()}
        return transmits

    def __len__(self) -> int:
        return len(self.delays)

    def __repr__(self) -> str:
        return f"<Transmits: {len(self)} of {self.delays.shape[1]} elements>"

    def _with_receivers(self, receivers: Array) -> Transmits:
        changed = copy.copy(self)
        changed.receivers = frozen(receivers)
        return changed

    @property
    def _pooled(self) -> Transmits:
        """The same firings, with every element that ever receives doing so in all transmits."""
        return self if self.receivers.ndim == 1 else self._with_receivers(np.unique(self.receivers))

    @property
    def _columns(self) -> Array:
        """For a moving aperture, where each (transmit, receiver) lies among the pooled receivers."""
        return np.searchsorted(self._pooled.receivers, self.receivers)

    def _own_channels(self, pooled: Array) -> Array:
        """Each transmit's own receivers, from the RF (..., transmit, time, receiver) of `_pooled`."""
        if self.receivers.ndim == 1:
            return pooled
        return np.stack([pooled[..., k, :, :].take(own, -1) for k, own in enumerate(self._columns)], -3)

    @property
    def _active(self) -> Array:
        return self.apodization != 0

    @property
    def _span(self) -> tuple[float, float]:
        """The first and the last firing."""
        fired = self.delays[self._active]
        return (float(fired.min()), float(fired.max())) if fired.size else (0.0, 0.0)
