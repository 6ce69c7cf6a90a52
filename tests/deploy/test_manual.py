import os
import subprocess

from tests.deploy.manifests import KUBERNETES, run
from tests.deploy.rig.manual import RUN_BY_THE_RIG, printed_commands


def test_the_rig_runs_every_block_of_the_manual_that_uses_a_cluster():
    scripts = printed_commands()
    assert {heading for heading, text in scripts.items() if "kubectl" in text or ".sh" in text} == {
        *RUN_BY_THE_RIG
    }
    for text in (*scripts.values(), (KUBERNETES / "follow.sh").read_text()):
        run("bash", "-n", input=text)


def test_following_a_job_that_does_not_exist_ends_at_once(tmp_path):
    (tmp_path / "kubectl").write_text("#!/bin/sh\n")  # with --ignore-not-found, it prints nothing
    (tmp_path / "kubectl").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.defpath}"}
    done = subprocess.run([KUBERNETES / "follow.sh"], env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and "no Job sirfarm-generate" in done.stderr
