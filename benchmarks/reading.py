"""Time shuffled batches of 8 MB samples against a plain loop over zarr, from a disk and from S3.

python -m benchmarks.reading [--samples N] [--block N] [--repeats N]

Both sides check every checksum. The files are in the page cache, and S3 is a small server on loopback
that waits 20 ms before each answer. It sends files straight from the kernel, where moto would itself
be the bottleneck.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import zarr

import sirfarm
from sirfarm.recipe import load_recipe
from tests.stores import fill

RECIPE = """
probe = { kind = "linear", elements = 128, pitch_mm = 0.3, width_mm = 0.27, height_mm = 5 }
pulse = { kind = "gaussian", center_frequency_mhz = 5.2, bandwidth = 0.7 }
acquisition.time_samples = 2048
sequences.input = { kind = "plane", angles_deg = { from = -7, to = 7, count = 8 } }

[phantom]
x_mm = [-5, 5]
y_mm = [-1, 1]
z_mm = [5, 10]
parts = [{ kind = "speckle", density_per_mm3 = 1 }]
"""
SAMPLE_BYTES = 8 * 2048 * 128 * 4
BATCH_SIZE = 8
LATENCY_SECONDS = 0.02


class Objects(BaseHTTPRequestHandler):
    """As much of S3 as a reader uses, over the files of the current folder."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        time.sleep(LATENCY_SECONDS)
        path = Path(unquote(self.path.partition("?")[0]).lstrip("/"))
        if ".." in path.parts or path.is_absolute() or not path.is_file():
            self._begin(404, {"Content-Length": 0})
            return
        size, headers = path.stat().st_size, {"ETag": '"1"'}
        first, _, last = self.headers.get("Range", "0-").removeprefix("bytes=").partition("-")
        span = range(size)[int(first) : int(last or size) + 1] if first else range(size)[-int(last) :]
        if ranged := "Range" in self.headers:
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
        self._begin(206 if ranged else 200, headers | {"Content-Length": len(span)})
        if self.command == "GET" and span:
            with path.open("rb") as file:
                self.connection.sendfile(file, span.start, len(span))

    do_HEAD = do_GET

    def _begin(self, status: int, headers: dict) -> None:
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def serve(self, folder: Path) -> None:
        os.chdir(folder)
        self.serve_forever()


@contextmanager
def served(folder: Path) -> Iterator[None]:
    """Point S3 clients at a process of our own, whose buckets are the folder's folders."""
    with Server(("127.0.0.1", 0), Objects) as server:
        process = multiprocessing.get_context("fork").Process(target=server.serve, args=(folder,))
        process.start()
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(
            AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.server_port}",
            AWS_ACCESS_KEY_ID="dummy",
            AWS_SECRET_ACCESS_KEY="dummy",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_EC2_METADATA_DISABLED="true",
            AWS_CONFIG_FILE=os.devnull,
            AWS_SHARED_CREDENTIALS_FILE=os.devnull,
            no_proxy="127.0.0.1",
        )
        try:
            yield
        finally:
            process.terminate()
            process.join()


def with_zarr(store: str, order: np.ndarray) -> Iterator[np.ndarray]:
    """Sample by sample, and not charged for stacking them."""
    rf = zarr.open_array(f"{store}/sequences/input/rf", mode="r", zarr_format=3)
    return (rf[index] for index in order.tolist())


def with_sirfarm(store: str, order: np.ndarray) -> Iterator[np.ndarray]:
    return (rf for batch in sirfarm.open(store, "input").batches(BATCH_SIZE) for rf in batch["input"])


def rate(read: Callable[[str, np.ndarray], Iterator[np.ndarray]], store: str, order: np.ndarray) -> float:
    """MB/s over one epoch, opening included, so that no cache is warm but the system's."""
    began = time.perf_counter()
    marks = [float(rf.flat[0]) for rf in read(store, order)]
    seconds = time.perf_counter() - began
    if marks != (order / 64).tolist():
        raise RuntimeError(f"{read.__name__} gave the wrong samples")
    return len(order) * SAMPLE_BYTES / seconds / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--block", type=int, nargs="+", default=[1, 4], help="samples in each file")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| From | Samples in a file | zarr, MB/s | sirfarm, MB/s | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name, served(folder := Path(name)):
        (folder / "recipe.toml").write_text(RECIPE)
        recipe, path = load_recipe(folder / "recipe.toml", samples=options.samples), folder / "bucket/a.zarr"
        for block in options.block:
            fill(path, recipe, block=block, overwrite=True)
            order = next(sirfarm.open(path, []).batches(options.samples))["index"]
            for source, store in (("disk", str(path)), ("S3, 20 ms", "s3://bucket/a.zarr")):
                rounds = [
                    [rate(read, store, order) for read in (with_zarr, with_sirfarm)]
                    for _ in range(1 + options.repeats)
                ][1:]  # the first pays for imports and connections
                theirs, ours = map(statistics.median, zip(*rounds, strict=True))
                print(
                    f"| {source} | {block} | {theirs:,.0f} | {ours:,.0f} | {ours / theirs:.1f} |", flush=True
                )


if __name__ == "__main__":
    main()
