"""Starting programs under mpiexec, so that none outlives its test."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(
    MPIEXEC is None or find_spec("mpi4py") is None, reason="needs mpi4py and mpiexec"
)


def start(command, **options):
    """A running command, whose output is text."""
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        command, **{"cwd": ROOT, "env": settings, "text": True} | pipes | options
    )


def stop(job):
    """Kill a command and all that it started."""
    if job.poll() is None:
        for process in [*psutil.Process(job.pid).children(recursive=True), job]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def finish(job, timeout=300):
    """Wait for a command. The time-out leaves room for a first compilation on busy cores."""
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        stop(job)
        pytest.fail(f"still running after {timeout} s:\n" + "".join(job.communicate(timeout=10)))
    finally:
        stop(job)
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def launch(ranks, *command, **options):
    """The outcome of a command on so many ranks."""
    return finish(start([MPIEXEC, "-n", str(ranks), *command], **options))


def run_module(ranks, module, *arguments):
    """Run a module that must succeed on all ranks. An exception on one ends the job at once."""
    done = launch(ranks, sys.executable, "-m", "mpi4py", "-m", module, *arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return done
