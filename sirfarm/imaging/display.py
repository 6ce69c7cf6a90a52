"""The envelope of an image in dB, and its plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sirfarm.errors import InputError
from sirfarm.imaging.beamformer import decibels
from sirfarm.model.checks import Array, finite, positive, real_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MM_PER_METRE = 1e3


def envelope_db(image: ArrayLike, *, normalize: bool = False) -> Array:
    """The B-mode of a beamformed image: 20 · log10 of its magnitude.

    Args:
        image: Complex pixels, of any shape.
        normalize: Whether the brightest pixel of the whole array becomes 0 dB. By default a magnitude of 1
            is 0 dB, as in an image label, so that levels compare between images.

    Returns:
        Levels in dB, in the shape of `image`, and no lower than −200.

    Example:
        >>> sirfarm.envelope_db([10j, 1, 0], normalize=True).round()
        array([   0.,  -20., -200.])
    """
    magnitude = abs(np.asarray(image) * np.float32(1))
    if normalize:
        magnitude = magnitude / (magnitude.max(where=np.isfinite(magnitude), initial=0) or 1)
    return decibels(magnitude)


def plot_image(
    image: ArrayLike,
    x: ArrayLike,
    z: ArrayLike,
    *,
    dynamic_range: float = 60.0,
    max_db: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a B-mode image with Matplotlib, with axes in mm and a colour bar.

    Args:
        image: Of shape (z, x): complex pixels, or real levels in dB, as in an image label. Leading axes of
            length 1 are dropped.
        x: Lateral pixel positions in metres, of shape (x,).
        z: Pixel depths in metres, of shape (z,).
        dynamic_range: From black to white, in dB.
        max_db: The level that is white. By default it is the brightest pixel's, which is labelled 0 dB.
        ax: The axes to draw in. Default: those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> data = sirfarm.open("quickstart.zarr", ["bmode"])
        >>> grid = data.labels["bmode"]
        >>> sirfarm.plot_image(data[0]["bmode"], grid["x"], grid["z"]).figure.savefig("bmode.png")
    """
    across, depths = (real_array(name, axis).ravel() * _MM_PER_METRE for name, axis in (("x", x), ("z", z)))
    values, shape = np.asarray(image), (len(depths), len(across))
    if values.shape[-2:] != shape or values.size != np.prod(shape) or min(shape) < 2:
        raise InputError(
            f"image has shape {values.shape}, but must be one plane of (z, x) = {shape}, at least 2 by 2."
        )
    levels = (envelope_db(values) if np.iscomplexobj(values) else values).reshape(shape)
    if max_db is None:
        levels = levels - np.max(levels, where=np.isfinite(levels), initial=-1e4)
    top = 0.0 if max_db is None else finite("max_db", max_db)
    bottom = top - positive("dynamic_range", dynamic_range)
    if ax is None:
        from matplotlib import pyplot  # imported here: it starts a backend

        ax = pyplot.subplots(layout="constrained")[1]
    mesh = ax.pcolormesh(
        *(across, depths, np.maximum(levels, bottom)),
        cmap="gray",
        vmin=bottom,
        vmax=top,
        shading="nearest",
        rasterized=True,
    )
    ax.set(xlabel="x (mm)", ylabel="z (mm)", aspect="equal")
    ax.yaxis.set_inverted(True)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="dB")
    return ax
