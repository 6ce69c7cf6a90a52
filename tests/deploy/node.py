"""Running the containers of rendered manifests as processes on loopback.

Each pod has a folder for its mounts. Only the mounts' paths, the ports and the Service's name are changed.
"""

import math
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack
from http.client import HTTPConnection

from tests.deploy.manifests import KUBERNETES, containers, environment, pods, program, quantity, run

LOOPBACK = "127.0.0.1"


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def make_keys(folder):
    program("openssl")
    run("sh", KUBERNETES / "make-keys.sh", folder)
    return folder


class Node(ExitStack):
    def __init__(self, overlay, folder, secrets=None):
        super().__init__()
        self.overlay, self.folder, self.secrets = overlay, folder, secrets or {}
        self.keys, self.data = make_keys(folder / "keys"), folder / "data"
        self.data.mkdir()
        self.service_port = self.free_port()

    def free_port(self):
        with socket.create_server((LOOPBACK, 0)) as server:
            return server.getsockname()[1]


class Pod:
    def __init__(self, node, role, name, recipe=None):
        """`recipe` is the ConfigMap's files, by name."""
        template = pods(node.overlay)[role]
        self.node, self.spec, self.folder = node, template["spec"], node.folder / name
        self.containers = {container["name"]: container for container in containers(template)}
        self.ports = {port: node.free_port() for port in (8787, 8788, 8789)} | {8786: node.service_port}
        self.volumes = {v["name"]: self._volume(v, recipe) for v in self.spec["volumes"]}

    def start(self, name="sirfarm"):
        container = self.containers[name]
        variables = {
            k: self._value(container, v) for k, v in environment(self.node.overlay, container).items()
        }
        for source in container.get("envFrom", ()):
            variables |= self.node.secrets[source["secretRef"]["name"]] if "secretRef" in source else {}
        words = [self._value(container, word) for word in container["command"] + container.get("args", [])]
        command, *arguments = (re.sub(r"\$\((\w+)\)", lambda m: variables[m[1]], word) for word in words)
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("DASK_", "AWS_"))}
        inherited["AWS_EC2_METADATA_DISABLED"] = "true"  # a pod with no keys must not go looking for some
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [program(command), *arguments],
                env=inherited | {"TMPDIR": str(self.volumes["scratch"])} | variables,
                cwd=self.volumes["scratch"],
                stdout=log,
                stderr=log,
            )
        self.node.callback(_end, self.process)
        return self

    def status(self):
        return self.process.wait(180)

    def preempt(self):
        self.process.terminate()
        return self.process.wait(self.spec["terminationGracePeriodSeconds"])

    def log(self):
        return (self.folder / "log").read_text()

    def get(self, path, port=8787):
        connection = HTTPConnection(LOOPBACK, self.ports[port], timeout=30)
        try:
            connection.request("GET", path)
            return connection.getresponse().status
        finally:
            connection.close()

    def probes(self):
        container = self.containers["sirfarm"]
        named = {port["name"]: port["containerPort"] for port in container["ports"]}
        probes = [probe["httpGet"] for key, probe in container.items() if key.endswith("Probe")]
        return {self.get(probe["path"], named[probe["port"]]) for probe in probes}

    def await_line(self, text, times=1):
        until(lambda: self.log().count(text) >= times or self.process.poll() is not None)
        assert self.log().count(text) >= times, self.log()

    def _volume(self, volume, recipe):
        if "persistentVolumeClaim" in volume:
            return self.node.data
        folder = self.folder / volume["name"]
        if "secret" in volume:
            return shutil.copytree(self.node.keys, folder)
        folder.mkdir(parents=True)
        if "configMap" in volume:  # whose files are links into a hidden folder
            (folder / "..data").mkdir()
            for name, text in recipe.items():
                (folder / "..data" / name).write_text(text)
                (folder / name).symlink_to(f"..data/{name}")
        return folder

    def _value(self, container, value):
        if value == {"fieldRef": {"fieldPath": "status.podIP"}}:
            return LOOPBACK
        if isinstance(value, dict):
            kind, resource = value["resourceFieldRef"]["resource"].split(".")
            return str(math.ceil(quantity(container["resources"][kind][resource])))
        value = re.sub(r"\b878\d\b", lambda m: str(self.ports[int(m[0])]), value)
        for mount in container["volumeMounts"]:
            if value.startswith(f"{mount['mountPath']}/"):
                return f"{self.volumes[mount['name']]}{value.removeprefix(mount['mountPath'])}"
        return value.replace("//sirfarm-scheduler:", f"//{LOOPBACK}:")


def _end(process):
    process.terminate()
    try:
        process.wait(30)
    finally:
        process.kill()
