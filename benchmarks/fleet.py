"""How the time for each car and the peak memory grow with the size of a fleet."""

import argparse
import resource
from time import perf_counter

import numpy as np

import dmpc
import plants
from benchmarks import loops
from benchmarks.report import apart, figure, machine, stolen_time, table


def measure(size, R, steps, threads):
    """The seconds of the set-up and of each step, the mean iterations, and the peak in MB."""
    for cars in (16, size):  # the first loads the kernels
        net = plants.ev_fleet(cars, R=R)
        x, schedules = plants.start(net), plants.schedules(net, steps)
        started = perf_counter()
        mpc = dmpc.MPC(net, loops.DAY, threads=threads)
        set_up, seconds, iterations = perf_counter() - started, [], []
        for k in range(steps):
            keywords, started = loops.window(schedules, k, loops.DAY), perf_counter()
            mpc.step(x, **keywords)
            seconds.append(perf_counter() - started)
            iterations.append(mpc.plan.iterations)
            x = mpc.plan.states[:, 1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return set_up, seconds, np.mean(iterations), peak


def rows(options):
    first = None
    for size in options.sizes:
        found = apart(measure, size, options.R, options.steps, options.threads)
        set_up, seconds, iterations, peak = found
        each = np.mean(seconds) / size
        first = first or each
        times = (figure(1e3 * t) for t in (set_up, seconds[0], np.mean(seconds), 1e3 * each))
        yield f"{size:,}", *times, f"{each / first:.2f}×", f"{iterations:.1f}", figure(peak)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 5_000, 50_000])
    parser.add_argument("--steps", type=int, default=5, help="the cold first one included")
    parser.add_argument("--R", type=float, default=0.001)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    print(machine())
    header = ["Cars", "Set-up ms", "First step ms", "Mean step ms", "µs a car", "Growth"]
    with stolen_time():
        table([*header, "Iterations", "Process peak MB"], rows(options))


if __name__ == "__main__":
    main()
