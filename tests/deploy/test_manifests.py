import json
import re
from pathlib import PurePosixPath

import pytest

from sirfarm.recipe import load_recipe
from tests.deploy.manifests import (
    COMPONENT,
    KUBERNETES,
    OVERLAYS,
    containers,
    environment,
    every_overlay,
    parse,
    pods,
    quantity,
    render,
    run,
    specs,
)

WITH_STORE = ("generate", "worker", "shell")


def selected(overlay, selector):
    def matches(labels):
        rules = selector.get("matchExpressions", ())
        assert all(rule["operator"] == "In" for rule in rules)
        return selector["matchLabels"].items() <= labels.items() and all(
            labels.get(rule["key"]) in rule["values"] for rule in rules
        )

    return {role for role, pod in pods(overlay).items() if matches(pod["metadata"]["labels"])}


def ports(pod):
    return {port["name"]: port["containerPort"] for c in containers(pod) for port in c.get("ports", ())}


def opened(overlay, role, direction):
    """(port, peer) for all that the policies let through."""
    allowed = set()
    for policy in specs(overlay, "NetworkPolicy").values():
        for rule in policy.get(direction, ()) if role in selected(overlay, policy["podSelector"]) else ():
            peers = set()
            for peer in rule.get("from" if direction == "ingress" else "to", [{}]):
                if "namespaceSelector" in peer:
                    peers |= set(peer["namespaceSelector"]["matchLabels"].values())
                else:
                    peers |= selected(overlay, peer["podSelector"]) if peer else {"anywhere"}
            allowed |= {(port["port"], peer) for port in rule["ports"] for peer in peers}
    return allowed


@pytest.mark.parametrize("version", ["1.31", "1.37"])
def test_every_kustomization_fits_the_schemas(tmp_path, version):
    objects = [o for overlay in ("base", *OVERLAYS) for o in render(overlay)]
    distinct = {json.dumps(o) for o in objects + parse((KUBERNETES / "claim.yaml").read_text())}
    (tmp_path / "all.yaml").write_text("\n---\n".join(distinct))
    report = run("kubernetes-validate", "--strict", "-k", version, tmp_path / "all.yaml")
    assert report.count(" passed ") == len(distinct), report  # an unknown kind is only a warning


@every_overlay
def test_pods_are_confined(overlay):
    for role, pod in pods(overlay).items():
        spec, context = pod["spec"], pod["spec"]["securityContext"]
        assert spec["automountServiceAccountToken"] is (role == "scaler")
        assert any("secret" in volume for volume in spec["volumes"]) == (role not in ("scaler", "shell"))
        assert not {"hostNetwork", "hostPID", "hostIPC"} & spec.keys()
        assert not any("hostPath" in volume for volume in spec["volumes"])
        assert context["runAsNonRoot"] and context["runAsUser"] > 0 and context["fsGroup"] > 0
        assert context["seccompProfile"] == {"type": "RuntimeDefault"}
        for container in containers(pod):
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert {"name": "scratch", "mountPath": "/tmp"} in container["volumeMounts"]


@every_overlay
def test_every_container_has_requests_within_its_limits(overlay):
    for role, pod in pods(overlay).items():
        assert all(quantity(v["emptyDir"]["sizeLimit"]) for v in pod["spec"]["volumes"] if "emptyDir" in v)
        for container in containers(pod):
            requests, limits = (container["resources"][key] for key in ("requests", "limits"))
            assert requests.keys() == limits.keys() >= {"cpu", "memory"}
            assert all(0 < quantity(requests[name]) <= quantity(limits[name]) for name in limits)
            assert quantity(requests["memory"]) >= (2**26 if role == "scaler" else 2**30)


@every_overlay
def test_selectors_find_their_own_pods_and_ports(overlay):
    owned = [selected(overlay, spec["selector"]) for spec in specs(overlay, "Deployment").values()]
    assert sorted(map(list, owned)) == [["scaler"], ["scheduler"], ["shell"], ["worker"]]

    [(name, service)] = specs(overlay, "Service").items()
    assert service.get("type", "ClusterIP") == "ClusterIP"
    assert selected(overlay, {"matchLabels": service["selector"]}) == {"scheduler"}
    listening = ports(pods(overlay)["scheduler"])
    assert all(listening[port["targetPort"]] == port["port"] for port in service["ports"])
    address = specs(overlay, "ConfigMap")["sirfarm-settings"]["SCHEDULER"]
    assert address == f"tls://{name}:{service['ports'][0]['port']}"


@every_overlay
def test_references_exist(overlay):
    [claim] = parse((KUBERNETES / "claim.yaml").read_text())
    assert quantity(claim["spec"]["resources"]["requests"]["storage"])
    known = {
        "configMap": specs(overlay, "ConfigMap").keys(),
        "secret": {"sirfarm-tls", "sirfarm-s3"},  # which the manual has the user make
        "persistentVolumeClaim": {claim["metadata"]["name"]},
    }
    for pod in pods(overlay).values():
        volumes = pod["spec"]["volumes"]
        assert {m["name"] for c in containers(pod) for m in c["volumeMounts"]} == {v["name"] for v in volumes}
        for source in (*volumes, *(s for c in containers(pod) for s in c.get("envFrom", ()))):
            [kind] = source.keys() - {"name"}
            if kind != "emptyDir":
                [name] = (value for key, value in source[kind].items() if key.lower().endswith("name"))
                assert name in known[kind.removesuffix("Ref")]
        for container in containers(pod):
            line = " ".join(container["command"] + container.get("args", []))
            assert set(re.findall(r"\$\((\w+)\)", line)) <= environment(overlay, container).keys()
            assert all(str(port["containerPort"]) in line for port in container.get("ports", ()))

    [job] = specs(overlay, "Job").values()
    rules = [rule["onExitCodes"] for rule in job["podFailurePolicy"]["rules"] if "onExitCodes" in rule]
    assert {rule["containerName"] for rule in rules} <= {c["name"] for c in containers(job["template"])}
    assert job["template"]["spec"]["restartPolicy"] == "Never"  # which a failure policy requires


@every_overlay
def test_all_run_one_image_and_nothing_applied_holds_a_secret_or_the_dataset(overlay):
    [image] = {c["image"] for pod in pods(overlay).values() for c in containers(pod)}
    assert re.fullmatch(r".+/.+:[\d.]+", image)
    assert not {o["kind"] for o in render(overlay)} & {"Secret", "PersistentVolumeClaim"}


@every_overlay
def test_only_the_job_the_workers_and_the_shell_reach_the_store(overlay):
    store = specs(overlay, "ConfigMap")["sirfarm-settings"]["STORE"]
    for role, pod in pods(overlay).items():
        [container] = pod["spec"]["containers"]
        if store.startswith("s3://"):
            reaches = {"secretRef": {"name": "sirfarm-s3"}} in container["envFrom"]
        else:
            reaches = {"name": "data", "mountPath": str(PurePosixPath(store).parent)} in container[
                "volumeMounts"
            ]
        assert reaches == (role in WITH_STORE)


@every_overlay
def test_the_network_lets_through_only_what_a_run_needs(overlay):
    roles = pods(overlay).keys()
    policy = specs(overlay, "NetworkPolicy")["sirfarm"]
    assert selected(overlay, policy["podSelector"]) == roles and len(policy["policyTypes"]) == 2
    tls = {port for pod in pods(overlay).values() for name, port in ports(pod).items() if name != "health"}
    among = {(port, role) for port in tls for role in roles}
    for role in roles:
        bucket = {(443, "anywhere")} if overlay == "s3" and role in WITH_STORE else set()
        api = {(port, "anywhere") for port in (443, 6443, 8443) if role == "scaler"}
        operator = {(8787, "dask-operator")} if (overlay, role) == ("operator", "scheduler") else set()
        assert opened(overlay, role, "ingress") == among | operator
        assert opened(overlay, role, "egress") == among | {(53, "anywhere")} | bucket | api


def test_only_the_workers_of_the_gpu_overlay_take_a_gpu_and_its_job_insists_on_them():
    for overlay in OVERLAYS:
        main = {role: pod["spec"]["containers"][0] for role, pod in pods(overlay).items()}
        takers = {role for role in main if "nvidia.com/gpu" in main[role]["resources"]["limits"]}
        backend = environment(overlay, main["generate"])["BACKEND"]
        assert (takers, backend) == (({"worker"}, "gpu") if overlay == "gpu" else (set(), "cpu"))


def test_the_operator_gets_the_pods_that_are_run_in_these_tests():
    for role in ("scheduler", "worker", "generate"):
        assert pods("operator")[role]["spec"] == pods("volume")[role]["spec"]


@pytest.mark.parametrize("overlay", sorted(set(OVERLAYS) - {"operator"}))
def test_applying_again_starts_the_scheduler_and_the_scaler_and_leaves_the_number_of_workers(overlay):
    counts = {name: spec.get("replicas") for name, spec in specs(overlay, "Deployment").items()}
    assert counts == {
        "sirfarm-scheduler": 1,
        "sirfarm-scaler": 1,
        "sirfarm-shell": 0,
        "sirfarm-workers": None,
    }


@every_overlay
def test_the_scaler_may_touch_what_it_is_told_to_and_no_pod_template(overlay):
    [role] = (o for o in render(overlay) if o["kind"] == "Role")
    allowed = {(kind, name) for r in role["rules"] for kind in r["resources"] for name in r["resourceNames"]}
    kinds = {
        "--name": ["deployments/scale", "configmaps"],
        "--job": ["jobs"],
        "--deployment": ["deployments/scale"],
        "--dask-cluster": ["daskclusters"],
    }
    told = [word.split("=") for word in pods(overlay)["scaler"]["spec"]["containers"][0]["args"]]
    assert {(kind, name) for option, name in told for kind in kinds[option]} <= allowed
    assert {kind for kind, _ in allowed} <= {kind for some in kinds.values() for kind in some}


@every_overlay
def test_the_manuals_labels_select_the_job_with_its_recipe_and_everything(overlay):
    objects = parse(run("kubectl", "kustomize", KUBERNETES / overlay))
    assert all(o["metadata"]["labels"]["app.kubernetes.io/name"] == "sirfarm" for o in objects)
    names = [o["metadata"]["name"] for o in objects if o["metadata"]["labels"].get(COMPONENT) == "generate"]
    assert sorted(name.split("-")[1] for name in names) == ["generate", "recipe"]


def test_the_example_recipe_is_valid():
    assert load_recipe(KUBERNETES / "base" / "recipe.toml").samples == 1000
