"""The first compilation, the start of a new process, and plugging a subsystem in."""

import os
import subprocess
import sys
import tempfile
from time import perf_counter

import numpy as np

import dmpc
import plants
from benchmarks.report import figure, machine, table

FIRST_INPUT = """
import dmpc, plants
net = plants.mass_chain(4)
print(dmpc.MPC(net, 20).step(plants.start(net)), flush=True)
"""


def timed(function, *arguments):
    started = perf_counter()
    function(*arguments)
    return perf_counter() - started


def first_input(cache):
    """Seconds from starting a process to reading its input."""
    environment, started = os.environ | {"NUMBA_CACHE_DIR": cache}, perf_counter()
    command = [sys.executable, "-c", FIRST_INPUT]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        if not process.stdout.readline():
            raise RuntimeError("the process gave no input")
        return perf_counter() - started


def first_inputs():
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (first_input(cache) for _ in range(6))
    yield "First input of a new process, empty cache", f"{cold:.1f} s"
    yield "First input of a new process, warm cache", f"{np.median(warm):.2f} s"


def plug_and_play(size=1000):
    net, times = plants.mass_chain(size), []
    x, longer, last = plants.start(net), net.copy(), net.names[-1]
    longer.add("new", **net[last])
    for source, target in ((last, "new"), ("new", last)):
        longer.couple(source=source, target=target, A=[[0.03, 0], [0.24, 0]])
    mpc = dmpc.MPC(net, 20)
    for _ in range(41):  # each change comes after a step, as in a running loop
        mpc.step(x)
        plug = timed(mpc.update, longer)
        mpc.step(np.append(x, [0, 0]))
        unplug = timed(mpc.update, net)
        mpc.step(x)
        times.append(
            (plug, unplug, timed(dmpc.MPC, longer, 20), timed(plants.mass_chain, size + 1))
        )
    plug, unplug, build, describe = 1e3 * np.median(times, axis=0)
    yield f"Plugging one mass into a chain of {size:,}", f"{figure(plug)} ms"
    yield "Unplugging it", f"{figure(unplug)} ms"
    yield "Building that controller again", f"{figure(build)} ms ({build / plug:.1f}×)"
    whole = build + describe
    yield "Describing the network again too", f"{figure(whole)} ms ({whole / plug:.1f}×)"


if __name__ == "__main__":
    print(machine())
    table(["What", "Time"], [*first_inputs(), *plug_and_play()])
