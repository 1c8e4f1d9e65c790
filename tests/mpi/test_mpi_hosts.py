"""Hycon2 with each area on its own host, over TCP, and with hosts and links that fail."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from plants.power import INPUT_WEIGHT, STATE_WEIGHT
from scenarios import power_network
from tests.support.hosts import hosts
from tests.support.ranks import finish, needs_mpi, stop

pytestmark = needs_mpi
AREAS = sys.executable, "-m", "tests.mpi.areas"
TIMEOUT = 3
VICTIM = 2


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def site(tmp_path):
    with hosts(4, tmp_path) as made:
        yield made


def log(folder, rank, having):
    """The complete entries of a rank's log that have a certain field."""
    path = folder / f"{rank}.log"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [entry for entry in map(json.loads, lines) if having in entry]


def test_four_hosts_reproduce_the_published_cost(site, tmp_path):
    done = finish(site.start(*AREAS, tmp_path, "exact", "1", "60"), timeout=600)
    assert done.returncode == 0, done.stderr
    eta = 0.0
    for rank in range(4):
        steps = log(tmp_path, rank, "u")
        x, u = (np.array([step[key] for step in steps]) for key in "xu")
        load = power_network.LOADS[rank, np.minimum(np.arange(100), 40)]
        errors = x - np.outer(load, [0, 0, 1, 1])
        eta += np.mean(errors**2 @ STATE_WEIGHT + INPUT_WEIGHT * (u - load) ** 2)
        assert site.sent(rank) > sum(step["bytes"] for step in steps) > 10**6, "not shared memory"
    assert eta == pytest.approx(0.0248777963, rel=1e-4)


@pytest.mark.parametrize("fault", ["kill", "kill unnoticed", "freeze", "cut"])
def test_a_fault_ends_in_an_error_and_never_in_a_wrong_input(site, tmp_path, fault):
    unnoticed = ["-disable-auto-cleanup"] * (fault == "kill unnoticed")
    job = site.start(*unnoticed, *AREAS, tmp_path, "sparse", "100", str(TIMEOUT))
    try:
        deadline = time.monotonic() + 300
        while len(steps := log(tmp_path, VICTIM, "u")) < 8:
            assert job.poll() is None, job.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        if fault == "cut":
            site.cut(VICTIM)
        else:
            os.kill(steps[0]["pid"], signal.SIGSTOP if fault == "freeze" else signal.SIGKILL)
        struck = time.time()
        if fault == "cut":  # mpiexec has lost that host too, and may wait for it
            ranks = [log(tmp_path, rank, "u")[0]["pid"] for rank in range(4)]
            while any(map(running, ranks)):
                assert time.time() < struck + TIMEOUT + 20, "a rank hangs"
                time.sleep(0.05)
            with suppress(subprocess.TimeoutExpired):
                job.wait(2)
            stop(job)
        done = finish(job, timeout=TIMEOUT + 20)
    finally:
        stop(job)

    assert done.returncode != 0
    if fault == "kill":  # mpiexec sees it first, and ends the other ranks
        assert "BAD TERMINATION" in done.stdout + done.stderr
    else:
        assert "CommunicationError" in done.stderr
        for rank in {0, 1, 2, 3} - {None if fault == "cut" else VICTIM}:
            (failure,) = log(tmp_path, rank, "error")
            assert f"rank {rank} lost contact" in failure["error"]
            assert failure["time"] - struck < TIMEOUT + 2
            assert log(tmp_path, rank, "refused"), "a later step must fail too"
    expected = power_network.run(model="sparse", plant="sparse").inputs
    for rank in range(4):
        inputs = [step["u"] for step in log(tmp_path, rank, "u")]
        assert_allclose(inputs, np.resize(expected[rank], len(inputs)), atol=2e-4)
