"""Building the images without a registry. Only this step uses the network, for apt and pip."""

import os
import shutil
from pathlib import Path

from tests.deploy.manifests import CHECKOUT
from tests.deploy.rig.shell import call, say

IMAGE, PAUSE = "localhost/sirfarm:rig", "localhost/pause:rig"
_BASE = "docker.io/library/python:3.11-slim"  # the Dockerfile's, for which Debian's Python 3.11 stands in
_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


def build(scratch, archives):
    """Write the images that the folder `archives` lacks. It needs a private mount namespace."""
    builder = _Builder(scratch / "build")
    base, pause, sirfarm = (archives / f"{name}.tar" for name in ("base", "pause", "sirfarm"))
    if not pause.exists():
        root = builder.folder("pause")
        call("gcc", "-static", "-O", "-o", root / "pause", Path(__file__).with_name("pause.c"))
        builder.pack(root, PAUSE, "--entrypoint", '["/pause"]')
        builder.export(PAUSE, pause)
    if sirfarm.exists():
        return
    if base.exists():
        builder.run("pull", f"docker-archive:{base}")
    else:
        say("Making a base image with debootstrap")
        root = builder.folder("base")
        packages = "ca-certificates,python-is-python3,python3-venv"
        call("debootstrap", "--variant=minbase", f"--include={packages}", "bookworm", root)
        shutil.rmtree(root / "var/cache/apt/archives")
        (root / "etc/pip.conf").write_text(f"[global]\ncert = {_CERTIFICATES}\n")
        builder.pack(root, _BASE, "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
        builder.export(_BASE, base)
    say("Building deploy/Dockerfile")
    trust = (
        f"--volume={_CERTIFICATES}:{_CERTIFICATES}:ro"  # so that it trusts the proxies that this machine does
    )
    dockerfile = CHECKOUT / "deploy" / "Dockerfile"
    builder.run("build", "--isolation=chroot", "--pull-never", trust, "-f", dockerfile, "-t", IMAGE, CHECKOUT)
    builder.export(IMAGE, sirfarm)


class _Builder:
    """buildah, with all of its state in one folder."""

    def __init__(self, folder):
        self._root = folder
        for name in ("/var/lib", "/run/lock"):
            call("mount", "--bind", self.folder(Path(name).name), name)
        settings = folder / "containers.conf"
        settings.write_text(f'[network]\nnetwork_config_dir = "{self.folder("networks")}"\n')
        self._environment = os.environ | {"CONTAINERS_CONF": str(settings), "TMPDIR": str(self.folder("tmp"))}

    def folder(self, name):
        (self._root / name).mkdir(parents=True)
        return self._root / name

    def run(self, *words):
        storage = "--storage-driver=overlay", f"--root={self._root}/storage", f"--runroot={self._root}/run"
        return call("buildah", *storage, *words, env=self._environment).strip()

    def pack(self, root, name, *settings):
        container = self.run("from", "scratch")
        self.run("add", container, root, "/")
        self.run("config", *settings, container)
        self.run("commit", "--rm", container, name)

    def export(self, name, archive):
        partial = archive.with_suffix(".partial")
        partial.unlink(missing_ok=True)
        self.run("push", name, f"docker-archive:{partial}:{name}")
        partial.rename(archive)
