"""Leases with heartbeats: they detect a dead run without file locks or synchronized clocks."""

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
    """The content of a run's lease, which changes with every heartbeat."""
    process = {"system": system_id(), "pid": os.getpid(), "born": _start_time(os.getpid())}
    return json.dumps({"run": run, "host": socket.gethostname(), **process, "beat": beat}).encode()


def holder(content: bytes | None) -> dict:
    with suppress(ValueError):
        if isinstance(found := json.loads(content or b""), dict):
            return found
    return {}


def wait_for_expiry(store: object, read_leases: Callable[[], Mapping[str, bytes]]) -> Mapping[str, bytes]:
    """Return the leases once all have expired. Raises InputError if one is renewed."""
    first = leases = read_leases()
    deadline = time.monotonic() + STALE_SECONDS
    while not all(_has_ended(holder(content)) for content in leases.values()):
        if time.monotonic() >= deadline:
            break
        time.sleep(HEARTBEAT_SECONDS / 4)
        leases = read_leases()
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
    """Renew a lease in the background. A failed renewal matters only if another run is waiting."""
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
    """True if the holder ran on this system and has exited."""
    system = system_id()
    return system is not None and found.get("system") == system and _start_time(found["pid"]) != found["born"]


def system_id() -> str | None:
    """Identifies the boot, PID namespace and user. Containers can share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{Path('/proc/self/ns/pid').stat().st_ino}/{os.getuid()}"
    except OSError:
        return None


def _start_time(pid: int) -> str | None:
    """A live process's start time, which distinguishes it from a later one with the same PID."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except (OSError, ValueError):
        return None
    return None if state in "ZX" else fields[18]
