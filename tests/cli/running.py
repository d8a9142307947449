"""Running the command as a user would."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from jsct_gpu.cli.main import main

PATIENCE = 180  # seconds; only a hang takes this long


def jsct(*words):
    """Runs the command in this process, and returns its exit status."""
    return main([str(word) for word in words])


@contextmanager
def started(*words, **options):
    """The command in a process group of its own, of which nothing outlives the block."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [sys.executable, "-m", "jsct_gpu", *map(str, words)]
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert process is None or process.poll() is None, f"the command ended early: {process.communicate()}"
        assert time.monotonic() < deadline, "the command hangs"
        time.sleep(0.002)
    return found
