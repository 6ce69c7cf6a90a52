"""How many workers a machine gets, and which of them use which GPU."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from sirfarm.errors import InputError
from sirfarm.wording import format_bytes

if TYPE_CHECKING:
    from sirfarm.farm.plan import Plan

REDUCE_MEMORY = "Use fewer scatterers, transmits, time samples or pixels"
# The host's part of a GPU task mostly holds the GIL, so a device is fed by processes and not by threads.
WORKERS_PER_GPU = 4


class Slot(NamedTuple):
    """One worker process."""

    threads: int = 1
    gpu: int | None = None  # its position among the visible devices
    sharers: int = 1  # the processes of this run on that GPU


class Gpus(NamedTuple):
    """The devices that a run may use."""

    positions: Sequence[int] = ()  # among the visible devices
    exclusive: bool = False  # whether the driver allows only one process per device


class Share(NamedTuple):
    """A process's part of its machine: it is one of `ranks` that run there."""

    rank: int = 0
    ranks: int = 1

    @classmethod
    def of_torchrun(cls) -> "Share":
        """The whole machine, unless torchrun's variables are set."""
        rank, ranks = (os.environ.get(name, "") for name in ("LOCAL_RANK", "LOCAL_WORLD_SIZE"))
        valid = rank.isdecimal() and ranks.isdecimal() and int(rank) < int(ranks)
        return cls(int(rank), int(ranks)) if valid else cls()

    def cores(self, total: int) -> int:
        return max(1, len(range(self.rank, total, self.ranks)))

    def gpus(self, total: int) -> range:
        """Starts with the device that this rank trains on. With too few devices, ranks share them."""
        return range(self.rank % total, total, self.ranks)


def local_cores(plan: "Plan", asked: int | None, tasks: int, share: Share, gpus: int = 0) -> int:
    """The number requested, or as many as the cores and the memory allow, but no more than `tasks`."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    fit = MEMORY_LIMIT // plan.memory
    need = (
        f"{plan.source}: a task needs about {format_bytes(plan.memory)} of memory, "
        f"and this machine allows {format_bytes(MEMORY_LIMIT)}"
    )
    if not fit:
        raise InputError(f"{need}. {REDUCE_MEMORY}, or a larger machine.")
    if asked is not None and min(asked, tasks) > fit:
        raise InputError(f"{need}, too little for {asked} workers. Use --workers {fit} or fewer.")
    return min(asked or min(max(share.cores(CPU_COUNT), gpus), share.cores(fit)), tasks)


def assign_slots(cores: int, gpus: Gpus, per_gpu: int) -> list[Slot]:
    """Each GPU gets up to `per_gpu` cores, in turn. Each remaining core gets a CPU worker."""
    feeders = [gpu for _ in range(min(per_gpu, cores)) for gpu in gpus.positions][:cores]
    counts = Counter(feeders)
    if gpus.exclusive:
        slots = [Slot(count, gpu) for gpu, count in counts.items()]
    else:
        slots = [Slot(1, gpu, counts[gpu]) for gpu in feeders]
    return slots + [Slot()] * (cores - len(feeders))
