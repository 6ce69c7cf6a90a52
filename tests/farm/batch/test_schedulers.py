"""Cluster files, and the scripts that they give for each queue."""

import getpass
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import sirfarm
from sirfarm.cli import main
from sirfarm.errors import RunError
from sirfarm.farm.batch import schedulers
from sirfarm.farm.batch.config import ClusterFile

KEYS = {"kind": "slurm", "jobs": 3, "cores": 8, "memory_gb": 16, "walltime_min": 90}


def queue_of(kind, **keys):
    return schedulers.BatchQueue(ClusterFile.model_validate(KEYS | {"kind": kind} | keys), 8, 4)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a shell script on the PATH, in place of a scheduler's command."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def write(command, script):
        (tmp_path / command).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / command).chmod(0o700)

    return write


@pytest.fixture
def dry_run(tiny_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*options, encoding="utf-8", **keys):
        lines = [f"{key} = {json.dumps(value)}" for key, value in (KEYS | keys).items() if value is not None]
        Path("cluster.toml").write_text("\n".join(lines), encoding, newline="\r\n")
        arguments = ["generate", "tiny.toml", "--cluster=cluster.toml", "--dry-run", *options]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert sorted(path.name for path in tmp_path.iterdir()) == ["cluster.toml", "tiny.toml"]
        return result

    return run


@pytest.mark.parametrize(
    ("kind", "prefix", "directives"),
    [
        ("slurm", "#SBATCH", '-p q|-A "a b"|--cpus-per-task=8|--mem=15259M|-t 01:30:00|--gres=gpu:2'),
        ("pbs", "#PBS", '-q q|-A "a b"|-l select=1:ncpus=8:mem=15259MB:ngpus=2|-l walltime=01:30:00'),
        ("lsf", "#BSUB", '-q q|-P "a b"|-n 8|-R "span[hosts=1]"|-W 01:30|-gpu "num=2/host"'),
        ("sge", "#$", '-q q|-P "a b"|-pe smp 8|-l mem_free=1908M|-l h_rt=01:30:00|-l gpu=2|-S /bin/bash'),
    ],
)
def test_one_file_serves_every_queue(dry_run, kind, prefix, directives):
    handler = signal.getsignal(signal.SIGINT)
    script = dry_run(kind=kind, gpus=2, queue="q", account="a b", directives=["-x y"]).output
    header = script.partition("\n\n")[0].splitlines()
    assert {f"{prefix} {line}" for line in [*directives.split("|"), "-x y"]} <= set(header)
    assert "tls://" in script
    assert signal.getsignal(signal.SIGINT) == handler


def test_the_shell_gets_paths_as_text_and_setup_as_code(tmp_path):
    folder = tmp_path / "é $(touch x) `touch y`; 'z\""
    folder.mkdir()
    echo = [sys.executable, "-c", "import json, os, sys; print(json.dumps([os.environ['A'], *sys.argv]))"]
    cluster = ClusterFile.model_validate(KEYS | {"python": echo, "setup": "export A=$((1 + 1))"})
    script = schedulers.BatchQueue(cluster, 8, 4).script(7, folder, "tls://127.0.0.1:1")
    subprocess.run(["bash"], input=script.encode(), check=True)
    words = json.loads((folder / "job-7.log").read_text())
    assert words[0] == "2"
    assert words[words.index("--keys") + 1] == str(folder / "keys.pem")
    assert words[words.index("--work") + 1] == str(85 * 60)


def test_a_file_from_windows_gives_the_same_script(dry_run):
    assert dry_run(encoding="utf-16").output == dry_run(encoding="utf-8-sig").output == dry_run().output


@pytest.mark.parametrize("name", ["cpu", "gpu"])
def test_the_examples_are_valid(tiny_file, name):
    example = Path(__file__).parents[3] / f"deploy/slurm/{name}.toml"
    result = CliRunner().invoke(main, ["generate", str(tiny_file), f"--cluster={example}", "--dry-run"])
    assert result.exit_code == 0
    assert ("--gres=gpu:4" in result.output) == (name == "gpu")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"walltime": "01:00:00"}, "Did you mean walltime_min?"),
        ({"partition": "a"}, "Did you mean queue?"),
        ({"acount": "a"}, "Did you mean account?"),
        ({"kind": "Slurm"}, "Did you mean slurm?"),
        ({"cores": None}, "cores is missing"),
        ({"memory_gb": "16GB"}, "must be a number"),
        ({"memory_gb": 0.1}, "each needs about"),
        ({"jobs": 0}, "jobs is 0"),
        ({"gpus": 9}, "too few for 9 GPUs"),
        ({"margin_min": 90}, "no time to work"),
        ({"queue": "a\nb"}, "queue holds '\\n'"),
        ({"account": "$(a)"}, "account holds '$'"),
        ({"directives": ["a\nb"]}, "entry of a list"),
        ({"folder": "tiny.toml/logs"}, "nothing can be written"),
        ({"interface": "absent0"}, "Its interfaces are"),
    ],
)
def test_a_bad_file_is_refused(dry_run, keys, words):
    result = dry_run(**keys)
    assert result.exit_code == 2
    assert result.output.startswith("cluster.toml: ")
    assert words in result.output


def test_options_that_contradict_the_file_are_refused(dry_run):
    assert "gpus is 0, but --backend is gpu" in dry_run("--backend=gpu").output
    assert "only one" in dry_run("--workers=2").output


@pytest.mark.parametrize(
    ("kind", "head", "row", "states"),
    [
        ("pbs", "Job ID Username\n----- ---", "{}.head me work sirfarm -- 1 8 16gb 01:30 {} --", "R Q F"),
        ("lsf", "JOBID USER STAT QUEUE", "{} me {} normal login - sirfarm May 1 10:00", "RUN PEND EXIT"),
        ("sge", "job-ID prior\n-----", "  {} 0.5 sirfarm me {} 05/01/2026 10:00:00 8", "r qw Eqw"),
    ],
)
def test_a_listing_tells_running_from_pending_and_over(install, kind, head, row, states):
    rows = [row.format(number, state) for number, state in enumerate(states.split(), 11)]
    install("bjobs" if kind == "lsf" else "qstat", shlex.join(["printf", r"%s\n", head, *rows]))
    listed = queue_of(kind).list_jobs([""])
    assert [(job.number, state.pending, state.finished) for job, state in listed.items()] == [
        ("11", False, False),
        ("12", True, False),
        ("13", False, True),
    ]


@pytest.mark.parametrize(
    ("kind", "directive", "answer", "listing", "cancelling"),
    [
        (
            "slurm",
            "-Mb2",
            "Job 7 of 9\nSubmitted batch job 12 on cluster b2",
            "--clusters=b2",
            "--clusters=b2 12",
        ),
        ("slurm", "--parsable -Mb2", "12;b2", "--clusters=b2", "--clusters=b2 12"),
        ("slurm", "-N1", "Submitted batch job 12\n90 hours left", "", "12"),
        ("pbs", "-q long@b2", "12.b2.example", "@b2", "12@b2"),
    ],
)
def test_a_job_is_listed_and_cancelled_where_it_was_submitted(
    install, tmp_path, monkeypatch, kind, directive, answer, listing, cancelling
):
    submit, show, cancel = ("sbatch", "squeue", "scancel") if kind == "slurm" else ("qsub", "qstat", "qdel")
    install(submit, f"echo '{answer}'")
    for command in (show, cancel):
        install(command, f'echo "$*$SQUEUE_PARTITION$SCANCEL_STATE" > {tmp_path}/{command}.arguments')
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    monkeypatch.setenv("SCANCEL_STATE", "PENDING")
    queue = queue_of(kind, directives=[directive])
    job = queue.submit(queue.script(1, tmp_path, "tls://127.0.0.1:1"), tmp_path)
    queue.list_jobs([job.site])
    queue.cancel([job])
    assert (
        (tmp_path / f"{show}.arguments").read_text().endswith(f"{getpass.getuser()} {listing}".strip() + "\n")
    )
    assert (tmp_path / f"{cancel}.arguments").read_text() == f"{cancelling}\n"


@pytest.mark.parametrize(
    ("kind", "request_", "kept", "replaced"),
    [
        (
            "slurm",
            "--gres=gpu:2",
            "--qos=gpu|-C gpu|-p gpu|--gpu-bind=closest|--mem-per-gpu=8G|"
            "--gres-flags=enforce-binding|-N1 # -G 2",
            "--gres=gpu:a100:2|--gres gpu|--gres=tmp:9,gpu:a:2|-G 2|-G2|--gpus=2|-N1 --gpus-per-node=a100:2",
        ),
        (
            "lsf",
            '-gpu "num=2/host"',
            '-q gpu|-m a-gpu|-R "select[gpu]"',
            '-gpu num=3|-R "rusage[ngpus_physical=2]"',
        ),
        (
            "sge",
            "-l gpu=2",
            "-q gpu|-l h=gpu|-l gpu_type=a100|-pe gpu 8",
            "-l gpus=2|-l a=1,gpu_card=2|-l gpu",
        ),
    ],
)
def test_only_a_request_for_gpus_replaces_ours(tmp_path, kind, request_, kept, replaced):
    for directives, expected in ((kept, True), (replaced, False)):
        for directive in directives.split("|"):
            script = queue_of(kind, gpus=2, directives=[directive]).script(1, tmp_path, "")
            assert (f" {request_}\n" in script, f" {directive}\n" in script) == (expected, True), directive


def test_a_gres_for_something_else_requests_the_gpus_too(dry_run):
    script = dry_run(gpus=2, directives=["--gres=gpumem:20g"]).output
    assert re.findall("--gres.*", script) == ["--gres=gpu:2,gpumem:20g"]


@pytest.mark.parametrize(
    ("options", "memory_gb", "cores"),
    [([], 64, 32), (["--backend=gpu"], 64, 8), (["--backend=gpu", "--gpu-workers=6"], 64, 12), ([], 0.8, 3)],
)
def test_a_gpu_job_uses_the_cores_that_its_backend_and_memory_allow(dry_run, options, memory_gb, cores):
    assert f"--cores {cores} --gpus 2 " in dry_run(*options, gpus=2, cores=32, memory_gb=memory_gb).output


def test_a_refused_submission_ends_the_run_in_the_queues_words(tiny_file, tmp_path, install):
    for command in ("qsub", "qstat"):
        install(command, "echo 'qsub: Unknown queue' >&2; exit 1")
    keys = 'kind = "pbs"\njobs = 1\ncores = 1\nmemory_gb = 2\nwalltime_min = 9\ninterface = "lo"'
    (tmp_path / "pbs.toml").write_text(keys)
    with pytest.raises(RunError, match="refused a job:\n  qsub: Unknown queue"):
        sirfarm.generate(tiny_file, tmp_path / "a.zarr", cluster=tmp_path / "pbs.toml")
    assert not list(tmp_path.glob("sirfarm-jobs/*/keys.pem"))
