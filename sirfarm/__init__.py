"""Simulated ultrasound datasets from one recipe."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sirfarm.errors import InputError, RunError

if TYPE_CHECKING:
    from sirfarm.data.reading.dataset import Dataset
    from sirfarm.data.reading.opening import open
    from sirfarm.engine.one_way.fields import (
        Field,
        beam_map,
        continuous_wave,
        field_signal,
        impulse_response,
        pressure,
    )
    from sirfarm.engine.simulation import simulate
    from sirfarm.farm.generate import Summary, generate
    from sirfarm.farm.streaming.stream import Stream, stream
    from sirfarm.imaging.display import envelope_db, plot_image
    from sirfarm.imaging.public import beamform
    from sirfarm.model.probe import Probe
    from sirfarm.model.property_map import PropertyMap
    from sirfarm.model.pulse import Pulse
    from sirfarm.model.surface import Surface
    from sirfarm.model.transmits import Transmits

__all__ = [
    "Dataset",
    "Field",
    "InputError",
    "Probe",
    "PropertyMap",
    "Pulse",
    "RunError",
    "Stream",
    "Summary",
    "Surface",
    "Transmits",
    "beam_map",
    "beamform",
    "continuous_wave",
    "envelope_db",
    "field_signal",
    "generate",
    "impulse_response",
    "open",
    "plot_image",
    "pressure",
    "simulate",
    "stream",
]
__version__ = "0.1.0"

# Imported on first use, so that nobody waits for Numba, Dask or Zarr without needing them.
_HOMES = {
    "Probe": "model.probe",
    "PropertyMap": "model.property_map",
    "Pulse": "model.pulse",
    "Surface": "model.surface",
    "Transmits": "model.transmits",
    "open": "data.reading.opening",
    "Dataset": "data.reading.dataset",
    "generate": "farm.generate",
    "stream": "farm.streaming.stream",
    "Stream": "farm.streaming.stream",
    "Summary": "farm.generate",
    "simulate": "engine.simulation",
    "beamform": "imaging.public",
    "envelope_db": "imaging.display",
    "plot_image": "imaging.display",
    "Field": "engine.one_way.fields",
    "beam_map": "engine.one_way.fields",
    "continuous_wave": "engine.one_way.fields",
    "field_signal": "engine.one_way.fields",
    "impulse_response": "engine.one_way.fields",
    "pressure": "engine.one_way.fields",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sirfarm' has no attribute {name!r}")
    return getattr(import_module(f"sirfarm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
