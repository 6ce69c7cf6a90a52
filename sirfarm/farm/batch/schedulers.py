"""Batch schedulers: a job's script, and the commands that submit, list and cancel jobs.

dask-jobqueue writes the directives and knows the commands. Its own clusters are not used, since they
neither notice a job that has left the queue nor quote what they put in a script.
"""

import getpass
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple

import dask

from sirfarm.errors import InputError
from sirfarm.farm.batch.config import ClusterFile
from sirfarm.farm.executors.local_processes import ONE_THREAD

KEYS = "keys.pem"
_NAME = "sirfarm"
_COMMAND_SECONDS = 120


class QueueError(Exception):
    """One of the queue's commands failed. The message is the queue's own."""


class JobId(NamedTuple):
    number: str
    site: str = ""  # the Slurm cluster or PBS server that has the job, if not the default one

    def __str__(self) -> str:
        return f"{self.number} on {self.site}" if self.site else self.number


class JobState(NamedTuple):
    pending: bool
    reason: str = ""
    finished: bool = False


class _Dialect(NamedTuple):
    listing: str  # the command
    row: str  # a pattern for a job's line in its output
    pending: tuple[str, ...]
    finished: tuple[str, ...]  # states from which a job will never work again
    output: tuple[str, ...]  # directives that send all of a job's output to one file
    gpus: str = ""  # the directive that requests GPUs
    gpu_request: str = ""  # a pattern for the user's directives that request GPUs themselves


_DIALECTS = {
    "slurm": _Dialect(
        "squeue --all --states=all --noheader --format '%i %t %r' --user",
        r"(?P<id>\d+) (?P<state>\S+) (?P<reason>.*)",
        ("PD", "CF", "RQ", "RH", "RF", "RD"),
        ("CG", "CD", "CA", "F", "TO", "NF", "PR", "OOM", "BF", "DL", "SE"),
        ("-o {}", "--open-mode=append"),
        "--gres=gpu:{}",
        r"(-G|--gpus(-per-\w+)?)[=\s]*\w|--(gres|tres-per-\w+)[=\s]+(\S*[,/:\"'])?(gpu|mps|shard)\b",
    ),
    "pbs": _Dialect(
        "qstat -u", r"(?P<id>\d+).* (?P<state>[A-Z]) +\S+", ("Q", "H", "W"), ("C", "F"), ("-o {}", "-j oe")
    ),
    "lsf": _Dialect(
        "bjobs -w -u",
        r"(?P<id>\d+) +\S+ +(?P<state>\S+) .*",
        ("PEND", "PSUSP"),
        ("DONE", "EXIT", "ZOMBI"),
        ("-o {}",),
        '-gpu "num={}/host"',
        r"-gpu\b|-R.*rusage\[[^]]*\bngpus",
    ),
    "sge": _Dialect(
        "qstat -u",
        r"(?P<id>\d+)(?: +\S+){3} +(?P<state>\S+) .*",
        ("qw", "hqw", "Rq"),
        ("Eqw", "dr"),
        ("-o {}", "-S /bin/bash"),
        "-l gpu={}",
        r"-l\s+(\S*[,\"'])?(n|num_)?gpus?(_cards?)?(=|,|\s|$)",
    ),
}
# These variables filter or reformat what the listing and cancelling commands see.
_FILTERS = ("SQUEUE_", "SCANCEL_", "LSB_BJOBS_")


def log_names(number: int) -> tuple[str, str]:
    """The scheduler's log of a job, and the job's own output. PBS delivers the first only at the end."""
    return f"job-{number}.queue.log", f"job-{number}.log"


class BatchQueue:
    def __init__(self, cluster: ClusterFile, workers: int, per_gpu: int) -> None:
        """A job runs `workers` threads, of which each GPU gets up to `per_gpu`."""
        self._cluster, self._dialect = cluster, _DIALECTS[cluster.kind]
        self._job_class = _job_class(cluster.kind)
        self.workers, self._per_gpu = workers, per_gpu

    def script(self, number: int, folder: Path, address: str) -> str:
        """A job's script. It is submitted from `folder`, so that no path needs quoting in a directive."""
        cluster, (queue_log, log) = self._cluster, log_names(number)
        if cluster.kind == "slurm" and "%" in str(folder):
            queue_log = os.devnull  # Slurm would take it for a pattern, and fail to open the file
        args = [
            *("--scheduler", address, "--job", str(number)),
            *(("--keys", str(folder / KEYS)) if cluster.tls else ()),
            *("--cores", str(self.workers), "--gpus", str(cluster.gpus), "--gpu-workers", str(self._per_gpu)),
            *("--work", f"{cluster.working_seconds:.0f}", "--margin", f"{cluster.margin_seconds:.0f}"),
        ]
        command = shlex.join([*cluster.python, "-P", "-m", "sirfarm.farm.node", *args])
        lines = [
            "#!/usr/bin/env bash",
            self._header(queue_log),
            "",
            "sirfarm_began=$(date +%s)",
            f"exec >>{shlex.quote(str(folder / log))} 2>&1",
            f"cd {shlex.quote(str(Path.cwd()))} 2>/dev/null",
            *cluster.setup,
            "export " + " ".join(f"{name}={value}" for name, value in ONE_THREAD.items()),
            f'exec {command} --began "$sirfarm_began"',
        ]
        return "\n".join(lines) + "\n"

    def check(self, source: object) -> None:
        """Raise InputError if the scheduler is absent or would reject the job. Writes nothing."""
        kind = self._cluster.kind
        for command in (self._job_class.submit_command, self._dialect.listing.split()[0]):
            if not shutil.which(command):
                raise InputError(
                    f"{source}: kind is {kind}, but this machine has no {command}. "
                    "Run this on a login node, or see the job's script with --dry-run."
                )
        if kind == "slurm":
            try:
                _call(["sbatch", "--test-only"], f"#!/bin/sh\n{self._header(os.devnull)}\n")
            except QueueError as error:
                raise InputError(
                    f"{source}: the queue refuses such a job.\n{indent(str(error), '  ')}"
                ) from None

    def submit(self, script: str, folder: Path) -> JobId:
        output = _call([self._job_class.submit_command], script, folder)
        lines = output.splitlines()[::-1]  # a site's wrapper may print a banner first
        if self._cluster.kind == "slurm":
            for line in lines:
                if found := re.search(
                    r"(?:Submitted batch job |^)(\d+)(?:(?: on cluster |;)(\S+))?\s*$", line
                ):
                    return JobId(found[1], found[2] or "")
        servers = re.findall(r"(?m)^#PBS (?:.* )?-q *\S*@([\w.:-]+)", script)
        for line in lines:
            if found := re.search(self._job_class.job_id_regexp, line):
                return JobId(found["job_id"], servers[-1] if servers else "")
        raise QueueError(output or "It gave no job id.")

    def list_jobs(self, sites: Iterable[str]) -> dict[JobId, JobState]:
        """This user's jobs at these sites. A finished job may be listed or not."""
        dialect, jobs = self._dialect, {}
        for site in sites:
            where = [f"--clusters={site}" if self._cluster.kind == "slurm" else f"@{site}"] if site else []
            try:
                output = _call([*shlex.split(dialect.listing), getpass.getuser(), *where])
            except QueueError as error:
                if "No unfinished job found" not in str(error):  # LSF counts that as a failure
                    raise
                continue
            for row in filter(
                None, (re.fullmatch(dialect.row, line.strip()) for line in output.splitlines())
            ):
                state, reason = row["state"], row.groupdict().get("reason", "")
                jobs[JobId(row["id"], site)] = JobState(
                    state in dialect.pending, reason, state in dialect.finished
                )
        return jobs

    def cancel(self, ids: Sequence[JobId]) -> None:
        for site in {job.site for job in ids}:
            words = [job.number for job in ids if job.site == site]
            if site:
                slurm = self._cluster.kind == "slurm"
                words = [f"--clusters={site}", *words] if slurm else [f"{word}@{site}" for word in words]
            with suppress(QueueError):  # some have ended already, and any other ends without its scheduler
                _call([self._job_class.cancel_command, *words])

    def _directives(self) -> list[str]:
        """The user's, after a request for the job's GPUs unless they make one."""
        gpus, dialect, lines = self._cluster.gpus, self._dialect, list(self._cluster.directives)
        request = re.compile(rf"(?:^|\s)(?:{dialect.gpu_request})")
        if not (gpus and dialect.gpus) or any(request.search(line.partition(" #")[0]) for line in lines):
            return lines
        # Slurm heeds only the last --gres, so one for other resources has to request the GPUs too.
        merged = [re.sub(r"(?:^|\s)--gres[=\s]+[\"']?", rf"\g<0>gpu:{gpus},", line) for line in lines]
        return merged if merged != lines else [dialect.gpus.format(gpus), *lines]

    def _header(self, log: str) -> str:
        cluster, dialect = self._cluster, self._dialect
        extra = [line.format(log) for line in dialect.output]
        hours, minutes = divmod(math.ceil(cluster.walltime_min), 60)
        megabytes = math.ceil(cluster.memory_gb * 1e9 / 2**20)
        options: dict[str, Any] = {"queue": _quoted(cluster.queue), "walltime": f"{hours:02}:{minutes:02}:00"}
        if cluster.kind == "slurm":
            options |= {"account": _quoted(cluster.account), "job_mem": f"{megabytes}M"}
        elif cluster.kind == "pbs":
            select = f"select=1:ncpus={cluster.cores}:mem={megabytes}MB"
            options |= {"account": _quoted(cluster.account)}
            options |= {"resource_spec": select + (f":ngpus={cluster.gpus}" if cluster.gpus else "")}
            if any(re.match(r"-l\s*(select|nodes)=", line) for line in cluster.directives):
                options["job_directives_skip"] = ["-l select="]
        elif cluster.kind == "lsf":
            options |= {"project": cluster.account, "walltime": f"{hours:02}:{minutes:02}"}
        else:
            share = math.ceil(megabytes / cluster.cores)  # Grid Engine counts memory for each slot
            options |= {"project": _quoted(cluster.account), "resource_spec": f"mem_free={share}M"}
            if cluster.cores > 1 and not any(line.startswith("-pe") for line in cluster.directives):
                extra.append(f"-pe smp {cluster.cores}")
        with dask.config.set({f"jobqueue.{cluster.kind}.log-directory": None}):
            job = self._job_class(
                name=_NAME,
                job_name=_NAME,
                cores=cluster.cores,
                memory=f"{cluster.memory_gb:f}GB",
                job_extra_directives=[*extra, *self._directives()],
                **options,
            )
        return str(job.job_header)


def _job_class(kind: str) -> Any:
    try:
        # On import, dask-jobqueue installs a SIGINT handler, which raises outside the main thread, and
        # writes a file to the user's home. It has no option against either.
        with _disabled(signal, "signal"), _disabled(dask.config, "ensure_file"):
            module = import_module(f"dask_jobqueue.{kind}")
    except ImportError as error:
        raise InputError(f"--cluster needs {error.name}. Install sirfarm with its extra: cluster") from None
    return getattr(module, f"{kind.upper()}Job")


@contextmanager
def _disabled(module: object, function: str) -> Iterator[None]:
    original = getattr(module, function)
    setattr(module, function, lambda *_, **__: None)
    try:
        yield
    finally:
        setattr(module, function, original)


def _quoted(name: str | None) -> str | None:
    return name if name is None or re.fullmatch(r"\w[\w.,@/+-]*", name, re.ASCII) else f'"{name}"'


def _call(command: list[str], text: str = "", folder: Path | None = None) -> str:
    try:
        done = subprocess.run(
            command,
            input=text,
            cwd=folder,
            env={name: value for name, value in os.environ.items() if not name.startswith(_FILTERS)},
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # Ctrl-C must not cut off the id of a job that was accepted
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QueueError(str(error)) from None
    if done.returncode:
        raise QueueError((done.stderr + done.stdout).strip() or f"{command[0]} failed with no message.")
    return done.stdout
