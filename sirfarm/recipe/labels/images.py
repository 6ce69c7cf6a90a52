"""Labels that are beamformed from a sequence."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np

from sirfarm.imaging.beamformer import PASS_TRANSMITS, beamform, decibels
from sirfarm.imaging.das_plan import FRAMES, Plan, TransmitModel, make_plans
from sirfarm.imaging.field_of_view import field_of_view
from sirfarm.imaging.gain import Gain
from sirfarm.imaging.response import Speckle, unsupported
from sirfarm.phantom import scatterers
from sirfarm.recipe.array_shapes import ArrayLayout
from sirfarm.recipe.key_errors import Refusal, shown, suggestion
from sirfarm.recipe.keys import SOUND_SPEED, Drawn, Fixed, Window, key
from sirfarm.recipe.labels.base import Gridded, LabelContext, pixel_centers
from sirfarm.recipe.scene import Scene
from sirfarm.recipe.values import Limits, Value
from sirfarm.scanner.encoding import Encoding

_TRANSMITS = Drawn(
    Limits(0, 1_000_000, whole=True), ((), (None,)), "a transmit, a list of transmits or { from, to, count }"
)
_PAIR_SECONDS = 5e-10  # for a pixel, a transmit and a receiver
_TABLE_PAIRS = 6  # a receiver's delays cost as much as this many transmits
_SIDE_BY_SIDE = 0.3  # the share that is left when frames are summed together and share those delays
_GAIN_SECONDS = 8e-4  # to predict the level of speckle, per element
_PLAN_SECONDS = 0.01
_SAMPLE_SECONDS = 4e-9  # for each value of the RF


class Beamformed(Gridded):
    """The keys that decide which echoes reach a pixel."""

    sequence: str | None = key("the name of the sequence; a recipe with only one can leave it out", None)
    transmits: Annotated[Value | None, _TRANSMITS] = key(
        "the transmits to compound, counted from 0. Default: all", None
    )
    f_number: Annotated[float | None, Fixed(Limits(0, 100))] = key(
        "depth over the width of the aperture, or 0 for all elements. Default: one that suits their width",
        None,
    )
    window: Window = key("the receive apodization", "tukey25")
    transmit_model: TransmitModel = key(
        '"wavefront" fits a plane or spherical wave to each transmit, "refocused" recovers the echoes of '
        'each element, and "auto" chooses',
        "auto",
    )
    sound_speed_m_s: Annotated[float | None, Fixed(SOUND_SPEED)] = key(
        "the sound speed that the beamformer assumes. Default: the sample's own", None
    )

    def _check_sequence(self, context: LabelContext) -> None:
        names = list(context.sequences)
        if self.sequence is None and len(names) > 1:
            raise Refusal(f"is missing. Add one of: {', '.join(names)}.", "sequence")
        if self.sequence is not None and self.sequence not in names:
            advice = suggestion(self.sequence, names)
            raise Refusal(f"is {shown(self.sequence)}, not a sequence of this recipe. {advice}", "sequence")
        self._check_transmits(context.sequences[self._name(context.sequences)].transmits)

    def _plans(self, scene: Scene) -> list[Plan]:
        recording, chosen = scene.recordings[self._name(scene.recordings)], self._chosen()
        used = np.arange(len(recording.transmits)) if chosen is None else chosen
        used = used[recording.transmits._active[used].any(1)]
        if not len(used):
            return []
        speed = self.sound_speed_m_s or scene.conditions.sound_speed
        sequence = scene.setting.probe, recording.pulse, recording.transmits, used
        return make_plans(*sequence, speed, self.f_number, self.window, self.transmit_model)

    def _seen(self, scene: Scene, layout: ArrayLayout) -> np.ndarray:
        """The field of view, in the shape of one frame."""
        conditions, recording = scene.conditions, scene.recordings[self._name(scene.recordings)]
        times = conditions.start + np.array([0, recording.time_samples - 1]) / conditions.sampling_frequency
        axes = [layout.coordinates.get(axis, np.zeros(1)) for axis in "zxy"]
        speed = self.sound_speed_m_s or conditions.sound_speed
        seen = field_of_view(self._plans(scene), recording.transmits, axes, times, speed).reshape(
            layout.shape[1:]
        )
        sectors = [layer.sector for layer in scene.phantom.layers if isinstance(layer, scatterers.Speckle)]
        if sectors and all(sectors):
            points = pixel_centers(layout)
            seen &= np.any([sector.contains(points) for sector in sectors if sector], axis=0)
        return seen

    def _name(self, sequences: Mapping[str, object]) -> str:
        return self.sequence or next(iter(sequences))

    def _chosen(self) -> np.ndarray | None:
        return None if self.transmits is None else np.atleast_1d(self.transmits.typical).round().astype(int)

    def _check_transmits(self, count: int) -> None:
        if self.transmits is None:
            return
        if self.transmits.random:
            raise Refusal(
                "cannot be drawn, because all samples of a dataset share it. List them.", "transmits"
            )
        numbers = np.atleast_1d(self.transmits.typical)
        if not len(numbers) or abs(numbers - numbers.round()).max() > 1e-6:
            raise Refusal("must list one transmit or more by their whole numbers.", "transmits")
        if numbers.max() > count - 0.5:
            raise Refusal(
                f"holds {numbers.max():g}, but the sequence's transmits are numbered 0 to {count - 1}.",
                "transmits",
            )
        if len(np.unique(numbers.round())) < len(numbers):
            raise Refusal("holds a transmit more than once. List each once.", "transmits")


class FieldOfViewTable(Beamformed):
    """A mask that is 1 within a sequence's beams, receive aperture and record, and any sector of speckle."""

    kind: Literal["field-of-view"]

    def layout(self, context: LabelContext) -> ArrayLayout:
        self._check_sequence(context)
        return self.grid(context.setting, "uint8", None, 0)

    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        return np.broadcast_to(self._seen(scene, layout).astype(np.uint8), layout.shape)

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        return _view_seconds(context, layout)


class ImageTable(Beamformed):
    """A delay-and-sum image of one sequence."""

    kind: Literal["image"]
    form: Literal["b-mode", "iq"] = key(
        '"b-mode" for the envelope in dB, or "iq" for complex values', "b-mode"
    )
    high_pass: bool = key("whether to filter out what lies far below the pulse's band", True)
    gain: Gain = key(
        'what is at 0 dB: a unit "point" scatterer, or plain "speckle" with attenuation and TGC included; '
        '"none" gives the weighted mean of the echoes',
        "point",
    )
    field_of_view: bool = key("set the pixels outside the field of view to 0, or -200 dB", False)
    from_stored: bool = key("beamform the sequence as it is stored, after IQ demodulation or int16", False)

    def layout(self, context: LabelContext) -> ArrayLayout:
        self._check_sequence(context)
        if self.gain == "speckle" and (reason := unsupported(context.setting.probe)):
            raise Refusal(f'is "speckle", which does not support {reason}. Use "point".', "gain")
        if self.form == "iq":
            return self.grid(context.setting, "complex64", None, np.nan)
        return self.grid(context.setting, "float32", "dB", np.nan)

    def render(self, scene: Scene, rf: Mapping[str, np.ndarray], layout: ArrayLayout) -> np.ndarray:
        name = self._name(scene.recordings)
        recording, frames, axes = scene.recordings[name], rf[name], layout.coordinates
        encoding = scene.encodings[name] if self.from_stored else Encoding()
        image = beamform(
            frames[:1] if frames.strides[0] == 0 else frames,  # frames that are one array make one image
            scene.setting.probe,
            recording.pulse,
            recording.transmits,
            axes["x"],
            axes["z"],
            axes.get("y"),
            sampling_frequency=scene.conditions.sampling_frequency / encoding.decimation,
            demodulation_frequency=encoding.demodulation_frequency,
            start=scene.conditions.start,
            sound_speed=self.sound_speed_m_s or scene.conditions.sound_speed,
            f_number=self.f_number,
            window=self.window,
            chosen=self._chosen(),
            high_pass=self.high_pass,
            gain=self.gain,
            speckle=self._speckle(scene, name),
            transmit_model=self.transmit_model,
            backend=scene.backend,
        )
        if self.field_of_view:
            image[:, ~self._seen(scene, layout)] = 0
        return np.broadcast_to(image if self.form == "iq" else decibels(image), layout.shape)

    def beamforms(self, sequences: Mapping[str, object]) -> tuple[str, bool]:
        return self._name(sequences), self.from_stored

    def seconds(self, context: LabelContext, layout: ArrayLayout) -> float:
        modelling = _GAIN_SECONDS * len(context.setting.probe) * (self.gain == "speckle")
        cutting = _view_seconds(context, layout) * self.field_of_view
        return super().seconds(context, layout) + modelling + cutting

    def beamforming_seconds(self, scene: Scene, layout: ArrayLayout, *, moving: bool) -> float:
        """What an image costs beyond `seconds`. Refocusing sums over elements in place of transmits."""
        name = self._name(scene.recordings)
        recording, pixels = scene.recordings[name], math.prod(layout.shape[1:])
        seconds, frames = 0.0, layout.shape[0] if moving or scene.chains[name].noise else 1
        for plan in self._plans(scene):
            legs, receivers = len(plan.chosen if plan.route == "waves" else plan.firing), len(plan.columns)
            pairs = pixels * (legs + _TABLE_PAIRS * math.ceil(legs / PASS_TRANSMITS)) * receivers
            seconds += (
                _PAIR_SECONDS * pairs * (_SIDE_BY_SIDE if plan.route == "waves" and frames >= FRAMES else 1)
            )
            seconds += _SAMPLE_SECONDS * max(legs, len(plan.chosen)) * recording.time_samples * receivers
        return seconds * frames

    def transmit_models(self, scene: Scene) -> dict[str, float]:
        """The share of a sample's image that each model of the transmits makes."""
        return {
            "wavefront" if plan.route == "waves" else "refocused": plan.share for plan in self._plans(scene)
        }

    def _speckle(self, scene: Scene, name: str) -> Speckle:
        box, time_gain = scene.setting.given_box, scene.chains[name].time_gain
        thick = box is not None and box.size[1] > 0
        medium = scene.conditions.medium
        powers = scene.phantom.speckle_powers if self.gain == "speckle" else []
        return Speckle(
            elevation=(float(box.low[1]), float(box.high[1])) if box and thick else (-math.inf, math.inf),
            attenuation=medium.attenuation,
            attenuation_power=medium.attenuation_power,
            scattering_power=powers[0] if powers else 0.0,
            reference_frequency=scene.setting.pulse.center_frequency,
            tgc_slope=time_gain.slope * (time_gain.sound_speed or medium.sound_speed) / 2
            if time_gain
            else 0.0,
            tgc_limit=time_gain.most if time_gain else 0.0,
        )


def _view_seconds(context: LabelContext, layout: ArrayLayout) -> float:
    return _PLAN_SECONDS + 2 * _TABLE_PAIRS * _PAIR_SECONDS * math.prod(layout.shape[1:]) * len(
        context.setting.probe
    )
