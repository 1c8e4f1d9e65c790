"""How time and memory grow with the network and the horizon, and what a second core gives."""

import resource
from time import perf_counter

import numpy as np

import dmpc
import plants
from benchmarks import loops
from benchmarks.report import apart, figure, machine, resident, stolen_time, table

STEPS, ROUNDS = 10, 5
CASES = [(256, 20), (1_000, 20), (10_000, 20), (100_000, 20), (1_000, 200)]  # masses and N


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


def medians(cases):
    """Each case's figures, and its gain from threads. The machine drifts, so they take turns."""
    found = {case: [] for case in cases}
    for _ in range(ROUNDS):
        for case in cases:
            one, two = (apart(measure, "mass_grid", *case, threads) for threads in (1, None))
            gain = one["iteration"] / two["iteration"]
            found[case].append(two | {"one thread": one["iteration"], "threads": gain})
    return {
        case: {k: np.median([run[k] for run in runs]) for k in runs[0]}
        for case, runs in found.items()
    }


def rows(found):
    for (size, horizon), own in found.items():
        smaller = found.get((size // 10, horizon)) or found.get((size, horizon // 10))
        time, alone, memory = (
            f"{own[k] / smaller[k]:.1f}×" if smaller else ""
            for k in ("iteration", "one thread", "memory")
        )
        yield (
            f"{size:,}",
            horizon,
            figure(1e3 * own["step"]),
            figure(1e3 * own["iteration"]),
            time,
            alone,
            figure(own["memory"]),
            memory,
            figure(own["peak"]),
            f"{own['threads']:.2f}×",
            f"{figure(own['describe'])} + {figure(own['build'])}",
            f"{(own['describe'] + own['build']) / own['step']:.1f}",
        )


def main():
    print(machine())
    header = [
        "Masses",
        "N",
        "Step ms",
        "Iteration ms",
        "Growth",
        "On one thread",
        "MB",
        "Growth",
        "Process peak MB",
        "Against one thread",
        "Describe + build s",
        "In steps",
    ]
    with stolen_time():
        table(header, rows(medians(CASES)))


if __name__ == "__main__":
    main()
