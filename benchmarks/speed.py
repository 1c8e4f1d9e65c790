"""Whole `mpc.step` calls in closed loop, beside other solvers at equal accuracy.

Every solver replays the same states and schedules in a process of its own. A peer runs at the
loosest of its tolerances at which it calls every step solved and is as accurate as dmpc promises
to be. Where the fastest peer does not get that far in time, the ratio is a lower bound.
"""

import argparse
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from benchmarks import loops
from benchmarks.report import figure, machine, stolen_time, table
from benchmarks.timing import ACCURACY, SOLVERS, Limits, Reference, Timing, measure


class Case(NamedTuple):
    plant: str
    size: int
    horizon: int | None = None  # the plant's usual one

    def __str__(self):
        horizon = f", N = {self.horizon}" if self.horizon else ""
        return f"{self.plant.replace('_', ' ')}, {self.size}{horizon}"


CASES = [
    Case("ev_fleet", 500),
    Case("ev_fleet_lp", 500),
    *(Case("building", size) for size in (64, 256)),
    *(Case("platoon", size) for size in (4, 16, 64, 256)),
    *(Case("mass_chain", size) for size in (4, 36, 256)),
    *(Case(plant, 256) for plant in ("mass_grid", "power_grid", "mixed_network")),
    Case("platoon", 4, 100),
    Case("mass_chain", 4, 200),
]
CLEARLY_SLOWER = 3  # times the best peer's mean step; a peer's steps differ by less in one loop
_HIGHS = ["HiGHS warm", "HiGHS", "HiGHS interior point"]


def peers_for(case, everything):
    """The likely winner comes first, so that the others can be abandoned early."""
    if case.plant in ("ev_fleet", "ev_fleet_lp", "platoon"):
        names = ["PIQP", "Clarabel", "OSQP", "PIQP multistage"]
    else:
        names = ["OSQP", "Clarabel", "PIQP", "PIQP multistage"]
    names.insert(0 if case.size <= 36 else len(names), "DAQP")
    if case.plant == "ev_fleet_lp":
        return _HIGHS + names
    if case.horizon:
        return ["HPIPM", *names]
    return names + ["do-mpc", "control.optimal"] * (everything and case == Case("mass_chain", 4))


def compare(case, options):
    """Each solver's `Timing` or why it has none, the ratio of each round, and the iterations."""
    net, loop = loops.usual(case.plant, case.size, options.steps, case.horizon)
    reference, budget = Reference(case.plant, net, loop), options.budget

    def timing(name, tolerance, limits, give_up=False, hardest=None):
        problem = case.plant, case.size, reference
        return measure(name, tolerance, *problem, options.cpu_time, give_up, hardest, limits)

    def search(name, best):
        """Tighten the tolerance until the peer is accurate, slower than `best` or out of time."""
        limits, tolerances = _limits(SOLVERS[name], best, options), SOLVERS[name].tolerances
        deadline, hardest = perf_counter() + 5 * budget, None
        for tolerance in tolerances:
            final = tolerance == tolerances[-1] or perf_counter() > deadline
            found = timing(name, tolerance, limits, not final, hardest)
            if final or isinstance(found, str) or found.error <= ACCURACY:
                return found
            if best and len(found.steps) > 1 and found.mean > CLEARLY_SLOWER * best.mean:
                return f"slower already at {tolerance:.0e}, where it is inaccurate"
            hardest = found.steps[-1]

    unlimited = Limits(np.inf, 0, 0)
    results = {"dmpc": timing("dmpc", None, unlimited)}
    for name in peers_for(case, options.all) if options.solvers is None else options.solvers:
        fastest = _fastest(results)
        results[name] = search(name, fastest and results[fastest])
    if fastest := _fastest(results):  # its whole loop is timed, unless that takes too long
        best = results[fastest]
        if len(best.steps) < options.steps and best.mean * options.steps < 6 * budget:
            results[fastest] = timing(fastest, best.tolerance, unlimited)
    ratios = []
    if fastest := _fastest(results):
        best = results[fastest]
        ratios.append(best.mean / results["dmpc"].mean)
        # The machine's speed drifts, so the ratio is taken again where that is quick.
        quick = best.mean * options.steps + best.set_up < budget
        for _ in range(options.rounds - 1 if quick else 0):
            ours = timing("dmpc", None, unlimited)
            ratios.append(timing(fastest, best.tolerance, unlimited).mean / ours.mean)
    cold = loops.usual(case.plant, case.size, options.steps, case.horizon, warm_start=False)[1]
    return results, ratios, [f"{np.mean(run.iterations):.1f}" for run in (loop, cold)]


def _limits(solver, best, options):
    budget = options.budget
    if best is None or options.all:
        return Limits(budget, 12 * budget, 12 * budget)
    # A warm-started peer has lost once a single step takes as long as the best one's loop.
    steps = options.steps if solver.warm else CLEARLY_SLOWER
    step = min(max(steps * best.mean, 0.3), max(budget, CLEARLY_SLOWER * best.mean))
    replay = min(budget, max(CLEARLY_SLOWER * best.mean * options.steps, 0.3))
    return Limits(replay, max(budget, 1.5 * best.set_up), step)


def _contenders(results):
    """The peers that are accurate, or that ran out of time before their tightest tolerance."""
    return {
        name: t
        for name, t in results.items()
        if name != "dmpc" and isinstance(t, Timing) and np.isfinite(t.error)
        if t.error <= ACCURACY or t.tolerance != SOLVERS[name].tolerances[-1]
    }


def _fastest(results):
    peers = _contenders(results)
    return min(peers, key=lambda name: peers[name].mean, default=None)


def _details(results):
    for name, t in results.items():
        if isinstance(t, str):
            yield name, t, *[""] * 8
            continue
        times = (figure(1e3 * seconds) for seconds in (t.mean, t.worst, t.set_up))
        ratio = f"{figure(t.mean / results['dmpc'].mean)}×"
        tolerance = "default" if t.tolerance is None else f"{t.tolerance:.0e}"
        error = f"{t.error:.0e}" if np.isfinite(t.error) else "not solved"
        yield (
            name,
            ratio,
            *times,
            f"{t.memory:.0f}",
            f"{t.cores:.1f}",
            tolerance,
            error,
            len(t.steps),
        )


def _summary(found):
    for case, (results, ratios, iterations) in found.items():
        ours, against = results["dmpc"], ["no peer", "", ""]
        if fastest := _fastest(results):
            bound = "over " if results[fastest].error > ACCURACY else ""
            timed = len(results[fastest].steps)
            part = f", from {timed} steps" if timed < len(ours.steps) else ""
            worst, steadiest = min((t.worst, name) for name, t in _contenders(results).items())
            against = [
                f"{bound}{figure(np.median(ratios))}× ({fastest}{part})",
                f"{figure(min(ratios))} to {figure(max(ratios))}" if ratios[1:] else "one round",
                f"{figure(worst / ours.worst)}× ({steadiest})",
            ]
        warning = f" (INACCURATE: {ours.error:.0e})" if ours.error > ACCURACY else ""
        yield case, figure(1e3 * ours.mean) + warning, *against, *iterations


def _is_chain(case):
    return case.plant == "mass_chain" and not case.horizon


def draw(found, path):
    """The mean step against size, for the mass chains."""
    from matplotlib.figure import Figure

    chains = {case.size: results for case, (results, *_) in found.items() if _is_chain(case)}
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


def _case(text):
    plant, *numbers = text.split(":")
    return Case(plant, *map(int, numbers))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("cases", nargs="*", type=_case, help="plant:size[:horizon]; by default the whole table")
    option("--solvers", nargs="*", choices=list(SOLVERS)[1:], help="with none, dmpc runs alone")
    option("--steps", type=int, default=30)
    option("--budget", type=float, default=4, help="seconds for a slow peer's replay")
    option("--rounds", type=int, default=3, help="of dmpc and the fastest peer in turn")
    option("--all", action="store_true", help="time slow peers too, and other toolboxes")
    option("--cpu-time", action="store_true", help="on one thread, for a busy machine")
    option("--plot", type=Path, default=Path("results/speed.png"))
    options = parser.parse_args()
    print(machine())
    found = {}
    times = "Mean ms", "Worst ms", "Set-up ms"
    for case in options.cases or CASES:
        with stolen_time():
            found[case] = compare(case, options)
            header = [str(case), "Against dmpc", *times, "MB", "Cores", "Tolerance", "Error"]
            table([*header, "Steps"], _details(found[case][0]))
    header = ["Network", "dmpc ms", "Mean step", "Range", "Worst step", "Iterations"]
    table([*header, "Without warm start"], _summary(found))
    if sum(map(_is_chain, found)) > 1:
        draw(found, options.plot)


if __name__ == "__main__":
    main()
