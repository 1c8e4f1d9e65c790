"""Problems in the solvers' own form, and independent checks of the answers."""

from dataclasses import replace

import clarabel
import numpy as np
import piqp
from scipy import optimize, sparse

from dmpc.comm.halo import Halo
from dmpc.qp.general import QP, Monitored
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point.general import InteriorPoint


def make(P, q, G=None, lower=-np.inf, upper=np.inf, lb=-np.inf, ub=np.inf, compliance=0.0, **rest):
    """A QP from dense or sparse parts; a 1-D P is a diagonal."""
    n = len(q)
    P = sparse.diags_array(np.array(P, float)) if np.ndim(P) == 1 else P
    G = sparse.csr_array((0, n) if G is None else G, dtype=float)
    m = G.shape[0]
    lb, ub = (np.full(n, side, float) for side in (lb, ub))
    lower, upper, compliance = (np.full(m, side, float) for side in (lower, upper, compliance))
    blocks = {"variable_block": np.arange(n), "row_block": np.arange(m)}
    rest = blocks | {"structural": np.zeros(m, bool)} | rest
    P = sparse.csr_array(P, dtype=float)
    return QP(P, np.array(q, float), lb, ub, G, lower, upper, compliance, **rest)


def solve(qp, monitored=None, *, tol=None, max_iter=None, deadline=np.inf, start=None, by=None):
    """The interior-point method's outcome, at the tolerance of `dmpc.solve` or of a controller."""
    tol = tol or (1e-6 if monitored is None else 1e-4)
    budget = Budget(max_iter, deadline, qp.halo.link)
    return (by or InteriorPoint(qp)).solve(qp, tol, budget, monitored, start)


def control(A, B, x0, horizon, Q=1.0, R=1.0, x_max=np.inf, u_max=np.inf, owners=None):
    """The plan z = [u(0), x(1), …] with symmetric limits, and the watch on its first input.

    `owners` gives the subsystem of each input, then of each state.
    """
    A, B = sparse.csr_array(A), sparse.csr_array(B)
    nx, nu = B.shape
    owners = np.zeros(nu + nx, int) if owners is None else owners
    now = sparse.hstack([-B, sparse.eye_array(nx)])
    before = sparse.hstack([sparse.csr_array((nx, nu)), -A])
    G = sparse.kron(sparse.eye_array(horizon), now) + sparse.kron(
        sparse.eye_array(horizon, k=-1), before
    )
    right = np.concatenate([A @ np.array(x0, float), np.zeros(nx * (horizon - 1))])

    def planned(inputs, states):
        return np.tile(np.append(np.full(nu, inputs, float), np.full(nx, states, float)), horizon)

    limit = planned(u_max, x_max)
    qp = make(
        *(planned(R, Q), planned(0, 0), G, right, right, -limit, limit),
        variable_block=np.tile(owners, horizon),
        row_block=np.tile(owners[nu:], horizon),
        structural=np.ones(len(right), bool),
    )
    index = np.arange(nu)[:, None] + (nu + nx) * np.arange(horizon)
    return qp, Monitored(index, 2 * limit[:nu])


def with_rows(qp, rows, lower, upper, compliance=0.0):
    """`qp` with further rows, each in the block of its first variable."""
    more = make(qp.P, qp.q, rows, lower, upper, compliance=compliance)
    blocks = qp.variable_block[np.argmax(more.G.toarray() != 0, axis=1)]
    more = replace(more, row_block=blocks)
    names = ("lower", "upper", "compliance", "row_block", "structural")
    joined = {name: np.append(getattr(qp, name), getattr(more, name)) for name in names}
    return replace(qp, G=sparse.vstack([qp.G, more.G], format="csr"), **joined)


def random_control(seed, subsystems=None):
    """A chain with unstable parts, zero weights, hard and soft rows; often infeasible."""
    rng = np.random.default_rng(seed)
    count = subsystems or rng.integers(1, 6)
    states = np.repeat(np.arange(count), rng.integers(1, 4, count))
    inputs = np.repeat(np.arange(count), rng.integers(0, 3, count) + (np.arange(count) == 0))
    nx, nu, horizon = len(states), len(inputs), int(rng.integers(1, 21))
    apart = np.abs(states[:, None] - states)
    A = rng.normal(size=(nx, nx)) * (apart == 0)
    for i in range(count):
        own = np.ix_(states == i, states == i)
        A[own] *= rng.uniform(0.4, 1.3) / np.abs(np.linalg.eigvals(A[own])).max()
    A += 0.1 * rng.normal(size=(nx, nx)) * (apart == 1) * (rng.random((nx, nx)) < 0.5)
    B = rng.normal(size=(nx, nu)) * (states[:, None] == inputs)

    def sometimes(share, values, otherwise):
        return np.where(rng.random(len(values)) < share, values, otherwise)

    qp, watch = control(
        *(A, B, rng.normal(size=nx) * rng.choice([0.3, 1, 2]), horizon),
        Q=sometimes(0.7, 10 ** rng.uniform(-2, 2, nx), 0),
        R=10 ** rng.uniform(-2, 1, nu),
        x_max=sometimes(0.5, rng.uniform(1, 6, nx), np.inf),
        u_max=sometimes(0.85, rng.uniform(0.2, 2, nu), np.inf),
        owners=np.append(inputs, states),
    )
    for _ in range(rng.integers(0, 3)):
        near = np.abs(np.append(inputs, states) - rng.integers(count)) <= 1
        row = sometimes(0.5, rng.normal(size=nu + nx) * near, 0)
        lower, upper, compliance = [
            (-np.inf, rng.uniform(0, 3), 0),
            (-2, 2, 0),
            (-0.5, 0.5, 10 ** rng.uniform(-6, 0)),
            (0.3, 0.3, 1),
        ][rng.integers(4)]
        qp = with_rows(qp, np.kron(np.eye(horizon), row), lower, upper, compliance)
    return qp, watch


def random_general(seed):
    """A feasible, bounded LP or QP built around a degenerate optimum, and its optimal value."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 60))
    m = int(rng.integers(0, 2 * n))

    def entries(rows):
        kept = rng.random((rows, n)) < min(4 / n, 0.7)
        return rng.normal(size=(rows, n)) * 10 ** rng.uniform(-1, 1, (rows, n)) * kept

    G, root = entries(m), entries(rng.integers(0, n))
    if m > 3:
        G[0], G[1] = G[2] + G[3], -2 * G[2]
    diagonal = np.diag(rng.random(n) * (rng.random(n) < 0.5))
    P = [np.zeros((n, n)), diagonal, root.T @ root, np.eye(n)][rng.integers(4)]
    z = rng.normal(size=n) * (rng.random(n) < 0.7)
    v = np.append(z, G @ z)
    room = rng.choice([0, 0.01, 1, 1e9, np.inf], (2, n + m), p=[0.3, 0.05, 0.3, 0.05, 0.3])
    pull = rng.random((2, n + m)) * (room == 0) * (rng.random((2, n + m)) < 0.7)
    y, lower, upper = pull[1] - pull[0], v - room[0], v + room[1]
    q = -P @ z - y[:n] - G.T @ y[n:]
    return make(P, q, G, lower[n:], upper[n:], lower[:n], upper[:n]), z @ P @ z / 2 + q @ z


def rescaled(qp, seed, decades=6):
    """`qp` in other units, and the factors that turn its variables back."""
    rng = np.random.default_rng(seed)
    d, r, cost = (10 ** rng.uniform(-decades, decades, k) for k in (*qp.G.shape[::-1], None))
    D, R = sparse.diags_array(d), sparse.diags_array(r, shape=(len(r), len(r)))
    return replace(
        qp,
        P=sparse.csr_array(D @ qp.P @ D * cost),
        q=qp.q * d * cost,
        lb=qp.lb / d,
        ub=qp.ub / d,
        G=sparse.csr_array(R @ qp.G @ D),
        lower=qp.lower * r,
        upper=qp.upper * r,
        compliance=qp.compliance * r**2 / cost,
    ), d


def objective(qp, z):
    soft = qp.compliance > 0
    excess = (qp.G @ z - np.clip(qp.G @ z, qp.lower, qp.upper))[soft]
    return z @ (qp.P @ z) / 2 + qp.q @ z + np.sum(excess**2 / qp.compliance[soft]) / 2


def violation(qp, z):
    """The largest excess over a hard row, relative to its terms where they exceed 1."""
    excess = np.abs(qp.G @ z - np.clip(qp.G @ z, qp.lower, qp.upper)) * (qp.compliance == 0)
    return (excess / np.maximum(abs(qp.G) @ np.abs(z), 1)).max(initial=0)


def reference(qp):
    """The optimum by PIQP, or else Clarabel, with a slack variable for each soft row; or None."""
    n, soft = len(qp.q), qp.compliance > 0
    P = sparse.block_diag([qp.P, sparse.diags_array(1 / qp.compliance[soft])], "csc")
    q, free = np.append(qp.q, np.zeros(soft.sum())), np.full(soft.sum(), np.inf)
    G = sparse.hstack([qp.G, sparse.eye_array(len(soft), format="csc")[:, soft]], format="csc")
    lb, ub, equal = np.append(qp.lb, -free), np.append(qp.ub, free), qp.lower == qp.upper
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    rows = ~equal & (np.isfinite(qp.lower) | np.isfinite(qp.upper))
    solver.setup(P, q, G[equal], qp.upper[equal], G[rows], qp.lower[rows], qp.upper[rows], lb, ub)
    if solver.solve() == piqp.PIQP_SOLVED:
        return solver.result.x[:n].copy()
    eye = sparse.eye_array(len(q))
    right = np.concatenate([qp.upper[equal], qp.upper[rows], -qp.lower[rows], ub, -lb])
    A = sparse.vstack([G[equal], G[rows], -G[rows], eye, -eye], format="csc")[right < np.inf]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(A.shape[0] - equal.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    found = clarabel.DefaultSolver(P, q, A, right[right < np.inf], cones, settings).solve()
    return np.array(found.x[:n]) if found.status == clarabel.SolverStatus.Solved else None


def is_feasible(qp):
    """HiGHS's verdict."""
    hard = qp.compliance == 0
    rows = optimize.LinearConstraint(qp.G[hard], qp.lower[hard], qp.upper[hard])
    found = optimize.milp(0 * qp.q, constraints=rows, bounds=optimize.Bounds(qp.lb, qp.ub))
    return found.status == 0


def check_certificate(qp, certificate):
    """The weights cancel entry by entry, and the limits add up to −margin."""
    rows, bounds, margin = certificate
    assert not rows[qp.compliance > 0].any()
    assert np.all(np.abs(qp.G.T @ rows + bounds) <= 1e-9 * (abs(qp.G.T) @ np.abs(rows)))
    weights = np.append(rows, bounds)
    limits = np.where(weights > 0, np.append(qp.upper, qp.ub), np.append(qp.lower, qp.lb))
    assert margin > 0
    assert np.isclose(weights[weights != 0] @ limits[weights != 0], -margin, rtol=1e-6, atol=0)


def share(qp, link, watch=None):
    """This rank's part of `qp` and `watch`, with the numbers of its variables and rows."""
    blocks = qp.variable_block.max() + 1
    variable_rank = qp.variable_block * link.size // blocks
    row_rank = np.minimum(qp.row_block * link.size // blocks, link.size - 1)

    def wanted(rank, owner):
        used = np.unique(qp.G[row_rank == rank].indices)
        return used[variable_rank[used] == owner]

    own, rows = np.flatnonzero(variable_rank == link.rank), np.flatnonzero(row_rank == link.rank)
    columns, exports, imports = own, {}, {}
    for other in set(range(link.size)) - {link.rank}:
        ghosts, lent = wanted(link.rank, other), wanted(other, link.rank)
        if len(ghosts) or len(lent):
            exports[other] = np.searchsorted(own, lent)
            imports[other] = len(columns) + np.arange(len(ghosts))
            columns = np.append(columns, ghosts)
    part = QP(
        *(qp.P[own][:, own], qp.q[own], qp.lb[own], qp.ub[own], qp.G[rows][:, columns]),
        *(qp.lower[rows], qp.upper[rows], qp.compliance[rows]),
        *(qp.variable_block[columns], qp.row_block[rows], qp.structural[rows]),
        halo=Halo(link, exports, imports),
    )
    if watch is not None:
        mine = variable_rank[watch.index[:, 0]] == link.rank
        watch = Monitored(np.searchsorted(own, watch.index[mine]), watch.span[mine])
    return part, watch, own, rows
