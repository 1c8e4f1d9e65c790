"""Agents against the central controller: cost under loss, the rounds needed, and traffic.

    python -m benchmarks.agents [loss] [economic] [growth] [--short]

Nothing here is timed, so the figures do not depend on the machine.
"""

import argparse
from collections import defaultdict

import numpy as np

import dmpc
import plants
from benchmarks.loops import window
from benchmarks.report import table

SEEDS = 3  # of the plant, its start and the lost messages; the worst run counts
LOSS = 0.3


def closed_loop(controller, net, steps):
    schedules = plants.schedules(net, steps, controller.horizon)
    return dmpc.simulate(controller, plants.start(net), steps, **schedules), schedules


def spans(net):
    return np.concatenate([net[name]["u_max"] - net[name]["u_min"] for name in net.names])


def loss(short):
    """Ten rounds a step, on tracking plants."""

    def rows():
        for plant, size, steps in (("mass_grid", 16, 30), ("platoon", 12, 40)):
            steps, found = 10 if short else steps, defaultdict(list)
            for seed in range(1 if short else SEEDS):
                net = getattr(plants, plant)(size, seed)
                x0 = plants.start(net, seed)
                central = dmpc.simulate(dmpc.MPC(net, 20), x0, steps)
                limits = np.concatenate([net[name]["x_max"] for name in net.names])[:, None]
                for links in ((0, 0), (LOSS, 0), (LOSS, (0, 2))):
                    agents = dmpc.Agents(net, 20, links=dmpc.Links(*links, seed))
                    run = dmpc.simulate(agents, x0, steps)
                    excess = max(0, (np.abs(run.states) / limits - 1).max())
                    found[links].append((run.cost / central.cost - 1, excess))
            for (share, delay), runs in found.items():
                cost, excess = (max(values, key=abs) for values in zip(*runs, strict=True))
                yield f"`{plant}({size})`", f"{share:.0%}", delay, f"{cost:+.2%}", f"{excess:.2%}"

    table(("Plant", "Loss", "Delay", "Cost over central", "State limit exceeded by"), rows())


def economic(short):
    """Fleets and buildings, which live on shared limits, with 30% loss."""
    cases = (
        ("`ev_fleet(8)`", plants.ev_fleet(8), 32, (3, 10)),
        ("`ev_fleet(8, R=0)`", plants.ev_fleet(8, R=0), 32, (3, 10)),
        ("`building(4)`", plants.building(4), 24, (10, 30, 100)),
    )

    def rows():
        for name, net, steps, budgets in cases:
            steps = 3 if short else steps
            central, schedules = closed_loop(dmpc.MPC(net, 48), net, steps)
            for rounds in budgets[: 1 if short else None]:
                agents = dmpc.Agents(net, 48, rounds=rounds, links=dmpc.Links(LOSS))
                run, _ = closed_loop(agents, net, steps)
                upper = {meter: net[meter]["upper"] for meter in run.flows}
                upper |= schedules.get("upper", {})
                excess = max(0, *((f / upper[m][:steps] - 1).max() for m, f in run.flows.items()))
                yield name, rounds, f"{run.cost / central.cost - 1:+.2%}", f"{excess:.2%}"

    table(("Plant", "Rounds", "Cost over central", "Shared limit exceeded by"), rows())


def first_step(net, horizon, rounds):
    """The agents' plan from a cold start, and the error of its input as a share of the range."""
    x, given = plants.start(net), window(plants.schedules(net, 1, horizon), 0, horizon)
    agents = dmpc.Agents(net, horizon, rounds=rounds)
    error = np.abs(agents.step(x, **given) - dmpc.MPC(net, horizon, tol=1e-6).step(x, **given))
    return agents.plan, (error / spans(net)).max()


def growth(short):
    """Without loss, from a cold start."""

    def rows():
        for plant, horizon, sizes in (
            ("mass_grid", 20, (16, 100, 1000)),
            ("platoon", 20, (16, 100)),
            ("ev_fleet", 48, (16, 48)),
            ("building", 48, (16,)),
        ):
            for size in sizes[: 1 if short else None]:
                net = getattr(plants, plant)(size)
                plan, error = first_step(net, horizon, 10)
                traffic = f"{plan.bytes // plan.rounds:,}", f"{error:.1e}"
                plan, error = first_step(net, horizon, 20 if short else 400)
                solved = plan.rounds if plan.status == "solved" else f"over {plan.rounds}"
                yield f"`{plant}({size})`", *traffic, solved, f"{error:.0e}"

    header = "Bytes a round, busiest agent", "Error after 10 rounds", "Rounds to `solved`"
    table(("Plant", *header, "Error then"), rows())


def main():
    parts = {part.__name__: part for part in (loss, economic, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--short", action="store_true", help="few steps and small plants")
    arguments = parser.parse_args()
    for name in set(arguments.parts) - set(parts):
        parser.error(f"unknown part {name!r}")
    for name in arguments.parts or parts:
        parts[name](arguments.short)


if __name__ == "__main__":
    main()
