"""What a stream's workers do: make samples, and return them as a reader of the store would."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np
from distributed import get_worker

from sirfarm.data.reading.selection import Part
from sirfarm.farm.gpu.backend_choice import BackendPlugin
from sirfarm.farm.sample_regions import SampleRegion
from sirfarm.farm.worker_plugin import region_echoes
from sirfarm.scanner.encoding import restore

Item = dict[str, np.ndarray]  # by the keys of its parts
Outcome = Item | str  # or why the sample failed


@dataclass(frozen=True)
class NoStore:
    """The `RunTarget` of a run that has no store. Every worker reaches it."""

    run: str = field(default_factory=lambda: uuid4().hex)

    @property
    def root(self) -> str:
        return f"stream-{self.run}"

    def is_held(self) -> bool:
        return True


@dataclass(eq=False)
class StreamContext(BackendPlugin):
    """The plugin of `stream`."""

    parts: dict[str, Part]

    def item(self, values: Mapping[str, Any]) -> Item:
        """The requested fields, from a sample's values by store path."""
        item = {}
        for key, part in self.parts.items():
            array = part.array.conform(values[part.array.path]).astype(part.array.dtype, copy=False)
            if part.scale is not None:
                array = restore(array, values[part.scale.path], iq=part.dtype.kind == "c")
            item[key] = np.asarray(array, part.dtype, order="C")
        return item


def samples_task(name: str, indices: range, echoes: Any = None) -> tuple[list[Outcome], list[str]]:
    """The samples, and notes for the user. `echoes` are those of a lone sample that was split."""
    from sirfarm.farm.blas_threads import one_thread
    from sirfarm.farm.tasks import describe_failure, make_sample

    if (context := _context(name)) is None:
        return [], []
    outcomes: list[Outcome] = []
    warnings: list[str] = []

    def make_remaining(backend: str) -> None:
        for index in indices[len(outcomes) :]:
            if _context(name) is None:
                break
            try:
                values = make_sample(context.plan, index, echoes, backend, warnings.append)
                outcomes.append(context.item(values))
            except Exception as error:
                outcomes.append(describe_failure(error, backend))

    with one_thread():
        _, notes = context.compute(make_remaining)
    return outcomes, [*notes, *warnings]


def echoes_task(name: str, index: int, region: SampleRegion) -> Any:
    context = _context(name)
    return "the stream has ended" if context is None else region_echoes(context, index, region)


def _context(name: str) -> StreamContext | None:
    """None once the stream has ended. Dask cannot stop a running task, so each task polls this."""
    context = get_worker().plugins.get(name)
    return context if isinstance(context, StreamContext) else None
