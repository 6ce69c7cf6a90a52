import os
import shutil
import subprocess

import pytest
from distributed import Client, Security

from sirfarm import generate
from tests.deploy.manifests import KUBERNETES
from tests.deploy.node import LOOPBACK, Node, Pod, make_keys
from tests.s3 import s3, s3_server  # noqa: F401
from tests.stores import TINY, digests


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with Node("volume", tmp_path_factory.mktemp("node")) as node:
        yield node


@pytest.fixture(scope="module")
def scheduler(node):
    pod = Pod(node, "scheduler", "scheduler").start()
    pod.await_line("Scheduler at")
    return pod


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    (folder / "recipe.toml").write_text(TINY)
    generate(folder / "recipe.toml", folder / "local.zarr", workers=1, backend="cpu", progress=False)
    return digests(folder / "local.zarr")


def test_the_pods_make_the_store_of_a_local_run_though_some_are_preempted(node, scheduler, local):
    def job(name, text):
        """A Job's pod that has read its recipe, which is then taken out of every worker's sight."""
        clients = scheduler.log().count("Receive client connection")
        pod = Pod(node, "generate", name, {"recipe.toml": text}).start()
        scheduler.await_line("Receive client connection", times=clients + 1)
        shutil.rmtree(pod.volumes["recipe"])
        return pod

    half = TINY.replace("samples = 6", "samples = 3")
    assert job("preempted", half).preempt() == 1

    restarted = job("restarted", half)
    first, second = (Pod(node, "worker", name).start() for name in ("first", "second"))
    assert restarted.status() == 0, restarted.log()
    for worker in (first, second):
        worker.await_line("Registered to")
        assert worker.probes() == {200}
    assert first.preempt() == 0

    extended = Pod(node, "generate", "extended", {"recipe.toml": TINY})
    for name in extended.containers:
        assert extended.start(name).status() == 0, extended.log()
    assert second.preempt() == 0
    assert digests(node.data / "dataset.zarr") == local
    assert not [pod.log() for pod in (scheduler, restarted, first, second) if "Traceback" in pod.log()]


def test_pods_that_wait_for_a_scheduler_end_on_sigterm_without_a_traceback(tmp_path):
    with Node("volume", tmp_path) as node:
        worker = Pod(node, "worker", "worker").start()
        job = Pod(node, "generate", "job", {"recipe.toml": TINY}).start("wait")
        job.await_line("Waiting for a worker")  # after its imports, which follow the signal's handler
        assert (worker.preempt(), job.preempt()) == (0, 1)
    assert all(pod.log().endswith("Stopped by SIGTERM.\n") for pod in (worker, job))
    assert "Traceback" not in worker.log() + job.log()


def test_the_pods_fill_a_bucket_with_the_keys_of_the_secret(s3, local, tmp_path):  # noqa: F811
    secret = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    s3.name = "my-bucket"
    s3.client.create_bucket(Bucket=s3.name)
    with Node("s3", tmp_path, {"sirfarm-s3": secret}) as node:
        scheduler = Pod(node, "scheduler", "scheduler").start()
        scheduler.await_line("Scheduler at")
        worker = Pod(node, "worker", "worker").start()
        job = Pod(node, "generate", "job", {"recipe.toml": TINY}).start()
        assert job.status() == 0, job.log()
        assert scheduler.preempt() == 0
        assert worker.status() == 0  # so that its container restarts, and joins the next scheduler
    assert s3.digests("dataset.zarr") == local
    assert "Traceback" not in scheduler.log() + worker.log()
    assert not any(secret["AWS_SECRET_ACCESS_KEY"] in pod.log() for pod in (scheduler, worker, job))


def test_the_scheduler_serves_its_probes_and_no_other_page(scheduler):
    assert scheduler.probes() == {200}
    assert {scheduler.get(page) for page in ("/status", "/info/main/logs.html", "/json/counts.json")} == {404}


def test_only_a_client_with_the_clusters_key_connects(node, scheduler, tmp_path):
    def connect(protocol, keys=None):
        security = keys and Security(
            tls_ca_file=str(node.keys / "tls.crt"),
            tls_client_cert=str(keys / "tls.crt"),
            tls_client_key=str(keys / "tls.key"),
        )
        address, seconds = f"{protocol}://{LOOPBACK}:{node.service_port}", 30 if keys == node.keys else 1
        Client(address, security=security, timeout=seconds, set_as_default=False).close()

    connect("tls", node.keys)
    with pytest.raises(OSError):
        connect("tls", make_keys(tmp_path / "other keys"))
    with pytest.raises(OSError):
        connect("tcp")


def test_a_bad_recipe_gives_the_status_that_ends_the_job(node):
    pod = Pod(node, "generate", "bad", {"recipe.toml": TINY.replace("width_mm = 0.27", "width_mm = 0.4")})
    assert pod.start("check").status() == 2
    assert "width_mm" in pod.log()


def test_keys_are_private_and_never_replaced(node):
    before = digests(node.keys)
    again = subprocess.run([KUBERNETES / "make-keys.sh", node.keys], capture_output=True, text=True)
    assert again.returncode == 2 and "exists" in again.stderr
    assert digests(node.keys) == before
    assert (node.keys / "tls.key").stat().st_mode & 0o077 == 0
