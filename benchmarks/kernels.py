"""Whether the kernels use vector instructions, and how near they come to the memory's speed."""

import os
import re
import tempfile
import threading
from collections import Counter
from time import perf_counter

import numba
import numpy as np

import dmpc
import plants
from benchmarks.report import apart, machine, table
from dmpc.solvers.dual_cg.kernels.preconditioner import FIRST_FACTOR
from dmpc.solvers.dual_cg.staged_dual import StagedDual

PASSES = (
    "equality_gradient",
    "solve_batch",
    "inequality_gradient",
    "new_row_direction",
    "multiply_transposed",
    "move_variables",
)


def instructions():
    """Floating-point arithmetic in each pass's machine code. Cached code cannot be inspected."""
    dmpc.MPC(plants.mass_chain(2), 2, method="dg-fast")
    rows = []
    for name in PASSES:
        code = getattr(StagedDual, name).compiled._library.get_asm_str()
        found = Counter(re.findall(r"\bv?(?:add|sub|mul|div|min|max|fn?m[a-z]+\d+)([ps])d\b", code))
        widest = next((k for k in ("zmm", "ymm", "xmm") if k in code), "not x86")
        rows.append((name, found["p"], found["s"], widest))
    return rows


@numba.njit(nogil=True)
def _scale_and_add(a, b):
    for k in range(len(a)):
        a[k] += 0.5 * b[k]


def bandwidth(threads, size=40_000_000):
    """Bytes a second of a += ½ b, which reads two arrays and writes one."""
    pairs = [(np.ones(size), np.ones(size)) for _ in range(threads)]
    best = np.inf
    for _ in range(5):
        workers = [threading.Thread(target=_scale_and_add, args=pair) for pair in pairs]
        started = perf_counter()
        for thread in workers:
            thread.start()
        for thread in workers:
            thread.join()
        best = min(best, perf_counter() - started)
    return 3 * 8 * size * threads / best


def bytes_moved(mpc):
    """What an iteration must move, counting each read and write of an array once."""
    dual = mpc._planner.solver.dual_cg._dual
    by_row = 6 + 1  # the gradient reads and writes p, λ and s; Gᵀp reads s
    by_variable = 1 + 2 + 3  # the gradient reads z; Gᵀp is updated; move reads it and updates z
    lines = by_row * len(dual.row_at) + by_variable * dual.owned
    entries = 2 * len(dual.value) * (dual.value.itemsize + dual.G.slot.itemsize)  # G and Gᵀ
    factors = dual.batches.item(-1, FIRST_FACTOR) * dual.factors.itemsize
    return lines * dual.stride * dual.z.itemsize + entries + factors


def traffic(net, threads):
    """Bytes a second over a cold solve, at its fastest, as for `bandwidth`."""
    mpc, x, rates = dmpc.MPC(net, 20, threads=threads), plants.start(net), []
    for _ in range(3):
        mpc.reset()
        plan = mpc.solve(x)
        rates.append(plan.iterations / plan.solve_time)
    return bytes_moved(mpc) * max(rates)


def main():
    print(machine())
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        table(["Pass", "Packed", "Scalar", "Widest register"], apart(instructions))
    net, rows = plants.mass_grid(100_000), []
    for threads in (1, 2):
        ours, limit = traffic(net, threads), bandwidth(threads)
        rows.append((threads, f"{ours / 1e9:.1f}", f"{limit / 1e9:.1f}", f"{ours / limit:.0%}"))
    table(["Threads", "Iteration, 100,000 masses, GB/s", "a += ½ b, GB/s", "Share"], rows)


if __name__ == "__main__":
    main()
