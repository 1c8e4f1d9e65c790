"""Seeded separable problems, and references that share no code with the solver."""

from typing import NamedTuple

import numpy as np
import piqp
from scipy import linalg, optimize, sparse

import dmpc

DUAL_METHODS = ("dg", "dg-central", "dg-fast")


class Dense(NamedTuple):
    """A quadratic problem without bounds as the paper writes it, with G = [A; C]."""

    problem: dmpc.Problem
    Q: np.ndarray
    q: np.ndarray
    G: np.ndarray
    g: np.ndarray
    equalities: int
    columns: list
    rows: list

    def weights(self):
        """L_i, W for each row, and L_d."""
        sigma = [np.linalg.eigvalsh(self.Q[np.ix_(i, i)])[0] for i in self.columns]
        L = np.array([np.linalg.norm(self.G[:, i], 2) ** 2 for i in self.columns]) / sigma
        W = np.zeros(len(self.g))
        for j in self.rows:
            W[j] = L @ [self.G[np.ix_(j, i)].any() for i in self.columns]
        return L, W, np.linalg.norm(self.G, 2) ** 2 / min(sigma)

    def minimiser(self, lam):
        return -np.linalg.solve(self.Q, self.q + self.G.T @ lam)

    def dual(self, lam):
        """The dual function's value and gradient."""
        z = self.minimiser(lam)
        return z @ self.Q @ z / 2 + self.q @ z + lam @ (self.G @ z - self.g), self.G @ z - self.g

    def iterates(self, weights, count):
        lam = [np.zeros(len(self.g))]
        for _ in range(count):
            lam.append(lam[-1] + self.dual(lam[-1])[1] / weights)
            lam[-1][self.equalities :] = lam[-1][self.equalities :].clip(0)
        return lam


def definite(rng, n):
    root = rng.standard_normal((n, n))
    return root.T @ root / n + rng.uniform(1, 2) * np.eye(n)


def dense_case(seed, blocks=6, row_blocks=4):
    """Unequal blocks on a bipartite graph whose sides differ."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 5, blocks)
    columns = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
    Q = linalg.block_diag(*(definite(rng, n) for n in sizes))
    q, inside = 3 * rng.standard_normal(len(Q)), rng.standard_normal(len(Q))
    problem = dmpc.Problem()
    for i, index in enumerate(columns):
        problem.add_block(f"z{i}", dmpc.Quadratic(Q[np.ix_(index, index)], q[index]))
    G, g = np.zeros((3 * row_blocks, len(Q))), np.zeros(3 * row_blocks)
    rows = [[j, row_blocks + 2 * j, row_blocks + 2 * j + 1] for j in range(row_blocks)]
    for j, own in enumerate(rows):
        parts = {}
        for i in rng.choice(blocks, rng.integers(2, 4), replace=False):
            G[np.ix_(own, columns[i])] = parts[f"z{i}"] = rng.standard_normal((3, sizes[i]))
        g[own] = G[own] @ inside + [0, *rng.random(2)]
        A, C = ({name: part[k] for name, part in parts.items()} for k in (0, slice(1, 3)))
        problem.add_rows(f"r{j}", A=A, b=g[own[0]], C=C, c=g[own[1:]])
    return Dense(problem, Q, q, G, g, row_blocks, columns, rows)


def random_qp(seed):
    """Arguments of `from_qp`: dense and diagonal blocks, bounds, and a repeated equality."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, rng.integers(4, 9))
    Q = linalg.block_diag(*(definite(rng, n) for n in sizes))
    n = len(Q)
    inside = rng.standard_normal(n)
    A, C = (rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.4) for m in (n // 4, n // 2))
    A = np.vstack([A, 2 * A[:1]])
    return {
        "Q": Q,
        "q": 3 * rng.standard_normal(n),
        "A": A,
        "b": A @ inside,
        "C": C,
        "c": C @ inside + rng.uniform(0.1, 1, len(C)),
        "lb": np.where(rng.random(n) < 0.5, inside - rng.uniform(0.1, 1, n), -np.inf),
        "ub": np.where(rng.random(n) < 0.5, inside + rng.uniform(0.1, 1, n), np.inf),
    }


def by_piqp(Q, q, A, b, C, c, lb, ub):
    """z and the multipliers nu and mu."""
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    Q, A, C = (sparse.csc_matrix(M) for M in (Q, A, C))
    solver.setup(Q, q, A, b, C, np.full(len(c), -np.inf), c, lb, ub)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x.copy(), solver.result.y.copy(), solver.result.z_u.copy()


def by_slsqp(problem, start, bounds=None):
    """z for any smooth costs."""
    costs = [(cost, problem.variables(name)) for name, cost in problem.costs.items()]
    A, C = problem.A.toarray(), problem.C.toarray()
    answer = optimize.minimize(
        lambda z: sum(cost.value(z[index]) for cost, index in costs),
        start,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints=[
            {"type": "eq", "fun": lambda z: A @ z - problem.b, "jac": lambda z: A},
            {"type": "ineq", "fun": lambda z: problem.c - C @ z, "jac": lambda z: -C},
        ],
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return answer.x


class Cosh:
    """A user's cost, Σ cosh(z − centre), with no minimiser of its own."""

    sigma = 1.0

    def __init__(self, centre):
        self.centre = np.array(centre, dtype=float)
        self.size = len(self.centre)

    def value(self, z):
        return np.cosh(z - self.centre).sum()

    def gradient(self, z):
        return np.sinh(z - self.centre)


class SolvedCosh(Cosh):
    def minimize(self, linear):
        return self.centre - np.arcsinh(linear)


def mixed_problem(kind=SolvedCosh):
    """Every kind of cost, with bounds that stay local and bounds that do not."""
    problem = dmpc.Problem()
    problem.add_block("quadratic", dmpc.Quadratic([1, 2], [1, -1], constant=3), lb=-0.5)
    problem.add_block("logistic", dmpc.Logistic([[2, 1], [1, 2]], [0, 1], [1, -2], 4), ub=0.2)
    problem.add_block("pair", kind([1, -1]))
    problem.add_block("single", kind([2]), ub=1)
    problem.add_rows("sum", A={"quadratic": [1, 1], "pair": [1, 2], "single": 1}, b=-2)
    problem.add_rows("caps", C={"logistic": 1, "pair": 1}, c=[0, 5])
    return problem
