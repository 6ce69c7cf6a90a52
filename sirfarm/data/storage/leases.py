"""Telling a live run from a dead one, where no lock does, without comparing the clocks of two hosts."""

import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from sirfarm.errors import InputError, RunError

HEARTBEAT_SECONDS = 2.0
STALE_SECONDS = 12.0


def lease(run: str, beat: int = 0) -> bytes:
    """What a run shows of itself. It changes with every beat."""
    process = {"system": _system(), "pid": os.getpid(), "born": _birth(os.getpid())}
    return json.dumps({"run": run, "host": socket.gethostname(), **process, "beat": beat}).encode()


def holder(content: bytes | None) -> dict:
    with suppress(ValueError):
        if isinstance(found := json.loads(content or b""), dict):
            return found
    return {}


def wait_for_expiry(store: object, look: Callable[[], Mapping[str, bytes]]) -> Mapping[str, bytes]:
    """Return the leases that `look` finds once all are known to be dead. Refuse if one beats."""
    first = leases = look()
    deadline = time.monotonic() + STALE_SECONDS
    while not all(_has_ended(holder(content)) for content in leases.values()):
        if time.monotonic() >= deadline:
            break
        time.sleep(HEARTBEAT_SECONDS / 4)
        leases = look()
        for key, content in leases.items():
            if content != first.get(key):
                raise in_use(store, content)
    return leases


def in_use(store: object, content: bytes | None = None) -> InputError:
    found = holder(content)
    who = f" (process {found.get('pid')} on {found.get('host')})" if found else ""
    return InputError(
        f"{store} is in use by another sirfarm generate{who}. Wait for it, or choose another store with -o."
    )


@contextmanager
def heartbeat(run: str, renew: Callable[[bytes], None]) -> Iterator[None]:
    """Renew a lease in the background. A beat that fails costs nothing unless another run is watching."""
    ended = threading.Event()

    def beat() -> None:
        for number in count(1):
            if ended.wait(HEARTBEAT_SECONDS):
                return
            with suppress(OSError, InputError, RunError):
                renew(lease(run, number))

    thread = threading.Thread(target=beat, name="sirfarm-lease", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join(STALE_SECONDS)


def _has_ended(found: dict) -> bool:
    """True only of a process that we could see if it lived."""
    system = _system()
    return system is not None and found.get("system") == system and _birth(found["pid"]) != found["born"]


def _system() -> str | None:
    """Names the processes that this one can see. A host's name would not do: containers share those."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{Path('/proc/self/ns/pid').stat().st_ino}/{os.getuid()}"
    except OSError:
        return None


def _birth(pid: int) -> str | None:
    """When a live process began, which tells it from a later one of its number."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except (OSError, ValueError):
        return None
    return None if state in "ZX" else fields[18]
