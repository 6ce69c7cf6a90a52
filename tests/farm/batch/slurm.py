"""A Slurm of one node, with its own munge and files, in a network namespace that has only loopback."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.farm.runs import wait_until

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "nsenter", "ip", "openssl")
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])

_CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes={host} Default=YES State=UP
PartitionName=closed Nodes={host} State=DOWN
"""


class Slurm:
    def __init__(self, home, holder):
        self._enter = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        ours = {
            k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "SQUEUE", "SCANCEL"))
        }
        self._environment = ours | {"PATH": PATH, "SLURM_CONF": f"{home}/slurm.conf", "INTERFACE": "lo"}

    def start(self, *command, **options):
        return psutil.Popen([*self._enter, *map(str, command)], env=self._environment, text=True, **options)

    def run(self, *command, **options):
        with self.start(*command, stdout=subprocess.PIPE, **options) as process:
            return process.communicate()[0]

    def jobs(self, states="PD,R"):
        return sorted(self.run("squeue", "--noheader", "--format=%i", f"--states={states}").split(), key=int)

    def clear(self):
        self.run("scancel", "--user=root")
        wait_until(lambda: not self.jobs("PD,R,CG"))


@contextmanager
def running_slurm():
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # a socket's path must be short
        host = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(_CONFIGURATION.format(home=home, host=host))
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\nCgroupAutomount=no\n")
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "state").mkdir()
        (home / "spool").mkdir()

        # Without a second address on loopback, the daemons' look-ups fail.
        script = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo ready && exec cat"
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"PATH": PATH},
            start_new_session=True,  # after Ctrl-C, the jobs are cancelled while the daemons still run
        )
        assert stack.enter_context(holder).stdout.readline() == b"ready\n"
        slurm = Slurm(home, holder)

        def daemon(*command):
            stack.callback(_end, process := slurm.start(*command, start_new_session=True))
            return process

        files = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed", "log")]
        daemons = [daemon("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)]
        wait_until((home / "munge.socket").exists)
        daemons += [daemon("slurmctld", "-D"), daemon("slurmd", "-D", "-N", host)]

        def is_up():
            assert all(process.poll() is None for process in daemons)
            return slurm.run("sinfo", "--noheader", "--partition=main", "--format=%t").strip() == "idle"

        wait_until(is_up)
        yield slurm


def _end(process):
    with suppress(psutil.NoSuchProcess):
        for member in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()
