"""The file of `--cluster`: the resources of a batch job, and a check that a run fits them."""

import os
import sys
import unicodedata
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Self

import psutil
from distributed.utils import get_ip_interface
from pydantic import ValidationError, model_validator

from sirfarm.errors import InputError
from sirfarm.farm.plan import Plan
from sirfarm.recipe.io.toml_file import read_document
from sirfarm.recipe.key_errors import Refusal, explain, shown, suggestion
from sirfarm.recipe.keys import Fixed, Reader, Table, key
from sirfarm.recipe.values import Limits
from sirfarm.wording import format_bytes, format_duration

_KINDS = ("slurm", "pbs", "lsf", "sge")
_MAX_MARGIN_SECONDS = 300
_SYNONYMS = {  # the schedulers' own terms, and our keys without their unit
    "memory_gb": ("mem",),
    "walltime_min": ("wall", "time"),
    "queue": ("partition",),
    "account": ("project",),
    "cores": ("cpus", "ncpus"),
    "setup": ("job_script_prologue", "prologue"),
    "directives": ("job_extra",),
}


@dataclass(frozen=True)
class _Text(Reader):
    """One line of text, or with `many` a list of them."""

    many: bool = False
    barred: str = ""

    def read(self, raw: Any, word: str, folder: Path) -> str | tuple[str, ...]:
        if not self.many:
            return self._line(raw)
        return tuple(self._line(line) for line in (raw if isinstance(raw, list) else [raw]))

    def _line(self, raw: Any) -> str:
        if not isinstance(raw, str) or not raw.strip():
            raise Refusal(f"is {shown(raw)}, but must be some text in quotes.")
        for letter in raw:
            if letter in self.barred or unicodedata.category(letter) == "Cc":
                advice = "Give each line as an entry of a list." if self.many else "Leave it out."
                raise Refusal(f"holds {letter!r}, which is not allowed there in a job script. {advice}")
        return raw


class _Kind(Reader):
    def read(self, raw: Any, word: str, folder: Path) -> str:
        if raw not in _KINDS:
            raise Refusal(f"is {shown(raw)}, not a known kind. {suggestion(str(raw), _KINDS)}")
        return str(raw)


class _Folder(_Text):
    def read(self, raw: Any, word: str, folder: Path) -> Any:
        path = (folder / os.path.expanduser(self._line(raw))).absolute()  # noqa: PTH111 - Path's raises
        nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise Refusal(f"is {path}, but nothing can be written in {nearest}. Give another shared folder.")
        return path


_Name = Annotated[str | None, _Text(barred="\"'`$\\#")]  # each queue has its own rules for these
_Lines = Annotated[tuple[str, ...], _Text(many=True)]
_PORT = Fixed(Limits(0, 65_535, whole=True))
_MINUTES = Fixed(Limits(0.05, 1e6, hint="Check that the value is in minutes."))


class ClusterFile(Table):
    kind: Annotated[str, _Kind()] = key(f"the batch system, one of {', '.join(_KINDS)}")
    jobs: Annotated[int, Fixed(Limits(1, 10_000, whole=True))] = key(
        "the maximum number of queued and running jobs"
    )
    cores: Annotated[int, Fixed(Limits(1, 4096, whole=True))] = key("cores per job, all on one node")
    memory_gb: Annotated[float, Fixed(Limits(0.1, 1e5, hint="Check that the value is in GB."))] = key(
        "the memory per job, in GB"
    )
    walltime_min: Annotated[float, _MINUTES] = key("the time limit per job, in minutes")
    gpus: Annotated[int, Fixed(Limits(0, 64, whole=True))] = key("GPUs per job", 0)
    margin_min: Annotated[float | None, _MINUTES] = key("how long before the limit workers retire", None)
    queue: _Name = key("the queue or partition", None)
    account: _Name = key("the account or project", None)
    directives: _Lines = key("extra scheduler options, in its own syntax", [])
    setup: _Lines = key("shell lines that run before the workers start", [])
    python: _Lines = key("the workers' Python, or the words of a command that runs it", sys.executable)
    folder: Annotated[Path, _Folder()] = key("a shared folder for keys and logs", "sirfarm-jobs")
    interface: Annotated[str | None, _Text()] = key("the network interface of the scheduler", None)
    port: Annotated[int, _PORT] = key("the scheduler's port, or 0 for any", 0)
    dashboard_port: Annotated[int | None, _PORT] = key("where to serve Dask's dashboard, on loopback", None)
    tls: bool = key("whether traffic is encrypted and authenticated", True)

    @classmethod
    def _advice(cls, word: str) -> str:
        meant = (known for known, others in _SYNONYMS.items() if word.lower().startswith(others))
        if (known := next(meant, None)) is None:
            return super()._advice(word)
        return f"Did you mean {known}? It is {cls.model_fields[known].description}."

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cores < self.gpus:
            raise Refusal(f"is {self.cores}, too few for {self.gpus} GPUs. Give each at least one.", "cores")
        if self.working_seconds <= 0:
            raise Refusal("leaves no time to work. Make it less than walltime_min.", "margin_min")
        if not self.python:
            raise Refusal("is an empty list. Give the path of a Python that has sirfarm.", "python")
        if self.dashboard_port is not None and not find_spec("bokeh"):
            raise Refusal("needs Bokeh. Install it: pip install bokeh", "dashboard_port")
        if self.interface is not None:
            try:
                get_ip_interface(self.interface)
            except ValueError:
                raise Refusal(
                    f"is {shown(self.interface)}, which has no IPv4 address on this machine. "
                    f"Its interfaces are: {', '.join(psutil.net_if_addrs())}.",
                    "interface",
                ) from None
        return self

    @property
    def margin_seconds(self) -> float:
        if self.margin_min is not None:
            return 60 * self.margin_min
        return min(60 * self.walltime_min / 5, _MAX_MARGIN_SECONDS)

    @property
    def working_seconds(self) -> float:
        return 60 * self.walltime_min - self.margin_seconds

    def workers(self, plan: Plan, backend: str, per_gpu: int) -> int:
        """The cores that a job uses. With GPUs, as many as its memory allows, and with `gpu` only theirs."""
        if not self.gpus:
            return self.cores
        fit = max(self.gpus, int(self.memory_gb * 1e9 // plan.memory))
        return min(self.cores, fit, per_gpu * self.gpus if backend == "gpu" else fit)


def load_cluster(source: str | os.PathLike[str], plan: Plan, backend: str) -> ClusterFile:
    """Read a cluster file, and reject it if its jobs cannot do this run."""
    path = Path(source)
    document = read_document(path)[1]
    try:
        cluster = ClusterFile.model_validate(document, context=path.parent)
        _check_fit(cluster, plan, backend)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in explain(error))) from None
    except Refusal as refusal:
        raise InputError(f"{path}: {refusal}") from None
    return cluster


def _check_fit(cluster: ClusterFile, plan: Plan, backend: str) -> None:
    if backend not in ("auto", "gpu" if cluster.gpus else "cpu"):
        raise Refusal(f"is {cluster.gpus}, but --backend is {backend}. Change one of them.", "gpus")
    at_once = min(cluster.gpus or cluster.cores, plan.tasks)
    if at_once * plan.memory > cluster.memory_gb * 1e9:
        raise Refusal(
            f"is {cluster.memory_gb:g}, but a job runs {at_once:,} of the tasks of {plan.source} at once, "
            f"and each needs about {format_bytes(plan.memory)}. "
            f"Ask for more than {format_bytes(at_once * plan.memory)}, or "
            f"for fewer {'GPUs' if cluster.gpus else 'cores'}.",
            "memory_gb",
        )
    seconds = plan.setup + plan.seconds * min(plan.layout.block, plan.recipe.samples) / len(plan.regions)
    if not cluster.gpus and seconds > cluster.working_seconds:
        raise Refusal(
            f"leaves a worker {format_duration(cluster.working_seconds)}, and its first task of "
            f"{plan.source} takes about {format_duration(seconds)}. Ask for more time.",
            "walltime_min",
        )
