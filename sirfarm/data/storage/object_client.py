"""Object-store client interface, with retries."""

import os
import random
import threading
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from itertools import count
from typing import BinaryIO, NamedTuple, Protocol, TypeVar

from sirfarm.errors import InputError

Result = TypeVar("Result")

SCHEMES = {"s3": "s3", "gs": "gcs", "az": "azure"}  # and the extra that each needs
PART_BYTES = 8 * 2**20
PARTS_AT_ONCE = 4

_PAUSE_SECONDS = (0.05, 8.0)


class Failure(Exception):
    """A request failed. The text holds no secret."""


class Rejected(Failure):
    """A permanent failure, which is not retried."""


class Changed(Failure):
    """A conditional request found another version of the object."""


class Page(NamedTuple):
    files: list[tuple[str, int]]
    after: str | None  # where the next page begins


class ObjectClient(Protocol):
    """One process's connection to a bucket. Each method makes one attempt, and may be repeated."""

    def head(self, key: str) -> tuple[int, str | None]:
        """The object's size and version."""

    def get(self, key: str, span: range | None = None, version: str | None = None) -> bytes: ...

    def get_into(self, key: str, start: int, buffers: Sequence[memoryview], version: str | None) -> int:
        """Fill buffers in turn, as far as the object goes, and return the number of bytes."""

    def end(self, key: str, size: int) -> tuple[bytes, int, str | None]:
        """The object's last bytes, its size and its version."""

    def put(self, key: str, content: bytes, *, new: bool = False) -> None:
        """With `new`, only if there is no such object."""

    def upload(self, key: str, file: BinaryIO) -> None:
        """Send a large file in parts, of which only a few are in memory."""

    def copy(self, source: str, target: str, size: int) -> None:
        """It returns once the target is complete."""

    def delete(self, keys: Sequence[str]) -> None:
        """Up to 1,000 objects, which need not exist."""

    def page(self, prefix: str, after: str | None) -> Page: ...

    def abort_uploads(self, prefix: str, ours: Callable[[str], bool]) -> None:
        """Drop the parts of unfinished uploads, where the service would keep them for ever."""

    def classify(self, error: Exception) -> Failure | FileNotFoundError: ...


def with_retries(client: ObjectClient, request: Callable[[ObjectClient], Result], seconds: float) -> Result:
    """Repeat a request until it works, gets a definite answer, or has been failing for `seconds`."""
    deadline = None
    for tries in count():
        try:
            return request(client)
        except Exception as error:
            failure = client.classify(error)
        # Outside the handler, or the library's error would travel on as the context, request and all.
        deadline = deadline or time.monotonic() + seconds
        if type(failure) is not Failure or time.monotonic() >= deadline:
            break
        pause(tries)
    raise failure


def pause(tries: int) -> None:
    """Exponential backoff with jitter."""
    time.sleep(min(_PAUSE_SECONDS[0] * 2 ** min(tries, 20), _PAUSE_SECONDS[1]) * _jitter.uniform(0.5, 1))


def connect(scheme: str, bucket: str) -> ObjectClient:
    """This process's connection, made with the credentials that it finds for itself."""
    settings = frozenset(
        (k, os.environ[k]) for k in os.environ if k.startswith(("AWS_", "GOOGLE_", "AZURE_"))
    )
    with _connections.lock:
        if (key := (scheme, bucket, settings)) not in _connections.made:
            _connections.made[key] = _new_connection(scheme, bucket)
        return _connections.made[key]


def _new_connection(scheme: str, bucket: str) -> ObjectClient:
    try:
        module = import_module(
            "sirfarm.data.storage.s3" if scheme == "s3" else "sirfarm.data.storage.gcs_azure"
        )
    except ImportError as error:
        raise InputError(
            f"A store at {scheme}:// needs the package {error.name}, here and on every worker. "
            f"Install it with: pip install 'sirfarm[{SCHEMES[scheme]}]'"
        ) from None
    try:
        return module.connect(scheme, bucket)
    except InputError:
        raise
    except Exception as error:
        cause = type(error).__name__  # its text may quote a setting
    raise Rejected(f"the settings for {scheme}:// are incomplete or wrong ({cause})")


class _Connections:
    def __init__(self) -> None:
        self.reset()
        os.register_at_fork(after_in_child=self.reset)  # a child must not share its parent's sockets

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.made: dict[object, ObjectClient] = {}


_connections = _Connections()
_jitter = random.SystemRandom()  # leaves the user's seeded generator alone
