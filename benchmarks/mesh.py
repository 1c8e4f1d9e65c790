"""A large mesh on hard active limits, and one whose limits cannot hold.

It uses released names only, so `PYTHONPATH=FOLDER python benchmarks/mesh.py` times another version.
"""

import argparse
from time import perf_counter, process_time

import numpy as np

import dmpc
import plants
from dmpc.model.matrices import stack

HORIZON = 20
# The limits of the speed and of the force, and the right status. Without a number, each mass gets
# little more than the force that holds it at the start, so that both limits are active.
CASES = {
    "active": (0.1, None, "solved"),
    "infeasible": (0.5, 0.5, "infeasible"),
    "barely-infeasible": (0.5, 5.0, "infeasible"),
}


def measure(size, speed, force, method):
    net = plants.mass_grid(size)
    x, model = plants.start(net), stack(net)
    holding = np.abs((model.A @ x)[1::2] / model.B[1::2].diagonal())  # keeps each mass at rest
    forces = 1.02 * holding + 0.01 if force is None else np.full(size, force)
    for name, most in zip(net.names, forces, strict=True):
        net.update(name, x_min=[-4, -speed], x_max=[4, speed], u_min=-most, u_max=most)
    mpc = dmpc.MPC(net, HORIZON, method=method)
    wall, cpu = perf_counter(), process_time()
    plan = mpc.solve(x)
    wall, cpu = perf_counter() - wall, process_time() - cpu
    return plan, wall, cpu, np.sum(np.abs(plan.states[1::2, 1:]) > 0.9999 * speed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=2500)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES)[:2])
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    print(f"{options.size:,} masses, N = {HORIZON}, dmpc from {dmpc.__path__[0]}")
    for case in options.cases:
        *limits, expected = CASES[case]
        measure(16, *limits, "newton")  # loads the kernels
        plan, wall, cpu, active = measure(options.size, *limits, options.method)
        outcome = f"{active:,} active speed limits, cost {plan.cost:.8g}"
        if plan.status != "solved":
            outcome = f"{len(plan.conflicts)} conflicting limits"
        print(
            f"{case}: {plan.status} in {wall:.2f} s ({cpu:.2f} s of CPU), {plan.iterations} "
            f"iterations, ending with {plan.method}; {outcome}",
            flush=True,
        )
        if plan.status != expected:
            raise SystemExit(f"expected the status {expected!r}")


if __name__ == "__main__":
    main()
