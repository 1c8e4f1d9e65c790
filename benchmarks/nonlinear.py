"""A warm step on nonlinear networks beside IPOPT and FATROP, and its growth with the network.

    python -m benchmarks.nonlinear                     # all tables, in several minutes
    python -m benchmarks.nonlinear swing_grid:81       # one comparison
    python -m benchmarks.nonlinear growth:100,400      # the growth table for these sizes

All solvers get the same states, those of dmpc's closed loop, and start from their own last plan,
shifted. The first step is cold and is not counted. A peer runs at the loosest tolerance and with
the fewest Runge-Kutta steps that keep its inputs within 1e-3 of their range of a tight IPOPT's.
FATROP treats the network as dense, at a cost that is cubic in its size. It is left out above 200
subsystems, unless a case is written as swing_grid:400:fatrop.
"""

import sys
from time import perf_counter

import numpy as np

import dmpc
import plants
from benchmarks.report import apart, figure, machine, resident, stolen_time, table

ACCURACY = 1e-3
PEER_SETTINGS = ((1e-4, 1), (1e-6, 1), (1e-6, 4))  # tolerance, Runge-Kutta steps
PLANTS = {  # period, horizon
    "swing_grid": (0.1, 30),
    "van_der_pol": (0.1, 10),
    "nonlinear_tank": (5.0, 20),
}
CASES = (
    *("nonlinear_tank:2", "van_der_pol:3", "van_der_pol:30"),
    *("swing_grid:9", "swing_grid:81", "swing_grid:400"),
)
SIZES = (100, 1_000, 10_000)


def problem(plant, size):
    """The continuous network, its period and horizon, and the first state."""
    if plant == "nonlinear_tank":
        net = plants.nonlinear_tank(dt=0)
        for name in net.names:  # the same kind of cost as the others, which FATROP can take
            net.update(name, Qy=None, S=None, Q=[1, 0], R=0.1, soft=None)
        return net, *PLANTS[plant], 0.7 * plants.start(net)
    net = getattr(plants, plant)(size, dt=0)
    return net, *PLANTS[plant], plants.start(net)


def replay(controller, states):
    """The inputs at these states, and the mean time of a warm step."""
    inputs, times = [], []
    for x in states.T:
        started = perf_counter()
        inputs.append(np.array(controller.step(x)))
        times.append(perf_counter() - started)
        if not getattr(controller, "solved", True):
            inputs[-1] *= np.nan
    return np.transpose(inputs), np.mean(times[1:])


def compare(plant, size, *always):
    from benchmarks.nlp import NLP

    net, dt, horizon, x0 = problem(plant, size)
    sampled, steps = net.sample(dt), 3 if size > 200 else 6 if size > 50 else 20
    full, real_time = (
        dmpc.simulate(dmpc.MPC(sampled, horizon, real_time=mode), x0, 20) for mode in (False, True)
    )
    states = full.states[:, :steps]
    ranges = np.concatenate([net[name]["u_max"] - net[name]["u_min"] for name in net.names])
    first = dmpc.MPC(sampled, horizon).solve(x0)

    def nlp(solver, tol, substeps):
        peer = NLP(net, horizon, dt, solver, tol, substeps)
        if size > 50:  # it shortens the cold step, which is not counted
            peer.start_at(first.states, first.inputs)
        return peer

    exact = replay(nlp("ipopt", 1e-8, 2 if size > 50 else 8), states)[0]

    def measure(controller):
        inputs, seconds = replay(controller, states)
        return abs((inputs - exact).T / ranges).max(), seconds

    def peer(solver):
        for tol, substeps in PEER_SETTINGS:
            error, seconds = measure(nlp(solver, tol, substeps))
            if error <= ACCURACY:
                return seconds
        return np.inf

    peers = [peer(solver) for solver in ("ipopt", "fatrop")[: 1 + (size <= 200 or bool(always))]]
    error, seconds = measure(dmpc.MPC(sampled, horizon))
    quick = measure(dmpc.MPC(sampled, horizon, real_time=True))[1]
    times = [figure(1e3 * value) for value in (seconds, quick, *peers)]
    times += ["not run"] * (2 - len(peers))
    ratios = [figure(min(peers) / value) for value in (seconds, quick)]
    excess = f"{real_time.cost / full.cost - 1:+.3%}"
    return [f"{plant}({size})", horizon, *times, *ratios, f"{error:.0e}", excess]


def grow(size):
    dmpc.MPC(plants.swing_grid(36), 30).step(np.zeros(72))  # loads the kernels
    before, started = resident(), perf_counter()
    net = plants.swing_grid(size)
    mpc, x = dmpc.MPC(net, 30), plants.start(net)
    built, times, most = perf_counter() - started, [], 0.0
    for _ in range(3):
        mpc.step(x)
        x, most = mpc.plan.states[:, 1], max(most, resident() - before)
        times.append(mpc.plan.solve_time)
    warm = np.mean(times[1:])
    values = built, 1e3 * warm, 1e6 * warm / size, most, 1e3 * most / size
    return [f"{size:,}", *map(figure, values)]


def main(arguments):
    print(machine())
    growth = [a.partition(":")[2] for a in arguments if a.startswith("growth")]
    cases = [a.split(":") for a in arguments or CASES if not a.startswith("growth")]
    with stolen_time():
        if cases:
            header = ["Plant", "N", "dmpc, ms", "Real time, ms", "IPOPT, ms", "FATROP, ms"]
            header += ["Ratio", "Ratio in real time", "Input error", "Real-time excess cost"]
            table(header, (apart(compare, name, int(n), *more) for name, n, *more in cases))
        if growth or not arguments:
            sizes = [int(n) for n in growth[0].split(",")] if any(growth) else SIZES
            header = ["Buses", "Set-up, s", "Step, ms", "µs a bus", "Memory, MB", "kB a bus"]
            table(header, (apart(grow, size) for size in sizes))


if __name__ == "__main__":
    main(sys.argv[1:])
