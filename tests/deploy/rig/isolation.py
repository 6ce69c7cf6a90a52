"""Keeping the builder and the node away from the machine: namespaces, cgroups, and a read-only kernel."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.deploy.manifests import CHECKOUT
from tests.deploy.rig.shell import call, require, wait_for

NODE, NODE_IP, BRIDGE = "rig", "10.200.0.1", "pods0"
POD_RANGE, SERVICE_RANGE = "10.200.0.0/24", "10.201.0.0/24"
_CGROUPS = Path("/sys/fs/cgroup")
# The kubelet sets these unless they have these values. It is shown files that have them.
_KUBELET_EXPECTS = {
    "kernel/keys/root_maxbytes": 25_000_000,
    "kernel/keys/root_maxkeys": 1_000_000,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
}
_OTHER_SETTINGS = (
    "net/ipv4/ip_forward",
    "net/netfilter/nf_conntrack_max",
    "net/bridge/bridge-nf-call-iptables",
)
_STATE_FOLDERS = (
    *("/etc/cni", "/opt/cni", "/opt/containerd", "/run/containerd", "/run/containers", "/run/buildah"),
    *("/var/lib/cni", "/var/lib/containers", "/var/lib/kubelet", "/var/log/pods"),
)


def check_cgroups():
    require(
        "memory" in _own_cgroups(), "The rig needs cgroup v1. Boot with systemd.unified_cgroup_hierarchy=0."
    )


def machine_state():
    """Lines that describe what a cluster or a builder usually changes."""
    settings = (Path("/proc/sys", name) for name in (*_KUBELET_EXPECTS, *_OTHER_SETTINGS))
    return {
        *(f"{path} is {path.read_text().strip()}" for path in settings if path.exists()),
        *(f"mount {line.split()[1]}" for line in Path("/proc/self/mounts").read_text().splitlines()),
        *(f"link {name}" for _, name in socket.if_nameindex()),
        *(f"folder {name}" for name in _STATE_FOLDERS if Path(name).exists()),
        f"host name {socket.gethostname()}",
    }


def run_builder(command):
    _run_unshared(command, [], os.environ)


def run_node(command, scratch):
    """Run it with no network and none of the caller's credentials, below the caller's cgroups and limits."""
    environment = {k: v for k, v in os.environ.items() if k == "PATH" or k.startswith("PYTHON")}
    environment["HOME"] = str(scratch / "home")
    with ExitStack() as stack:
        groups = [_new_cgroup(folder, stack) for folder in _own_cgroups().values()]

        def join():
            for group in groups:
                (group / "cgroup.procs").write_text("0")

        _run_unshared(command, ["--net", "--uts", "--ipc", "--cgroup"], environment, preexec_fn=join)


def confine(scratch):
    """Prepare the node's namespaces, from within them."""
    require([name for _, name in socket.if_nameindex() if _is_up(name)] == [], "This is not a new namespace.")
    socket.sethostname(NODE)
    private = scratch / "private"
    private.mkdir()

    def cover(path, text=None):
        cover = private / path.replace("/", "_")
        cover.mkdir() if text is None else cover.write_text(f"{text}\n")
        call("mount", "--bind", cover, path)

    cover("/etc/hosts", f"127.0.0.1 localhost\n{NODE_IP} {NODE}")
    cover("/etc/resolv.conf", f"nameserver {NODE_IP}")
    for path in ("/run", "/var/lib", "/var/log", "/lib/modules"):
        if Path(path).is_dir():
            cover(path)
    call("mount", "--bind", os.devnull, "/dev/kmsg")
    _mount_own_cgroups()
    for path in ("/proc/sys", "/proc/sys/net"):  # the second stays writable, and is this namespace's own
        call("mount", "--bind", path, path)
    call("mount", "-o", "remount,bind,ro", "/proc/sys")
    for name, value in _KUBELET_EXPECTS.items():
        cover(f"/proc/sys/{name}", value)
    call("mount", "--make-rshared", "/")  # with the pods only, since the mounts were made private before

    call("ip", "link", "set", "lo", "up")
    call("ip", "link", "add", BRIDGE, "address", "02:00:0a:c8:00:01", "up", "type", "bridge")
    call("ip", "address", "add", f"{NODE_IP}/24", "dev", BRIDGE)
    for name in ("ipv4/ip_forward", "bridge/bridge-nf-call-iptables"):
        setting = Path("/proc/sys/net", name)
        require(setting.exists(), f"There is no {setting}. The kernel needs br_netfilter.")
        setting.write_text("1")
    require(not call("ip", "route", "show", "default"), "The node has a route out.")


def _is_up(link):
    return bool(call("ip", "link", "show", "dev", link, "up"))


def _run_unshared(command, namespaces, environment, **options):
    """The end of process 1 of a PID namespace ends all others in it, and with them its mounts and links."""
    unshare = ["unshare", *namespaces, "--mount", "--pid", "--mount-proc", "--fork", "--kill-child"]
    reaper = ["bash", "-c", '"$@"; exit', "init"]
    words = ["setpriv", "--pdeathsig", "KILL", *unshare, *reaper, *command]
    with subprocess.Popen(
        words, cwd=CHECKOUT, env=environment, stdin=subprocess.DEVNULL, start_new_session=True, **options
    ) as process:
        try:
            require(process.wait() == 0, "see above.")
        finally:
            process.send_signal(signal.SIGKILL)


def _own_cgroups():
    """This process's folder in each mounted hierarchy, by its controllers. That of version 2 has none."""
    found = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        folder = _CGROUPS / (controllers.removeprefix("name=") or "unified") / path.lstrip("/")
        if folder.is_dir():
            found[controllers] = folder
    return found


def _new_cgroup(parent, stack):
    group = parent / f"sirfarm-rig-{os.getpid()}"
    group.mkdir()
    stack.callback(wait_for, f"the removal of {group}", lambda: _remove_cgroup(group), 60)
    if (parent / "cpuset.cpus").exists():
        for name in ("cpuset.cpus", "cpuset.mems"):
            (group / name).write_text((parent / name).read_text())
        (group / "cgroup.clone_children").write_text("1")
    if (parent / "cpu.shares").exists():  # by default the whole cluster would weigh as much as one process
        (group / "cpu.shares").write_text(str(3 * 1024))
    return group


def _remove_cgroup(group):
    with suppress(OSError):  # processes are still exiting
        for folder, _, _ in os.walk(group, topdown=False):
            Path(folder).rmdir()
    return not group.exists()


def _mount_own_cgroups():
    """In a cgroup namespace, a new mount of a hierarchy shows only our own subtree."""
    hierarchies = [controllers for controllers in _own_cgroups() if controllers]
    call("umount", "--recursive", "/sys")
    call("mount", "-t", "sysfs", "-o", "ro", "sysfs", "/sys")
    call("mount", "-t", "tmpfs", "tmpfs", _CGROUPS)
    for controllers in hierarchies:
        folder = _CGROUPS / controllers.removeprefix("name=")
        folder.mkdir()
        options = f"none,{controllers}" if controllers.startswith("name=") else controllers
        call("mount", "-t", "cgroup", "-o", options, "cgroup", folder)
        (folder / "pods").mkdir()
