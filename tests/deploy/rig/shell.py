"""Running programs, waiting, and reporting."""

import shlex
import subprocess
import time

_BEGAN = time.monotonic()


class RigError(Exception):
    pass


def say(text):
    print(f"[{time.monotonic() - _BEGAN:4.0f} s] {text}", flush=True)


def call(*words, **options):
    """The output of a program that must succeed."""
    words = [str(word) for word in words]
    done = subprocess.run(words, capture_output=True, text=True, **options)
    if done.returncode:
        output = (done.stdout + done.stderr)[-4000:]
        raise RigError(f"{shlex.join(words)} ended with status {done.returncode}:\n{output}")
    return done.stdout


def succeeds(*words):
    return subprocess.run(words, capture_output=True).returncode == 0


def wait_for(what, condition, seconds=600):
    end = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > end:
            raise RigError(f"Waited {seconds} s in vain for {what}.")
        time.sleep(1)
    return result


def require(condition, fault):
    if not condition:
        raise RigError(fault)
