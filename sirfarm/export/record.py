"""One sequence of one sample, in the terms that every format needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sirfarm.data.format.array_metadata import Json, SampleArray
from sirfarm.data.reading.sample_reader import Sample, SampleReader
from sirfarm.data.reading.stored_setup import stored_pulse
from sirfarm.imaging.wavefronts import Wave, fit_wave
from sirfarm.model.checks import Array
from sirfarm.model.pulse import Pulse

_MISFIT = 0.05  # wavelengths, rms: delays further than this from a plane or a sphere are neither


@dataclass(frozen=True)
class Label:
    name: str
    kind: str
    array: SampleArray

    @property
    def axes(self) -> tuple[str, ...]:
        """Those of its pixels, in their order. A list has none."""
        return tuple(axis for axis in self.array.dimensions if axis in ("z", "x", "y"))

    @property
    def is_vector(self) -> bool:
        return self.array.dimensions[-1] == "xyz"

    @property
    def is_mask(self) -> bool:
        return self.array.dtype.kind in "biu"

    @property
    def in_db(self) -> bool:
        """Whether it is shown as levels. A complex image is, by its envelope."""
        return self.kind in ("image", "echogenicity")

    def positions(self, sample: Sample) -> Array:
        """The centre (..., xyz) of each pixel."""
        group = sample.group(f"labels/{self.name}")
        grids = dict(zip(self.axes, np.meshgrid(*(group[a] for a in self.axes), indexing="ij"), strict=True))
        return np.stack([grids.get(axis, np.zeros_like(grids["z"])) for axis in "xyz"], -1)

    def frames(self, reader: SampleReader, index: int) -> Iterator[Array]:
        return reader.read(self.array.path, index, range(reader.frames))


def labels_of(reader: SampleReader) -> list[Label]:
    tables = reader.root["attributes"]["resolved_recipe"].get("labels", {})
    return [Label(name, keys["kind"], reader.bulk[f"labels/{name}/values"]) for name, keys in tables.items()]


@dataclass(frozen=True)
class Record:
    reader: SampleReader
    sample: Sample
    name: str

    @cached_property
    def arrays(self) -> dict[str, Array]:
        return self.sample.group(f"sequences/{self.name}")

    @property
    def attributes(self) -> Json:
        return self.sample.attributes(f"sequences/{self.name}")

    @property
    def table(self) -> Json:
        """The sequence's keys in the recipe."""
        return self.sample.recipe["sequences"][self.name]

    @cached_property
    def pulse(self) -> Pulse:
        return stored_pulse(self.sample, self.name)

    @property
    def start(self) -> float:
        return float(self.arrays["time"][0])

    @property
    def frame_rate(self) -> float | None:
        return self.sample.recipe["acquisition"].get("frame_rate_hz")

    @property
    def demodulation_frequency(self) -> float:
        """0 for RF."""
        return self.attributes.get("demodulation_frequency", 0.0)

    @property
    def shape(self) -> tuple[int, ...]:
        """(frame, transmit, time, receiver)."""
        return self.reader.bulk[f"sequences/{self.name}/rf"].shape[:4]

    @property
    def receivers(self) -> Array:
        """Of shape (transmit, receiver)."""
        return np.broadcast_to(self.arrays["receivers"], self.shape[1::2])

    @property
    def all_receive(self) -> bool:
        return self.shape[3] == len(self.sample.arrays["probe/centers"])

    @property
    def firing(self) -> Array:
        return self.arrays["apodization"] != 0

    def echoes(self) -> Iterator[tuple[tuple[int, int], Array]]:
        """Each (frame, transmit) with its floats (time, receiver), the receivers in the probe's order."""
        path, order = f"sequences/{self.name}/rf", np.argsort(self.receivers)
        for frame, stored in enumerate(self.reader.read(path, self.sample.index, range(self.shape[0]))):
            for transmit in range(len(stored)):
                part = replace(self.sample, arrays=self.sample.arrays | {path: stored[transmit, None]})
                yield (frame, transmit), part.echoes(self.name)[0].take(order[transmit], axis=1)

    @cached_property
    def waves(self) -> list[Wave | None]:
        """What each transmit's delays make at the sample's sound speed, which need not be what they assumed.

        None where that is neither a plane nor a sphere.
        """
        return [self._wave(transmit, firing) for transmit, firing in enumerate(self.firing)]

    def _wave(self, transmit: int, firing: Array) -> Wave | None:
        weights = self.arrays["apodization"][transmit]
        if not firing.any() or weights.min() < -1e-6 * weights.max():  # a window may end just below 0
            return None
        speed, probe = self.sample.sound_speed, self.sample.group("probe")
        centers, normal = probe["centers"][firing], probe["normals"][firing].mean(0)
        paths = self.arrays["delays"][transmit, firing] * speed
        if np.linalg.norm(normal) < 0.1:  # elements all round the medium
            return None
        wavelength = speed / self.attributes["center_frequency"]
        focus = self.arrays["foci"][transmit] if "foci" in self.arrays else None
        wave = fit_wave(centers, normal / np.linalg.norm(normal), paths, focus, wavelength)
        return wave if wave.misfit <= _MISFIT * wavelength else None
