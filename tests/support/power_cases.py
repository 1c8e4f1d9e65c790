"""Generated MATPOWER cases, and their optimum from a formulation in angles alone."""

import numpy as np
import piqp
from scipy import sparse
from scipy.sparse.linalg import spsolve


def bus(number, load=0, kind=1, shunt=0, angle=0):
    return [number, kind, load, 0, shunt, 0, 1, 1, angle, 230, 1, 1.1, 0.9]


def gen(at, high, low=0, status=1):
    return [at, 0, 0, 0, 0, 1, 100, status, high, low]


def branch(start, end, x=0.1, rating=0, r=0, tap=0, shift=0, status=1, angles=(-360, 360)):
    return [start, end, r, x, 0, rating, 0, 0, tap, shift, status, *angles]


def cost(c1, c2=0, c0=0):
    return [2, 0, 0, 3, c2, c1, c0]


def case_text(**tables):
    text = "function mpc = example\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in tables.items():
        body = "".join("\t" + "\t".join(f"{v:.15g}" for v in row) + ";\n" for row in rows)
        text += f"mpc.{name} = [\n{body}];\n"
    return text


def incidence(count, start, end):
    identity = sparse.eye_array(count, format="csr")
    return identity[start] - identity[end]


def random_case(count, seed, quadratic):
    """A meshed case whose ratings lie a little above the flows of an even dispatch."""
    rng = np.random.default_rng(seed)
    numbers = np.sort(rng.choice(10 * count, count, replace=False)) + 1
    end = np.concatenate([np.arange(1, count), rng.integers(1, count, count // 2)])
    start = end - 1 - (rng.random(len(end)) * np.minimum(end, 40)).astype(int)
    x = 10 ** rng.uniform(-4, -1, len(end))
    loads = rng.uniform(0, 60, count) * (rng.random(count) < 0.7)
    sites = rng.integers(count, size=count // 5 + 2)
    highs = rng.uniform(0.2, 3, len(sites)) * loads.sum() / len(sites)
    surplus = np.bincount(sites, highs * loads.sum() / highs.sum(), count) - loads
    ties = incidence(count, start, end)[:, 1:]
    flows = ties @ spsolve((ties.T @ sparse.diags_array(1 / x) @ ties).tocsc(), surplus[1:]) / x
    # Equal ratings on lines in series would leave the price between them open.
    ratings = (1.2 * np.abs(flows) + rng.uniform(15, 25, len(x))) * (rng.random(len(x)) < 0.9)
    return {
        "bus": [
            bus(n, d, 3 if n == numbers[0] else 1) for n, d in zip(numbers, loads, strict=True)
        ],
        "gen": [gen(numbers[k], high, 0.1 * high) for k, high in zip(sites, highs, strict=True)],
        "gencost": [cost(*rng.uniform([5, 0, 0], [60, 0.05 * quadratic, 300])) for _ in sites],
        "branch": [
            branch(numbers[i], numbers[j], reactance, rating, 0.1 * reactance, angles=(-60, 60))
            for i, j, reactance, rating in zip(start, end, x, ratings, strict=True)
        ],
    }


def optimum(case):
    """The cost and the nodal prices of a `random_case`, by PIQP, in per unit."""
    buses, gens, costs, lines = (np.array(case[k]) for k in ("bus", "gen", "gencost", "branch"))
    count, place = len(buses), buses[:, 0].searchsorted
    ties = incidence(count, place(lines[:, 0]), place(lines[:, 1]))
    b = lines[:, 3] / (lines[:, 2] ** 2 + lines[:, 3] ** 2)
    sites = sparse.eye_array(count, format="csr")[place(gens[:, 0])].T
    A = sparse.hstack([ties.T @ sparse.diags_array(b) @ ties, -sites])
    G = sparse.hstack([sparse.diags_array(b) @ ties, sparse.csr_array((len(b), len(gens)))])
    most = np.minimum(np.where(lines[:, 5] > 0, lines[:, 5] / 100, np.inf), b * np.pi / 3)
    free, none = np.r_[0, np.full(count - 1, np.inf)], np.zeros(count)
    solver = piqp.SparseSolver()
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(np.r_[none, 2e2 * costs[:, 4]])),
        np.r_[none, costs[:, 5]],
        sparse.csc_matrix(A),
        -buses[:, 2] / 100,
        sparse.csc_matrix(G),
        -most,
        most,
        np.r_[-free, gens[:, 9] / 100],
        np.r_[free, gens[:, 8] / 100],
    )
    assert solver.solve() == piqp.PIQP_SOLVED
    return 100 * solver.result.info.primal_obj + costs[:, 6].sum(), solver.result.y.copy()
