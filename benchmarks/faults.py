"""Runs that are struck at a seeded random moment, resumed, and compared with an undisturbed one.

python -m benchmarks.faults [--rounds 100] [--seed 0] [FAULT ...]
"""

import argparse
import os
import random
import resource
import shutil
import tempfile
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path

import psutil

from benchmarks.rig import Rig
from sirfarm.data import ledger

KILLS = ("worker", "client", "sigterm", "worker", "client", "scheduler", "worker", "client")
LOCAL = ("local-worker", "local-client")  # slow, since their workers are started afresh
OTHERS = ("preemption", "full-worker", "full-workers", "full-client")
# What the struck run may end with. A kill may also come when it has just finished.
_STATUSES = {"client": {0, -9}, "local-client": {0, -9}, "sigterm": {0, 1, -15}, "scheduler": {0, 1, 2}}
_STATUSES |= {"full-workers": {1}, "full-client": {1}}
_LIMIT_SECONDS = 180
_LAST_ENTRIES = 4  # the files of one block


class Trial:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._store = rig, rig.recipe.with_suffix(".zarr")
        self._start_cluster()
        self._expect(rig.generate(self._store), {0})
        self._undisturbed = _contents(self._store)

    def round(self, fault: str, rng: random.Random) -> bool:
        """Strike, resume and compare. True if the fault met a run that was still going."""
        shutil.rmtree(self._store)
        local = fault in LOCAL
        if fault.startswith("full"):
            struck = self._fill_disk(fault)
        else:
            client = self._rig.generate(self._store, local=local)
            # The moment is told by the store's growth, so that it falls in mid-run under any load.
            self._await_entries(client, int((len(self._undisturbed) - _LAST_ENTRIES) * rng.random() ** 0.5))
            time.sleep(rng.uniform(0, 0.02))
            struck = client.is_alive()
            self._strike(fault, client, rng)
            self._expect(client, _STATUSES.get(fault, {0}))
        if fault == "scheduler":
            for worker in self._workers:
                worker.kill()
            self._start_cluster()
        self._expect(self._rig.generate(self._store, local=local), {0})
        found = _contents(self._store)
        if wrong := sorted({name for name, _ in found.items() ^ self._undisturbed.items()}):
            raise SystemExit(f"After the fault {fault}, these differ from an undisturbed run: {wrong}")
        return struck

    def _strike(self, fault: str, client: BaseProcess, rng: random.Random) -> None:
        match fault:
            case "client" | "local-client":
                client.kill()
            case "sigterm":
                client.terminate()
            case "scheduler":
                self._scheduler.kill()
            case "worker":
                self._replace_worker(rng.randrange(2))
            case "local-worker":
                with suppress(psutil.NoSuchProcess, IndexError):
                    rng.choice(psutil.Process(client.pid).children()).kill()
            case "preemption":
                for _ in range(40):
                    if client.is_alive():
                        self._replace_worker(rng.randrange(2))
                        time.sleep(rng.uniform(0, 0.1))

    def _fill_disk(self, fault: str) -> bool:
        """Let files grow to a kilobyte and no more, for the client from mid-run on."""
        full = {"full-worker": self._workers[:1], "full-workers": self._workers}.get(fault, [])
        for worker in full:
            _limit_files(worker, 1000)
        client = self._rig.generate(self._store)
        if not full:
            self._await_entries(client, len(self._undisturbed) - 8 * _LAST_ENTRIES)
            _limit_files(client, 1000)
        self._expect(client, _STATUSES.get(fault, {0}))
        if client.exitcode and "File too large" not in self._rig.log.read_text():
            raise SystemExit(f"The cause was not named:\n{self._rig.log.read_text()}")
        for worker in full:
            _limit_files(worker, resource.RLIM_INFINITY)
        return True

    def _await_entries(self, client: BaseProcess, count: int) -> None:
        while client.is_alive() and sum(len(a) + len(b) for _, a, b in os.walk(self._store)) < count:
            time.sleep(0.005)

    def _start_cluster(self) -> None:
        self._scheduler = self._rig.scheduler()
        self._workers = [self._rig.worker(), self._rig.worker()]

    def _replace_worker(self, place: int) -> None:
        self._workers[place].kill()
        self._workers[place] = self._rig.worker()

    def _expect(self, client: BaseProcess, statuses: set[int]) -> None:
        client.join(_LIMIT_SECONDS)
        said = self._rig.log.read_text()
        if client.exitcode not in statuses or "Traceback" in said or "samples failed" in said:
            raise SystemExit(f"The command ended with {client.exitcode}, and said:\n{said}")


def _limit_files(process: BaseProcess, size: int) -> None:
    psutil.Process(process.pid).rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def _contents(store: Path) -> dict[str, bytes | None]:
    """Folders too, so that a stray one shows."""
    return {str(p.relative_to(store)): p.read_bytes() if p.is_file() else None for p in store.rglob("*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ", ".join(dict.fromkeys((*KILLS, *LOCAL, *OTHERS)))
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=f"taken in turn: {names}")
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.faults) - {*KILLS, *LOCAL, *OTHERS}:
        parser.error(f"{unknown.pop()} is not one of {names}")
    faults = options.faults or (*KILLS * 2, "preemption", "worker", *LOCAL)
    ledger._FLUSH_SECONDS = ledger._TIME_BETWEEN_FLUSHES = 0  # so that kills often land within a flush
    rounds, struck, began = Counter[str](), Counter[str](), time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), block=4) as rig:
        trial = Trial(rig)
        for number in range(options.rounds):
            fault = faults[number % len(faults)]
            print(f"round {number}: {fault}, at {time.monotonic() - began:.0f} s", flush=True)
            struck[fault] += trial.round(fault, random.Random(f"{options.seed} {number}"))
            rounds[fault] += 1
    for fault, count in rounds.items():
        print(f"{fault}: {count} rounds, {struck[fault]} of them in mid-run")
    print(f"All {options.rounds} stores equal the undisturbed one. {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
