"""What a stream's workers do: make samples, and return them as a reader of the store would."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np
from distributed import WorkerPlugin, get_worker

from sirfarm.data.reading.selection import Part
from sirfarm.farm.gpu.backend_choice import Choice, worker_backend
from sirfarm.farm.plan import Plan
from sirfarm.farm.sample_regions import SampleRegion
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
class StreamContext(WorkerPlugin):
    """All that a stream's tasks share. Dask sends it once to each worker, also to those that join later."""

    name: str
    plan: Plan
    backend: str  # as asked for
    parts: dict[str, Part]

    def choose(self) -> Choice:
        return worker_backend(self.backend, self.plan.recipe, self.name, get_worker().address)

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

    outcomes: list[Outcome] = []
    if (context := _context(name)) is None:
        return outcomes, []
    backend, note = context.choose()
    notes = [note] if note else []
    with one_thread():
        for index in indices:
            if _context(name) is None:
                break
            try:
                outcomes.append(context.item(make_sample(context.plan, index, echoes, backend, notes.append)))
            except Exception as error:
                outcomes.append(describe_failure(error, backend))
    return outcomes, notes


def echoes_task(name: str, index: int, region: SampleRegion) -> Any:
    from sirfarm.farm.tasks import simulate_region

    if (context := _context(name)) is None:
        return "the stream has ended"
    return simulate_region(context.plan.recipe, index, region, context.choose().backend)


def _context(name: str) -> StreamContext | None:
    """None once the stream has ended. Dask cannot stop a running task, so each task polls this."""
    context = get_worker().plugins.get(name)
    return context if isinstance(context, StreamContext) else None
