"""The worker processes of a local cluster.

They are plain subprocesses. Unlike multiprocessing, that never imports the user's script again, and
lets them load their libraries before the scheduler exists.
"""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from sirfarm.errors import RunError
from sirfarm.farm.executors.resources import Slot

ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)
# Dask gives up on a task at its fourth death, then on its second try, and then on a sample by itself.
_DEATHS_PER_WORKER = 12


def child_environment() -> dict[str, str]:
    """For a Python process that finds the same modules as this one, and keeps its libraries to one thread."""
    path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return os.environ | ONE_THREAD | {"PYTHONPATH": path}


class WorkerProcesses:
    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._scheduler: tuple[str, str] | None = None  # its address and key
        self._slots: Sequence[Slot] = ()
        self._deaths = 0

    @property
    def threads(self) -> int:
        return sum(slot.threads for slot in self._slots)

    def start(self, slots: Sequence[Slot]) -> None:
        """Have one process per slot. Until `connect`, a later call can reassign them and add more."""
        self._slots = slots
        while len(self._processes) < len(slots):
            self._processes.append(self._spawn(len(self._processes)))

    def connect(self, address: str, key: str) -> None:
        self._scheduler = address, key
        for slot, process in enumerate(self._processes):
            self._send_settings(process, slot)

    def supervise(self, *, progressed: bool) -> None:
        """Replace dead workers, unless they keep dying while no task finishes."""
        if progressed:
            self._deaths = 0
        for slot, process in enumerate(self._processes):
            if (status := process.poll()) is None:
                continue
            self._deaths += 1
            if self._deaths > _DEATHS_PER_WORKER * len(self._processes):
                how = f"by signal {-status}" if status < 0 else f"with status {status}"
                raise RunError(
                    f"The workers keep dying, the last {how}. If memory is short, try fewer --workers."
                )
            self._processes[slot] = self._spawn(slot)

    def stop(self) -> None:
        # They hold nothing that a kill could lose, and a graceful close would wait for running kernels.
        for process in self._processes:
            process.kill()
        while self._processes:
            self._processes.pop().communicate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _spawn(self, slot: int) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "sirfarm.farm.executors.worker_main", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=child_environment(),
            start_new_session=True,  # Ctrl-C is for the client, which then stops the workers
        )
        self._send_settings(process, slot)
        return process

    def _send_settings(self, process: subprocess.Popen[bytes], slot: int) -> None:
        """Through a pipe, since other users may be able to read a command line or an environment."""
        if self._scheduler and process.stdin:
            with suppress(BrokenPipeError):  # `supervise` will find it dead
                process.stdin.write(f"{json.dumps([*self._scheduler, self._slots[slot]])}\n".encode())
            process.stdin.close()
            process.stdin = None
