"""The manifests as kustomize renders them. Nothing here needs or contacts a server."""

import shutil
import subprocess
import sys
from decimal import Decimal
from functools import cache
from pathlib import Path
from re import fullmatch

import pytest

from tests.needs import need

try:
    import yaml
except ImportError:
    yaml = None

CHECKOUT = Path(__file__).parents[2]
KUBERNETES = CHECKOUT / "deploy" / "kubernetes"
OVERLAYS = sorted({path.parent.name for path in KUBERNETES.glob("*/kustomization.yaml")} - {"base"})
COMPONENT = "app.kubernetes.io/component"
_UNITS = {"": 1, "m": Decimal("0.001"), "Mi": 2**20, "Gi": 2**30}

every_overlay = pytest.mark.parametrize("overlay", OVERLAYS)


def program(name):
    found = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    need(found, name)
    return found


def run(name, *arguments, **options):
    result = subprocess.run([program(name), *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def parse(text):
    need(yaml, "PyYAML")
    return list(yaml.safe_load_all(text))


@cache
def render(overlay):
    """All that exists once an overlay is applied, with a DaskCluster as the operator expands it."""
    objects = parse(run("kubectl", "kustomize", KUBERNETES / overlay))
    return [part for o in objects for part in (_expand(o) if o["kind"] == "DaskCluster" else [o])]


def _expand(cluster):
    name = cluster["metadata"]["name"]
    for role in ("scheduler", "worker"):
        part = cluster["spec"][role]
        labels = part["metadata"]["labels"] | {"dask.org/cluster-name": name, "dask.org/component": role}
        spec = {
            "replicas": part.get("replicas", 1),
            "selector": {"matchLabels": labels},
            "template": {"metadata": {"labels": labels}, "spec": part["spec"]},
        }
        metadata = {"name": f"{name}-{role}"}
        yield {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec}
    service = cluster["spec"]["scheduler"]["service"]
    yield {"apiVersion": "v1", "kind": "Service", "metadata": {"name": f"{name}-scheduler"}, "spec": service}


def specs(overlay, kind):
    """Each object's spec, or a ConfigMap's data, by name."""
    return {
        o["metadata"]["name"]: o.get("spec") or o.get("data") for o in render(overlay) if o["kind"] == kind
    }


def pods(overlay):
    """The pod templates, by role."""
    owners = (*specs(overlay, "Deployment").values(), *specs(overlay, "Job").values())
    found = {owner["template"]["metadata"]["labels"][COMPONENT]: owner["template"] for owner in owners}
    assert len(owners) == len(found) == 5
    return found


def containers(pod):
    return [*pod["spec"].get("initContainers", ()), *pod["spec"]["containers"]]


def environment(overlay, container):
    """A container's variables, but for those of a Secret. Those of the downward API are left as tables."""
    variables = {}
    for source in container.get("envFrom", ()):
        if "configMapRef" in source:
            variables |= specs(overlay, "ConfigMap")[source["configMapRef"]["name"]]
    return variables | {e["name"]: e.get("value") or e["valueFrom"] for e in container.get("env", ())}


def quantity(text):
    match = fullmatch(r"(\d+)(|m|Mi|Gi)", text)
    assert match, f"{text} is no quantity"
    return int(match[1]) * _UNITS[match[2]]
