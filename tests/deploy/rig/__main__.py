"""Build the image, start a one-node cluster, and run the manual's commands on it with pods deleted mid-run.

The cluster has no route out and cannot change the machine's settings. Nothing of it remains afterwards.
"""

import argparse
import os
import signal
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from shutil import which

from tests.deploy.rig import images, isolation
from tests.deploy.rig.cluster import CNI_PLUGINS, Cluster
from tests.deploy.rig.scenarios import SCENARIOS, Scenarios
from tests.deploy.rig.shell import RigError, require, say

_PROGRAMS = (
    *("buildah", "debootstrap", "gcc", "openssl", "setpriv", "unshare", "sirfarm"),
    *("conntrack", "containerd", "coredns", "ctr", "etcd", "ip", "iptables", "runc", f"{CNI_PLUGINS}/bridge"),
    *("kube-apiserver", "kube-controller-manager", "kube-proxy", "kube-scheduler", "kubectl", "kubelet"),
)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.deploy.rig", description=__doc__)
    parser.add_argument("--only", action="append", choices=SCENARIOS, help="run just this scenario")
    parser.add_argument("--images", type=Path, help="keep the images in this folder, and reuse those it has")
    parser.add_argument("--logs", type=Path, help="keep the logs of the cluster and its pods in this folder")
    parser.add_argument("--stage", nargs=2, help=argparse.SUPPRESS)  # this program again, in new namespaces
    args = parser.parse_args()
    try:
        _run_stage(args) if args.stage else _run(args)
    except RigError as error:
        sys.exit(f"Failed: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted.")


def _run(args):
    require(sys.platform == "linux" and os.geteuid() == 0, "The rig needs root on Linux.")
    missing = [name for name in _PROGRAMS if not which(name)]
    missing += [name for name in ("markdown_it", "moto") if not find_spec(name)]
    require(not missing, f"Missing: {', '.join(missing)}. docs/kubernetes.md says how to install them.")
    isolation.check_cgroups()
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    before = isolation.machine_state()
    with tempfile.TemporaryDirectory(prefix="sirfarm-rig-") as scratch:
        options = [f"--only={name}" for name in args.only or ()]
        for name in ("images", "logs"):
            folder = (getattr(args, name) or Path(scratch, name)).resolve()
            folder.mkdir(parents=True, exist_ok=True)
            options.append(f"--{name}={folder}")
        again = [sys.executable, "-m", "tests.deploy.rig", *options, "--stage"]
        isolation.run_builder([*again, "build", scratch])
        isolation.run_node([*again, "node", scratch], Path(scratch))
    changed = sorted(before ^ isolation.machine_state())
    require(not changed, "The machine's state has changed:\n" + "\n".join(changed))
    say("Passed. The machine's kernel settings, mounts, links and folders are as they were.")


def _run_stage(args):
    stage, scratch = args.stage[0], Path(args.stage[1])
    if stage == "build":
        images.build(scratch, args.images)
        return
    isolation.confine(scratch)
    cluster = Cluster(scratch, args.logs)
    try:
        cluster.start([args.images / "pause.tar", args.images / "sirfarm.tar"])
        Scenarios(cluster).run(args.only or SCENARIOS)
    except RigError:
        print(cluster.describe(), file=sys.stderr)
        raise


main()
