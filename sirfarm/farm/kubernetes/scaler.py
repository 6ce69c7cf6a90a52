"""Scales a run's Deployments to zero when its Job has ended, and back when a new Job starts.

It runs in a pod of its own, because a Job can end without running any of our code.
"""

import argparse
import json
import math
import os
import signal
import ssl
import sys
import time
from collections.abc import Sequence
from http.client import HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any

_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
_POLL_SECONDS = 3
_ABSENT_SECONDS = 30  # `kubectl apply` makes the Job last, and replacing a Job starts with deleting it


class Api:
    """The Kubernetes API, within the pod's namespace."""

    def __init__(self, host: str, port: int, account: Path) -> None:
        self._address, self._account = (host, port), account
        self._context = ssl.create_default_context(cafile=account / "ca.crt")
        self._namespace = (account / "namespace").read_text().strip()

    def call(self, method: str, group: str, path: str, patch: Any = None) -> Any:
        """The decoded answer, or None if there is no such object. Raises OSError for any other failure."""
        headers = {
            "Authorization": f"Bearer {(self._account / 'token').read_text().strip()}",  # it is rotated
            "Content-Type": "application/merge-patch+json",
        }
        connection = HTTPSConnection(*self._address, timeout=30, context=self._context)
        try:
            url = f"/{group}/namespaces/{self._namespace}/{path}"
            connection.request(method, url, patch and json.dumps(patch), headers)
            answer = connection.getresponse()
            text = answer.read().decode(errors="replace")
            if answer.status == 404:
                return None
            if answer.status >= 300:
                raise OSError(f"{method} {path}: status {answer.status}, {text.strip()}")
            return json.loads(text)
        except (HTTPException, ValueError) as error:
            raise OSError(f"{method} {path}: {error!r}") from error
        finally:
            connection.close()


class Scaler:
    """`name` is that of the scaler's own Deployment, and of the ConfigMap that keeps the replica counts."""

    def __init__(
        self, api: Api, name: str, job: str, deployments: Sequence[str], dask_clusters: Sequence[str] = ()
    ) -> None:
        self._api, self._name, self._job = api, name, job
        self._deployments, self._dask_clusters = deployments, dask_clusters
        self._absent_since = math.inf

    def step(self, now: float) -> None:
        """Every step can be repeated, so the scaler may fail or be replaced at any point."""
        state = self._job_state(now)
        if state == "active":
            self._restore()
        elif state == "ended":
            self._release()
            if self._job_state(now) == "ended":  # otherwise a new Job has started, and needs the scaler
                self._scale(self._name, 0)

    def _job_state(self, now: float) -> str:
        job = self._api.call("GET", "apis/batch/v1", f"jobs/{self._job}")
        if job is None:
            self._absent_since = min(self._absent_since, now)
            return "ended" if now - self._absent_since >= _ABSENT_SECONDS else "absent"
        self._absent_since = math.inf
        holding = {c["type"] for c in job.get("status", {}).get("conditions", ()) if c["status"] == "True"}
        return "ended" if holding & {"Complete", "Failed"} else "active"

    def _release(self) -> None:
        for name in self._deployments:
            if count := self._replicas(name):
                self._remember(name, str(count))
                self._scale(name, 0)
        for name in self._dask_clusters:  # the operator cannot scale a scheduler
            if self._api.call("DELETE", "apis/kubernetes.dask.org/v1", f"daskclusters/{name}"):
                print(f"Deleted the DaskCluster {name}.", flush=True)

    def _restore(self) -> None:
        record = self._api.call("GET", "api/v1", f"configmaps/{self._name}") or {}
        for name, count in record.get("data", {}).items():
            if not self._replicas(name):  # otherwise the user has chosen a count since
                self._scale(name, int(count))
            self._remember(name, None)

    def _remember(self, name: str, count: str | None) -> None:
        self._api.call("PATCH", "api/v1", f"configmaps/{self._name}", {"data": {name: count}})

    def _replicas(self, name: str) -> int:
        scale = self._api.call("GET", "apis/apps/v1", f"deployments/{name}/scale")
        return int(scale["spec"].get("replicas", 0)) if scale else 0

    def _scale(self, name: str, count: int) -> None:
        self._api.call("PATCH", "apis/apps/v1", f"deployments/{name}/scale", {"spec": {"replicas": count}})
        print(f"Scaled {name} to {count}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--name", required=True)
    parser.add_argument("--job", required=True)
    parser.add_argument("--deployment", action="append", default=[])
    parser.add_argument("--dask-cluster", action="append", default=[])
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    host, port = (os.environ[f"KUBERNETES_SERVICE_{part}"] for part in ("HOST", "PORT"))
    api = Api(host, int(port), Path(_ACCOUNT))
    scaler = Scaler(api, args.name, args.job, args.deployment, args.dask_cluster)
    while True:
        try:
            scaler.step(time.monotonic())
        except OSError as error:
            print(f"The Kubernetes API failed, and is tried again: {error}", file=sys.stderr, flush=True)
        time.sleep(_POLL_SECONDS)


if __name__ == "__main__":
    main()
