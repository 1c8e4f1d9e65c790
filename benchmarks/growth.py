"""How time and memory grow with the network and the horizon, and what a second core gives."""

import resource
from time import perf_counter

import numpy as np

import dmpc
import plants
from benchmarks import loops
from benchmarks.report import apart, figure, machine, resident, table

STEPS = 10


def measure(plant, size, horizon, threads):
    dmpc.MPC(plants.mass_chain(2), 2)  # loads the kernels
    before, started = resident(), perf_counter()
    net = loops.network(plant, size)
    described = perf_counter()
    mpc = dmpc.MPC(net, horizon, threads=threads)
    built = perf_counter()
    x, rng, runs = plants.start(net), np.random.default_rng(0), []
    while len(runs) < 7 and np.sum(runs) < 1:
        mpc.reset()
        state, seconds, iterations = x, [], 0
        for _ in range(STEPS):
            mpc.step(state)
            seconds.append(mpc.plan.solve_time)
            iterations += mpc.plan.iterations
            state = mpc.plan.states[:, 1] + 0.01 * rng.standard_normal(len(x))
        runs.append(sum(seconds))
    return {
        "describe": described - started,
        "build": built - described,
        "step": np.median(runs) / STEPS,
        "iteration": np.median(runs) / iterations,
        "memory": resident() - before,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


def rows(cases):
    last = None
    for size, horizon in cases:
        one, two = (apart(measure, "mass_grid", size, horizon, threads) for threads in (1, None))
        growth = [f"{two[k] / last[k]:.1f}×" if last else "" for k in ("iteration", "memory")]
        last = two
        yield (
            f"{size:,}",
            horizon,
            figure(1e3 * two["step"]),
            figure(1e3 * two["iteration"]),
            growth[0],
            figure(two["memory"]),
            growth[1],
            figure(two["peak"]),
            f"{one['iteration'] / two['iteration']:.2f}×",
            f"{figure(two['describe'])} + {figure(two['build'])}",
            f"{(two['describe'] + two['build']) / two['step']:.1f}",
        )


def main():
    print(machine())
    header = [
        "Masses",
        "N",
        "Step ms",
        "Iteration ms",
        "Growth",
        "MB",
        "Growth",
        "Process peak MB",
        "Against one thread",
        "Describe + build s",
        "In steps",
    ]
    table(header, rows([(100, 20), (1_000, 20), (10_000, 20), (100_000, 20)]))
    table(header, rows([(1_000, 20), (1_000, 200)]))


if __name__ == "__main__":
    main()
