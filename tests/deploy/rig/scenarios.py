"""What a user of the manual does, and what must then be true. Only the faults are the rig's own commands."""

import shutil
import subprocess
from pathlib import Path

from tests.deploy.manifests import COMPONENT, KUBERNETES
from tests.deploy.rig import manual
from tests.deploy.rig.cluster import create, get, kubectl
from tests.deploy.rig.images import IMAGE
from tests.deploy.rig.isolation import NODE
from tests.deploy.rig.observers import STORE, Bucket, PodLogs, Volume
from tests.deploy.rig.shell import call, require, say, succeeds
from tests.stores import digests

SCENARIOS = ("volume", "s3")
_HERE, _SHARED = Path(__file__).parent, Path("/var/lib/rig")
_RECIPE = (_HERE / "recipe.toml").read_text()
_WORKERS = 2  # as the manual scales them
_TICKETS = 64


class Scenarios:
    def __init__(self, cluster):
        self._cluster, self._wait_for = cluster, cluster.wait_for
        self._scripts, self._logs = manual.printed_commands(), PodLogs()
        self._checkout = cluster.scratch / "checkout"
        self._deploy = shutil.copytree(KUBERNETES, self._checkout / "deploy" / "kubernetes")
        for name in ("kernels", "tickets", "local", "volume"):
            (_SHARED / name).mkdir(parents=True)
            (_SHARED / name).chmod(0o755 if name == "volume" else 0o777)  # fsGroup must open the volume

    def run(self, names):
        try:
            self._edit_overlays()
            self._local = self._local_run()
            self._as_printed(manual.SET_UP)
            for name in names:
                getattr(self, f"_{name}")()
                self._as_printed(manual.REMOVE)
                self._wait_for("the pods' removal", lambda: not self._pods())
                left = kubectl("get", "all,configmap,netpol,sa,role,rolebinding", "-o", "name").split()
                require(
                    set(left) <= {"configmap/kube-root-ca.crt", "serviceaccount/default"}, f"Left: {left}"
                )
        finally:
            texts = self._logs.texts()
            for name, text in texts.items():
                (self._cluster.logs / name).write_text(text)
        noisy = {
            name: text[text.index("Traceback") :][:3000]
            for name, text in texts.items()
            if "Traceback" in text
        }
        require(not noisy, "\n".join(f"{name}: {text}" for name, text in noisy.items()))
        say(f"No traceback in the logs of {len(texts)} containers")

    def _volume(self):
        node = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": [NODE]}]}
        volume = {
            "accessModes": ["ReadWriteMany"],
            "capacity": {"storage": "100Gi"},
            "local": {"path": str(_SHARED / "volume")},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [node]}},
        }
        create("PersistentVolume", "data", volume)

        say("volume: a bad recipe")
        (self._deploy / "base" / "recipe.toml").write_text(_RECIPE.replace("= 0.27", "= 0.4"))
        self._as_printed(manual.START)
        output = self._end_of(self._follow("bad-recipe"), status=1)
        require("width_mm" in output, f"The cause is not shown:\n{output}")
        self._require_release()

        say("volume: a Job that is deleted")
        (self._deploy / "base" / "recipe.toml").write_text(_RECIPE.replace("2048", "1"))
        self._as_printed(manual.CHANGE)
        self._wait_for("the workers", lambda: len(self._pods("worker")) == _WORKERS)
        kubectl("delete", "job", "sirfarm-generate")
        self._require_release()
        shutil.rmtree(_SHARED / "volume" / STORE, ignore_errors=True)

        say("volume: the corrected recipe")
        (self._deploy / "base" / "recipe.toml").write_text(_RECIPE)
        self._as_printed(manual.CHANGE)
        recipes = [name for name in kubectl("get", "configmaps", "-o", "name").split() if "recipe" in name]
        require(len(recipes) == 1, f"The ConfigMaps of recipes are {recipes}.")
        store = Volume(_SHARED / "volume")
        self._finish_despite_faults("volume", store)
        self._as_printed(manual.VERIFY)
        self._as_printed(manual.FETCH)
        self._require_local(digests(self._checkout / STORE), "volume: the fetched copy")

    def _s3(self):
        say("s3: a new run")
        bucket = Bucket()
        lines = (f"{name}={value}\n" for name, value in bucket.variables.items())
        (Path.home() / "sirfarm-s3.env").write_text("".join(lines))
        self._as_printed(manual.BUCKET)
        self._finish_despite_faults("s3", bucket)
        self._as_printed(manual.VERIFY)
        secret = bucket.variables["AWS_SECRET_ACCESS_KEY"]
        require(not any(secret in text for text in self._logs.texts().values()), "A log shows the secret.")

    def _finish_despite_faults(self, overlay, store):
        for ticket in (_SHARED / "tickets").iterdir():
            ticket.unlink()
        follower = self._follow(overlay)
        self._wait_for("the workers", lambda: len(self._pods("worker")) == _WORKERS)
        kubectl("apply", "-k", self._deploy / overlay)
        count = get("deployment", "sirfarm-workers")["spec"]["replicas"]
        require(count == _WORKERS, f"Applying again has left {count} workers.")
        for role in ("worker", "generate", "scheduler"):
            self._advance(store)
            require(follower.poll() is None, f"The Job has ended early:\n{follower.log.read_text()}")
            pod = next(p for p in self._pods(role) if p["status"]["phase"] == "Running")["metadata"]["name"]
            say(f"{overlay}: deleting {pod}, with {store.blocks()} blocks stored")
            kubectl("delete", "pod", pod)
        (_SHARED / "tickets" / "unlimited").touch()
        output = self._end_of(follower, status=0)
        attempts = output.count("container sirfarm")
        require(attempts >= 3 and "Interrupted." in output, f"Not every attempt was followed:\n{output}")
        self._require_local(store.digests(), f"{overlay}: after {attempts} pods of the Job, the store")
        self._require_release()

    def _advance(self, store):
        """Let the workers run until they store another block. They then wait in the middle of their tasks."""
        before, tickets = store.blocks(), _SHARED / "tickets"

        def advanced():
            if store.blocks() > before:
                return True
            if not any(tickets.iterdir()):
                for number in range(_TICKETS):
                    (tickets / f"ticket-{number}").touch()
            return False

        self._wait_for("another block", advanced)

    def _require_release(self):
        self._wait_for(
            "the release",
            lambda: all(p["status"]["phase"] in ("Succeeded", "Failed") for p in self._pods()),
            120,
        )
        say("The workers, the scheduler and the scaler have stopped by themselves")

    def _require_local(self, found, what):
        differing = sorted({name for name, _ in found.items() ^ self._local.items()})
        require(not differing, f"{what} differs from a local run's in {differing}.")
        say(f"{what} equals a local run's, in all {len(found)} files")

    def _edit_overlays(self):
        """The manual's numbered steps."""
        for path in (_HERE / "recipe.toml", _HERE / "paced.py"):
            shutil.copy(path, self._deploy / "base")
            shutil.copy(path, _SHARED / "local")
        base = self._deploy / "base" / "kustomization.yaml"
        base.write_text(base.read_text().replace("- recipe.toml", "- paced.py\n      - recipe.toml"))
        name, tag = IMAGE.split(":")
        for overlay in SCENARIOS:
            path = self._deploy / overlay / "kustomization.yaml"
            before, after = path.read_text().split("newName:")
            rest = after.partition("\n")[2] + (_HERE / "patches.yaml").read_text()
            path.write_text(f"{before}newName: {name}, newTag: {tag} }}\n{rest}")

    def _local_run(self):
        """One process in one container, with the same libraries. It compiles the kernels for the workers."""
        say("A local run, to compare with")
        self._wait_for("a service account", lambda: succeeds("kubectl", "get", "serviceaccount", "default"))
        folders = {"local": "/data", "kernels": "/kernels"}
        container = {
            "name": "sirfarm",
            "image": IMAGE,
            "args": ["generate", "recipe.toml", "--output", STORE, "--workers", "1"],
            "env": [{"name": "NUMBA_CACHE_DIR", "value": "/kernels"}],
            "volumeMounts": [{"name": name, "mountPath": path} for name, path in folders.items()],
        }
        volumes = [{"name": name, "hostPath": {"path": str(_SHARED / name)}} for name in folders]
        create("Pod", "local", {"restartPolicy": "Never", "containers": [container], "volumes": volumes})
        self._wait_for("it", lambda: get("pod", "local")["status"]["phase"] in ("Succeeded", "Failed"))
        require(get("pod", "local")["status"]["phase"] == "Succeeded", kubectl("logs", "local"))
        return digests(_SHARED / "local" / STORE)

    def _pods(self, role=None):
        return get("pods", *(("-l", f"{COMPONENT}={role}") if role else ()))["items"]

    def _shell(self, heading):
        return ["bash", "-e", "-o", "pipefail", "-c", self._scripts[heading]]

    def _as_printed(self, heading):
        say(f'Running "{heading}"')
        output = call(*self._shell(heading), cwd=self._checkout, timeout=600)
        with (self._cluster.logs / "manual.log").open("a") as log:
            log.write(self._scripts[heading] + output)

    def _follow(self, name):
        say(f'Running "{manual.FOLLOW}"')
        path = self._cluster.logs / f"follow-{name}.log"
        with path.open("w") as log:
            follower = subprocess.Popen(
                self._shell(manual.FOLLOW), cwd=self._checkout, stdout=log, stderr=log
            )
        follower.log = path
        return follower

    def _end_of(self, follower, status):
        self._wait_for("the end of the Job", lambda: follower.poll() is not None)
        output = follower.log.read_text()
        require(
            follower.returncode == status, f"follow.sh gave {follower.returncode}, not {status}:\n{output}"
        )
        return output
