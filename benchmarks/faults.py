"""Runs that are struck at a seeded random moment, resumed, and compared with an undisturbed one.

python -m benchmarks.faults [--rounds 300] [--seed 0] [FAULT ...]

A fault that ends in +labels strikes a run that adds labels to a finished store.
"""

import argparse
import errno
import json
import os
import random
import resource
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path

import psutil

from benchmarks.rig import LIGHT, Rig
from sirfarm.data import ledger
from sirfarm.data.verify import verify_store
from sirfarm.farm import plan, tasks

KILLS = ("worker", "client", "sigterm", "worker", "client", "scheduler", "worker", "client")
LOCAL = ("local-worker", "local-client")  # slow, since their workers are started afresh
OTHERS = ("preemption", "full-worker", "full-workers", "full-client", "failed-writes", "damage")
_LABELS = "+labels"
_NEW_LABELS = '[labels.image]\nkind = "image"\nsequence = "target"\npixel_mm = 0.25\n'
# What the struck run may end with. A kill may also come when it has just finished.
_STATUSES = {"client": {0, -9}, "local-client": {0, -9}, "sigterm": {0, 1, -15}, "scheduler": {0, 1, 2}}
_STATUSES |= {"full-workers": {1}, "full-client": {1}, "failed-writes": {0, 1, 2}, "damage": {0, -9}}
_FAILING_SHARE = 0.1  # of syncs and renames
_LIMIT_SECONDS = 180
_LAST_ENTRIES = 5  # the files of one block


class Trial:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._store = rig, rig.recipe.with_suffix(".zarr")
        self._unlabelled, self._failing = rig.recipe.with_name("unlabelled"), rig.recipe.with_name("failing")
        rig.recipe.write_text(LIGHT + _NEW_LABELS)
        tasks.make_sample(plan.load_plan(rig.recipe), 0)  # loads the beamformer before the forks
        os.fsync, os.replace = (_failing_while(self._failing, call) for call in (os.fsync, os.replace))
        self._start_cluster()
        rig.recipe.write_text(LIGHT[: LIGHT.index("[labels.coarse]")])
        self._expect(rig.generate(self._unlabelled), {0})
        rig.recipe.write_text(LIGHT + _NEW_LABELS)
        self._expect(rig.generate(self._store), {0})
        self._undisturbed = _contents(self._store)

    def round(self, fault: str, rng: random.Random) -> bool:
        """Strike, resume and compare. True if the fault met a run that was still going."""
        shutil.rmtree(self._store)
        if labelling := fault.endswith(_LABELS):
            shutil.copytree(self._unlabelled, self._store)
        fault, first = fault.removesuffix(_LABELS), len(_contents(self._store))
        local = fault in LOCAL
        if fault.startswith("full"):
            struck = self._fill_disk(fault)
        else:
            client = self._rig.generate(self._store, local=local)
            # The moment is told by the store's growth, so that it falls in mid-run under any load.
            growth = len(self._undisturbed) - first - (0 if labelling else _LAST_ENTRIES)
            self._await_entries(client, first + int(growth * rng.random() ** (1 if labelling else 0.5)))
            time.sleep(rng.uniform(0, 0.02))
            struck = client.is_alive()
            self._strike(fault, client, rng)
            self._expect(client, _STATUSES.get(fault, {0}))
            self._failing.unlink(missing_ok=True)
        if fault == "damage":
            _damage(self._store, rng)
        elif labelling and verify_store(self._store)["intact"] != verify_store(self._unlabelled)["intact"]:
            raise SystemExit(f"After the fault {fault}, samples that were done are lost.")
        if fault == "scheduler":
            for worker in self._workers:
                worker.kill()
            self._start_cluster()
        self._expect(self._rig.generate(self._store, "--json", local=local), {0})
        summary = next(line for line in self._rig.log.read_text().splitlines() if line.startswith("{"))
        if labelling and fault != "damage" and json.loads(summary)["generated"]:
            raise SystemExit(f"After the fault {fault}, adding labels simulated samples again.")
        found = _contents(self._store)
        if wrong := sorted({name for name, _ in found.items() ^ self._undisturbed.items()}):
            raise SystemExit(f"After the fault {fault}, these differ from an undisturbed run: {wrong}")
        return struck

    def _strike(self, fault: str, client: BaseProcess, rng: random.Random) -> None:
        match fault:
            case "client" | "local-client" | "damage":
                client.kill()
            case "failed-writes":
                self._failing.touch()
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
        """Have the kernel refuse all but tiny files, for the client from mid-run on."""
        full = {"full-worker": self._workers[:1], "full-workers": self._workers}.get(fault, [])
        for worker in full:
            _limit_files(worker, 100)
        client = self._rig.generate(self._store)
        if not full:
            self._await_entries(client, len(self._undisturbed) - 6 * _LAST_ENTRIES)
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


def _failing_while(flag: Path, call: Callable[..., None]) -> Callable[..., None]:
    """While the flag exists, some calls fail with EIO, before or after they take effect."""

    def failing(*arguments: object) -> None:
        fails = flag.exists() and random.random() < _FAILING_SHARE
        if not fails or random.random() < 0.5:
            call(*arguments)
        if fails:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    return failing


def _damage(store: Path, rng: random.Random) -> None:
    """Delete, truncate or flip a bit of up to four files, and then do as the manual says: verify."""
    files = sorted(
        p
        for p in store.rglob("*")
        if p.is_file() and p.stat().st_size and "/." not in f"/{p.relative_to(store)}"
    )
    root, copy = store / "zarr.json", store / "done/root.copy"
    spared = rng.choice([root, copy]) if copy in files else root  # each is restored from the other
    files = [path for path in files if path != spared]
    records = [path for path in files if path.parent in (store, store / "done")]  # few, but they matter most
    for path in {rng.choice(group) for group in (files, files, files, records) if group}:
        content = bytearray(path.read_bytes())
        place, kind = rng.randrange(len(content)), rng.choice(["delete", "truncate", "flip"])
        content[place] ^= 1 << rng.randrange(8)
        path.write_bytes(content[:place] if kind == "truncate" else content)
        if kind == "delete":
            path.unlink()
    if root in files or root.exists():  # else the kill came before there was a store
        verify_store(store)


def _limit_files(process: BaseProcess, size: int) -> None:
    psutil.Process(process.pid).rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def _contents(store: Path) -> dict[str, bytes | None]:
    """Folders too, so that a stray one shows."""
    return {str(p.relative_to(store)): p.read_bytes() if p.is_file() else None for p in store.rglob("*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ", ".join(dict.fromkeys((*KILLS, *LOCAL, *OTHERS)))
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=f"taken in turn: {names}")
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := {fault.removesuffix(_LABELS) for fault in options.faults} - {*KILLS, *LOCAL, *OTHERS}:
        parser.error(f"{unknown.pop()} is not one of {names}")
    mix = (*KILLS, *LOCAL, *OTHERS, "failed-writes", "damage", "damage", "damage")
    faults = options.faults or [fault + job for fault in mix for job in ("", _LABELS)]
    ledger._FLUSH_SECONDS = ledger._TIME_BETWEEN_FLUSHES = 0  # so that kills often land within a flush
    sys.dont_write_bytecode = True  # on a full disk, Python would leave truncated .pyc files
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
