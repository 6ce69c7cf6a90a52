"""The settings in a saved Verasonics Vantage workspace."""

from collections.abc import Mapping

import numpy as np

from sirfarm.errors import InputError
from sirfarm.importer.matlab_structs import Struct
from sirfarm.importer.settings import Settings, first_positive
from sirfarm.model.checks import Array
from sirfarm.model.steering import direction

FIELDS = {
    "Trans": (
        *("name", "type", "units", "frequency", "Bandwidth", "ElementPos", "elementWidth", "elementLength"),
        *("elevationApertureMm", "elevationFocusMm", "lensCorrection", "HVMux.Aperture", "HVMux.ApertureES"),
    ),
    "Resource": ("Parameters.speedOfSound",),
    "TW": ("type", "Parameters", "Wvfm2Wy"),
    "TX": ("waveform", "Apod", "Delay", "aperture", "Origin", "focus", "Steer", "FocalPt"),
    "Receive": (
        *("Apod", "aperture", "startDepth", "endDepth", "startSample", "endSample", "framenum", "bufnum"),
        *("mode", "sampleMode", "decimSampleRate", "quadDecim", "demodFrequency"),
    ),
    "Event": ("tx", "rcv"),
    "TGC": ("rangeMax",),
}

_ANNULAR = 3
_IQ_DECIMATION = {"BS100BW": 2, "BS50BW": 4}  # of pairs of time samples, which are I and Q
_BLOCK = 128  # time samples: a record is a whole number of these
_MM, _MHZ = 1e-3, 1e6


def read_verasonics(structs: Mapping[str, Struct]) -> Settings:
    trans = structs["Trans"]
    positions, frequency = trans.get("ElementPos"), first_positive(trans.get("frequency"), _MHZ)
    if positions is None or frequency is None or positions.shape[1] < 3:
        raise InputError(
            "it has no struct Trans with ElementPos and frequency. Save the Verasonics workspace after "
            "computeTrans, or better after VSX has run."
        )
    if trans.number("type") == _ANNULAR:
        raise InputError('its probe is annular, which is unsupported here. Write kind = "annular" by hand.')
    speed = first_positive(structs["Resource"].get("Parameters.speedOfSound"))
    wavelength, units = (speed or 1540.0) / frequency, trans.get("units")
    if units not in (None, "mm", "wavelengths"):
        raise InputError(f"Trans.units is {units!r}, but must be 'mm' or 'wavelengths'.")
    unit = _MM if units == "mm" else wavelength
    angles, band = np.c_[positions, np.zeros((len(positions), 2))][:, 3:5], trans.get("Bandwidth")
    settings = Settings(
        "Verasonics",
        positions[:, :3] * unit,
        probe_name=trans.get("name") or "",
        normals=direction(*angles.T) if positions.shape[1] > 3 else None,
        width=first_positive(trans.get("elementWidth"), unit),
        height=first_positive(trans.get("elevationApertureMm"), _MM)
        or first_positive(trans.get("elementLength"), unit),
        elevation_focus=first_positive(trans.get("elevationFocusMm"), _MM),
        center_frequency=frequency,
        bandwidth=None if band is None else first_positive(np.ptp(band), _MHZ / frequency),
        sound_speed=speed,
        lens_delay=first_positive(trans.get("lensCorrection"), 2 * unit / (speed or 1540.0)),
    )
    if units is None:
        settings.notes.append("Trans.units is missing. Lengths are taken as wavelengths, as in old versions.")
    if structs["TGC"].count:
        settings.notes.append("The file's TGC curve is not used. [acquisition.tgc] takes a slope.")
    events = _events(structs, settings.notes)
    _read_transmits(settings, structs, [tx for tx, _ in events], wavelength)
    _read_receives(settings, structs, [rcv for _, rcv in events], frequency)
    return settings


def _events(structs: Mapping[str, Struct], notes: list[str]) -> list[tuple[int, int]]:
    """The TX and Receive, from 0, of the first frame's events that are like its first. Absent ones are -1."""
    event, tx, receive = structs["Event"], structs["TX"], structs["Receive"]
    pairs: list[tuple[int, int]] = []
    if event.count and tx.count and receive.count:
        for index in range(event.count):
            pair = round(event.number("tx", index)) - 1, round(event.number("rcv", index)) - 1
            if min(pair) < 0:
                continue
            if pair[0] >= tx.count or pair[1] >= receive.count:
                raise InputError(f"Event({index + 1}) names a TX or a Receive that the file lacks.")
            if pairs and (pair in pairs or _frame(receive, pair[1])[1] > _frame(receive, pairs[0][1])[1]):
                break
            pairs.append(pair)
    if not pairs:
        first = [n for n in range(receive.count) if _frame(receive, n) == _frame(receive, 0)]
        if not tx.count:
            return [(-1, n) for n in first or [-1]]
        notes.append("No Event joins a TX to a Receive. Each TX fires once, in order.")
        pairs = [(n, first[min(n, len(first) - 1)] if first else -1) for n in range(tx.count)]

    def kind(pair: tuple[int, int]) -> tuple:
        fields = "bufnum", "mode", "decimSampleRate", "endDepth"
        sampling = (receive.number(field, pair[1]) for field in fields)
        return tx.number("waveform", pair[0]), receive.get("sampleMode", pair[1]), *sampling

    alike = [pair for pair in pairs if kind(pair) == kind(pairs[0])]
    if len(alike) < len(pairs):
        notes.append(
            f"{len(pairs) - len(alike)} of a frame's {len(pairs)} events are left out: they accumulate, "
            "or have another waveform, buffer or sampling than the first."
        )
    return alike


def _frame(receive: Struct, index: int) -> tuple[float, float]:
    return receive.number("bufnum", index, 1), receive.number("framenum", index, 1)


def _per_element(structs: Mapping[str, Struct], name: str, field: str, index: int) -> Array | None:
    """With a multiplexer, a row may cover only the elements of its aperture."""
    trans, values = structs["Trans"], structs[name].get(field, index)
    elements = len(trans.get("ElementPos"))
    if values is None or values.size == elements:
        return None if values is None else values.ravel()
    apertures = trans.get("HVMux.ApertureES")
    apertures = trans.get("HVMux.Aperture") if apertures is None else apertures
    column = round(structs[name].number("aperture", index, 1)) - 1
    if (
        apertures is None
        or column >= apertures.shape[1]
        or np.count_nonzero(apertures[:, column]) != values.size
    ):
        raise InputError(f"{name}({index + 1}).{field} has {values.size} values for {elements} elements.")
    spread = np.zeros(elements)
    spread[apertures[:, column] != 0] = values.ravel()
    return spread


def _read_transmits(
    settings: Settings, structs: Mapping[str, Struct], order: list[int], wavelength: float
) -> None:
    tx, tw = structs["TX"], structs["TW"]
    waveform = round(tx.number("waveform", order[0], 1)) - 1
    if (samples := tw.get("Wvfm2Wy", waveform)) is not None and samples.any():
        settings.waveform = samples.ravel()
    if tw.get("type", waveform) == "parametric" and (burst := tw.get("Parameters", waveform)) is not None:
        settings.burst = burst[0, 0] * _MHZ, burst[0, 2] / 2  # it counts half cycles
    if not tx.count:
        return
    delays, weights, places = [], [], settings.centers / wavelength
    for index in order:
        periods, apodization = (_per_element(structs, "TX", field, index) for field in ("Delay", "Apod"))
        weights.append(np.ones(len(places)) if apodization is None else apodization)
        delays.append(_computed_delays(tx, index, places, weights[-1]) if periods is None else periods)
    if any(tx.get("Delay", index) is None for index in order):
        settings.notes.append("TX.Delay is missing. It is computed from Origin, focus and Steer.")
    settings.delays = np.array(delays) * wavelength / (settings.sound_speed or 1540.0)
    settings.weights = np.array(weights)


def _computed_delays(tx: Struct, index: int, places: Array, weights: Array) -> Array:
    """In periods, for elements at `places` in wavelengths."""
    origin, steer, point = (tx.get(field, index) for field in ("Origin", "Steer", "FocalPt"))
    axis, focus = direction(*(np.zeros(2) if steer is None else steer.ravel())), tx.number("focus", index)
    if point is None and focus:
        point = (0 if origin is None else origin.ravel()) + focus * axis
    if point is None:
        paths = places @ axis
    else:
        paths = np.linalg.norm(places - point.ravel(), axis=1) * (1 if point.flat[2] < 0 else -1)
    return paths - paths[weights != 0].min(initial=paths.max())


def _read_receives(
    settings: Settings, structs: Mapping[str, Struct], order: list[int], frequency: float
) -> None:
    receive, first = structs["Receive"], order[0]
    if not receive.count:
        return
    rows = [_per_element(structs, "Receive", "Apod", index) for index in order]
    if all(row is not None for row in rows):
        settings.receivers = [np.flatnonzero(row) for row in rows if row is not None]
    depths = np.array([receive.number("startDepth", index) for index in order])  # in wavelengths
    settings.starts = 2 * depths / frequency
    mode = receive.get("sampleMode", first) or "NS200BW"
    rate = receive.number("decimSampleRate", first) * _MHZ
    if not rate:
        rate = frequency * (4 / 3 if mode == "BS67BW" else 4)
        settings.notes.append(
            f"Receive.decimSampleRate is missing. It is derived from the sample mode {mode!r}."
        )
    if mode == "NS200BWI":
        settings.notes.append("The sampling is interleaved. Each of the two acquisitions is a transmit here.")
    rate /= receive.number("quadDecim", first) or _IQ_DECIMATION.get(mode, 1)
    length = receive.number("endSample", first) - receive.number("startSample", first, 1) + 1
    if length < 1:
        duration = 2 * (receive.number("endDepth", first) - depths[0]) / frequency
        length = _BLOCK * np.ceil(duration * rate / _BLOCK - 1e-9)
    if mode in _IQ_DECIMATION:
        settings.demodulation_frequency = receive.number("demodFrequency", first) * _MHZ or frequency
        rate, length = rate / 2, length / 2
    settings.sampling_frequency, settings.time_samples = rate, round(length) if length > 0 else None
