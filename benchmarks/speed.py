"""Whole `mpc.step` calls in closed loop, beside other solvers at equal accuracy.

Every solver replays the same states in a process of its own. A peer runs at the loosest of its
tolerances that keeps the inputs within 1e-4 of their range, which is what dmpc promises. Where
no peer gets that far in time, each runs at its loosest, and the ratio is a lower bound.
"""

import argparse
import multiprocessing
from pathlib import Path
from time import perf_counter, process_time
from typing import NamedTuple

import numpy as np

import dmpc
from benchmarks import loops
from benchmarks.peers import PIQP, SOLVERS, Ours
from benchmarks.report import apart, figure, machine, resident, stolen_time, table

NETWORKS = [
    ("mass_chain", 4),
    ("mass_chain", 36),
    ("mass_chain", 256),
    ("mass_grid", 256),
    ("power_grid", 256),
    ("platoon", 64),
    ("mixed_network", 256),
]
FIRST_TRIES = ("do-mpc", "control.optimal")  # run on the smallest network only
ACCURACY = 1e-4


class Timing(NamedTuple):
    mean: float
    worst: float
    set_up: float
    memory: float
    cores: float
    error: float
    tolerance: float | None
    steps: int


def exact_inputs(net, loop):
    """By PIQP, or where that takes minutes by dmpc at a hundredth of its tolerance.

    In that case it is the peers' agreement with these inputs that confirms them.
    """
    if len(net) < 100:
        judge = PIQP(net, loops.HORIZON, 1e-9)
    else:
        judge = Ours(net, loops.HORIZON, None, method="dg-fast", tol=ACCURACY / 100)
    return loops.replay(judge, loop, range(len(loop.states)))[0]


def measure(name, plant, size, loop, exact, budget, tolerances=None):
    solver, net = SOLVERS[name], loops.network(plant, size)
    solver(loops.network("mass_chain", 2), 2, solver.tolerances[-1])  # loads its code
    before, memory = resident(), None
    tolerances = tolerances or solver.tolerances
    for tolerance in tolerances:
        started = perf_counter()
        controller = solver(net, loops.HORIZON, tolerance)
        set_up, cpu = perf_counter() - started, process_time()
        last = tolerance == tolerances[-1]
        steps, seconds, error = _run(controller, loop, exact, budget, give_up=not last)
        cores = (process_time() - cpu) / (perf_counter() - started - set_up)
        memory = resident() - before if memory is None else memory
        if error <= ACCURACY or last:
            break
        del controller
    runs = [seconds]
    while len(runs) < 9 and np.sum(runs) + set_up * len(runs) < 2:
        runs.append(loops.replay(solver(net, loops.HORIZON, tolerance), loop, steps)[1])
    seconds = np.median(runs, axis=0)
    return Timing(
        seconds.mean(), seconds.max(), set_up, memory, cores, error, tolerance, len(steps)
    )


def _run(controller, loop, exact, budget, give_up):
    """Replay the loop. A slow solver that keeps no warm start gets evenly spaced steps of it."""
    total, done, seconds, error = len(exact), [], [], 0.0
    step = 0
    while step < total and not (give_up and error > ACCURACY):
        (u,), (spent,) = loops.replay(controller, loop, [step])
        error = max(error, np.nan_to_num(np.abs((u - exact[step]) / loop.span).max(), nan=np.inf))
        done.append(step)
        seconds.append(spent)
        step += 1 if controller.remembers else min(int(seconds[0] * total / budget) + 1, total // 3)
    return done, np.array(seconds), error


def compare(plant, size, names, steps, budget, rounds):
    net = loops.network(plant, size)
    loop = loops.record(net, steps, noise=0 if plant == "platoon" else loops.NOISE)
    exact, results = exact_inputs(net, loop), {}

    def timing(name, tolerances, timeout=None):
        return apart(measure, name, plant, size, loop, exact, budget, tolerances, timeout=timeout)

    def attempt(name, tolerances, timeout):
        try:
            results[name] = timing(name, tolerances, timeout)
        except multiprocessing.TimeoutError:
            results[name] = f"unfinished after {timeout:g} s"
        except (MemoryError, ImportError) as error:
            results[name] = str(error)

    for name in names:
        attempt(name, None, 12 * budget)
    if not _peers(results):  # more time, and the loosest tolerance whatever its error
        for name in names[1:]:
            attempt(name, SOLVERS[name].tolerances[:1], 60 * budget)
    ratios = []
    if peers := _peers(results):
        best = min(peers, key=lambda name: peers[name].mean)
        ratios.append(peers[best].mean / results["dmpc"].mean)
        # The machine's speed drifts, so the ratio that matters most is taken again.
        for _ in range(rounds - 1 if peers[best].mean * steps < 12 * budget else 0):
            ours, theirs = (timing(name, [results[name].tolerance]) for name in ("dmpc", best))
            ratios.append(theirs.mean / ours.mean)
    iterations = []
    for warm_start in (True, False):
        mpc, count = dmpc.MPC(net, loops.HORIZON, warm_start=warm_start), 0
        for x in loop.states:
            mpc.step(x)
            count += mpc.plan.iterations
        iterations.append(f"{count / steps:.1f}")
    return results, ratios, iterations


def _peers(results):
    return {k: t for k, t in results.items() if k != "dmpc" and isinstance(t, Timing)}


def _details(results):
    for name, t in results.items():
        if isinstance(t, str):
            yield name, t, *[""] * 8
            continue
        times = (figure(1e3 * seconds) for seconds in (t.mean, t.worst, t.set_up))
        ratio = f"{figure(t.mean / results['dmpc'].mean)}×"
        tolerance = "default" if t.tolerance is None else f"{t.tolerance:.0e}"
        rest = f"{t.memory:.0f}", f"{t.cores:.1f}", tolerance, f"{t.error:.0e}", t.steps
        yield name, ratio, *times, *rest


def _summary(found):
    for (plant, size), (results, ratios, iterations) in found.items():
        ours = results["dmpc"]
        if peers := _peers(results):
            best, steadiest = (min(peers, key=lambda k, f=f: peers[k][f]) for f in (0, 1))
            bound = "over " if peers[best].error > ACCURACY else ""
            yield (
                f"{plant.replace('_', ' ')}, {size}",
                figure(1e3 * ours.mean),
                f"{bound}{figure(np.median(ratios))}× ({best})",
                f"{figure(min(ratios))} to {figure(max(ratios))}",
                f"{figure(peers[steadiest].worst / ours.worst)}× ({steadiest})",
                *iterations,
            )


def draw(found, path):
    """The mean step against size, for the mass chains."""
    from matplotlib.figure import Figure

    chains = {
        size: results for (plant, size), (results, *_) in found.items() if plant == "mass_chain"
    }
    picture = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = picture.subplots()
    for name in SOLVERS:
        points = [
            (n, 1e3 * r[name].mean) for n, r in chains.items() if isinstance(r.get(name), Timing)
        ]
        if points:
            ax.loglog(
                *zip(*sorted(points), strict=True), "o-", label=name, lw=1 + 2 * (name == "dmpc")
            )
    ax.set(xlabel="masses in the chain", ylabel="mean step (ms)")
    ax.set_xticks(list(chains), [str(size) for size in chains])
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    picture.legend(loc="outside right upper", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help="such as mass_chain:256; by default all seven")
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS)[1:])
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--budget", type=float, default=4, help="seconds for a slow peer's replay")
    parser.add_argument(
        "--rounds", type=int, default=5, help="of dmpc and the fastest peer in turn"
    )
    parser.add_argument("--plot", type=Path, default=Path("results/speed.png"))
    options = parser.parse_args()
    chosen = [(text.split(":")[0], int(text.split(":")[1])) for text in options.networks]
    print(machine())
    found = {}
    for plant, size in chosen or NETWORKS:
        usual = [
            k for k in list(SOLVERS)[1:] if k not in FIRST_TRIES or (plant, size) == NETWORKS[0]
        ]
        names = ["dmpc", *(options.solvers or usual)]
        header = [
            "Against dmpc",
            "Mean ms",
            "Worst ms",
            "Set-up ms",
            "MB",
            "Cores",
            "Tolerance",
            "Error",
            "Steps",
        ]
        with stolen_time():
            found[plant, size] = compare(
                plant, size, names, options.steps, options.budget, options.rounds
            )
            table([f"{plant}, {size}", *header], _details(found[plant, size][0]))
    header = [
        "Network",
        "dmpc ms",
        "Mean step",
        "Range",
        "Worst step",
        "Iterations",
        "Without warm start",
    ]
    table(header, _summary(found))
    if any(plant == "mass_chain" for plant, _ in found):
        draw(found, options.plot)


if __name__ == "__main__":
    main()
