"""An MPC problem written from the documented rules alone, and solved by other solvers.

Nothing here shares code with the horizon builder: variables are stacked by time, weights stay
dense, and soft limits get plain slack variables.
"""

from dataclasses import dataclass, field

import clarabel
import numpy as np
import piqp
from scipy import optimize, sparse

import dmpc


@dataclass
class Case:
    """The arguments of the calls that build a network and solve one step."""

    subsystems: dict
    horizon: int
    x: np.ndarray
    couplings: list = field(default_factory=list)
    constraints: dict = field(default_factory=dict)
    penalties: dict = field(default_factory=dict)
    terminal: str | None = None
    given: dict = field(default_factory=dict)  # x_ref, u_ref, y_ref, d, u_prev

    def network(self):
        net = dmpc.Network(dt=1)
        for name, fields in self.subsystems.items():
            net.add(name, **fields)
        for fields in self.couplings:
            net.couple(**fields)
        for name, fields in self.constraints.items():
            net.constrain(name, **fields)
        for name, fields in self.penalties.items():
            net.penalize(name, **fields)
        return net

    def controller(self, **options):
        return dmpc.MPC(self.network(), self.horizon, terminal=self.terminal, **options)

    def stacked(self, key, kind, default):
        return np.concatenate(
            [
                np.broadcast_to(fields.get(key, default), _sizes(fields)[kind])
                for fields in self.subsystems.values()
            ]
        ).astype(float)

    def promise(self, inputs, tol=1e-4):
        """The error allowed in each first input, given the optimal plan."""
        span = self.stacked("u_max", "u", np.inf) - self.stacked("u_min", "u", -np.inf)
        planned = np.abs(inputs).max(axis=1)
        return tol * np.where(np.isfinite(span), span, planned) + 1e-8 * max(planned.max(), 1e-3)


@dataclass
class Answer:
    status: str  # "solved", "infeasible", or "unsure" where the judges cannot tell
    inputs: np.ndarray | None = None
    states: np.ndarray | None = None
    cost: float | None = None


def _sizes(fields):
    n_x = len(fields["A"])
    return {
        "x": n_x,
        "u": fields["B"].shape[1] if "B" in fields else 0,
        "y": len(fields["C"]) if "C" in fields else n_x,
        "d": fields["E"].shape[1] if "E" in fields else 0,
    }


def _square(weight, size):
    weight = np.asarray(weight, float)
    return weight if weight.ndim == 2 else np.diag(np.broadcast_to(weight, size))


class _Program:
    """Expressions are matrices whose last column is the constant term."""

    def __init__(self, size):
        self.size = size
        self.hessian = np.zeros((size + 1, size + 1))
        self.equalities, self.inequalities, self.softened = [], [], []

    def constant(self, values):
        return np.column_stack([np.zeros((len(values), self.size)), values])

    def cost(self, expression, weight):
        self.hessian += expression.T @ _square(weight, len(expression)) @ expression

    def limit(self, expression, lower, upper, soft=None):
        if soft is not None and not isinstance(soft, dmpc.Soft):
            soft = dmpc.Soft(quadratic=soft)
        sides = (np.broadcast_to(side, len(expression)) for side in (lower, upper))
        for row, low, high in zip(expression, *sides, strict=True):
            if low == high and soft is None:
                self.equalities.append(row - self.constant([low])[0])
                continue
            for sign, bound in ((-1, low), (1, high)):
                if np.isfinite(bound):
                    self.inequalities.append(sign * (row - self.constant([bound])[0]))
                    self.softened.append(soft)

    def matrices(self):
        prices = [soft for soft in self.softened if soft]
        extra = len(prices)
        A = np.array(self.equalities)
        C = np.array(self.inequalities).reshape(-1, self.size + 1)
        slack = -np.eye(len(C))[:, [soft is not None for soft in self.softened]]
        P = sparse.block_diag([self.hessian[:-1, :-1], np.diag([s.quadratic for s in prices])])
        return (
            sparse.csc_matrix(P.toarray()),
            np.append(self.hessian[:-1, -1], [soft.linear for soft in prices]),
            sparse.csc_matrix(np.hstack([A[:, :-1], np.zeros((len(A), extra))])),
            -A[:, -1],
            sparse.csc_matrix(
                np.block([[C[:, :-1], slack], [np.zeros((extra, self.size)), -np.eye(extra)]])
            ),
            np.append(-C[:, -1], np.zeros(extra)),
        )


def _formulate(case):
    N, parts = case.horizon, case.subsystems
    at, total = {name: {} for name in parts}, dict.fromkeys("xuyd", 0)
    for name, fields in parts.items():
        for kind, size in _sizes(fields).items():
            at[name][kind] = slice(total[kind], total[kind] + size)
            total[kind] += size
    n_x, n_u = total["x"], total["u"]
    A, B, C, E = (np.zeros((total[r], total[c])) for r, c in ("xx", "xu", "yx", "xd"))
    own = [fields | {"source": name, "target": name} for name, fields in parts.items()]
    for fields in own + case.couplings:
        for key, whole, kind in (("A", A, "x"), ("B", B, "u"), ("E", E, "d")):
            if key in fields:
                whole[at[fields["target"]]["x"], at[fields["source"]][kind]] = fields[key]
    for name, fields in parts.items():
        C[at[name]["y"], at[name]["x"]] = fields.get("C", np.eye(len(fields["A"])))
    point = {kind: case.stacked(f"{kind}_op", kind, 0.0) for kind in "xud"}
    point["y"] = C @ point["x"]
    for name, fields in parts.items():
        point["y"][at[name]["y"]] = fields.get("y_op", point["y"][at[name]["y"]])

    program = _Program(N * (n_x + n_u))
    const, pick = program.constant, np.eye(program.size + 1)

    def column(key, kind, k):
        values = np.asarray(case.given.get(key, point[kind]), float)
        return const(values if values.ndim == 1 else values[:, min(k, values.shape[1] - 1)])

    resting = np.clip(
        point["u"], case.stacked("u_min", "u", -np.inf), case.stacked("u_max", "u", np.inf)
    )
    x = {t + 1: pick[t * n_x : (t + 1) * n_x] for t in range(N)} | {0: const(case.x)}
    u = {t: pick[N * n_x + t * n_u : N * n_x + (t + 1) * n_u] for t in range(N)}
    u[-1] = const(case.given.get("u_prev", resting))
    for t in range(N):
        change = A @ (x[t] - const(point["x"])) + B @ (u[t] - const(point["u"]))
        change += E @ (column("d", "d", t) - const(point["d"]))
        program.limit(x[t + 1] - const(point["x"]) - change, 0, 0)
        y = C @ (x[t + 1] - const(point["x"])) + const(point["y"])
        x_error, u_error = x[t + 1] - column("x_ref", "x", t), u[t] - column("u_ref", "u", t)
        for name, fields in parts.items():
            here, soft = at[name], fields.get("soft")
            Q = fields.get("Q", 0.0 if "Qy" in fields else 1.0)
            program.cost(x_error[here["x"]], fields.get("P", Q) if t == N - 1 else Q)
            program.cost(u_error[here["u"]], fields.get("R", 1.0))
            program.cost((u[t] - u[t - 1])[here["u"]], fields.get("S", 0.0))
            program.cost((y - column("y_ref", "y", t))[here["y"]], fields.get("Qy", 0.0))
            for key, value, give in (
                ("x", x[t + 1][here["x"]], soft),
                ("y", y[here["y"]], soft),
                ("u", u[t][here["u"]], None),
                ("du", (u[t] - u[t - 1])[here["u"]], None),
            ):
                limits = fields.get(f"{key}_min", -np.inf), fields.get(f"{key}_max", np.inf)
                program.limit(value, *limits, give)
        if case.terminal and t == N - 1:
            program.limit(x_error, 0, 0)
        for fields in (*case.constraints.values(), *case.penalties.values()):
            if fields.get("terminal") and t < N - 1:
                continue
            on_inputs = sum(M @ u[t][at[k]["u"]] for k, M in fields.get("u", {}).items())
            state = x[t] if "u" in fields else x[t + 1]
            rows = on_inputs + sum(M @ state[at[k]["x"]] for k, M in fields.get("x", {}).items())
            if "weight" in fields:
                program.cost(rows - const(fields["target"]), fields["weight"])
            else:
                limits = fields.get("lower", -np.inf), fields.get("upper", np.inf)
                program.limit(rows, *limits, fields.get("soft"))
    return program, n_x, n_u


def _room(A, b, C, c):
    """By how much all inequalities can be kept at once, up to 1; negative if they cannot."""
    widened = sparse.hstack([C, np.ones((C.shape[0], 1))])
    found = optimize.linprog(
        np.append(np.zeros(A.shape[1]), -1.0),
        A_ub=widened,
        b_ub=c,
        A_eq=sparse.hstack([A, np.zeros((A.shape[0], 1))]),
        b_eq=b,
        bounds=[(None, None)] * A.shape[1] + [(None, 1.0)],
    )
    return -found.fun if found.status == 0 else -np.inf if found.status == 2 else 0.0


def _by_piqp(P, q, A, b, C, c):
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-11
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-13
    solver.setup(P, q, A, b, C, None, c)
    return np.array(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None


def _by_clarabel(P, q, A, b, C, c):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(c))]
    rows = sparse.vstack([A, C]).tocsc()
    solver = clarabel.DefaultSolver(
        sparse.triu(P).tocsc(), q, rows, np.append(b, c), cones, settings
    )
    found = solver.solve()
    return np.array(found.x) if str(found.status) in ("Solved", "AlmostSolved") else None


def judge(case):
    """HiGHS decides feasibility. An optimum counts only if PIQP and Clarabel agree on it."""
    program, n_x, n_u = _formulate(case)
    P, q, A, b, C, c = qp = program.matrices()
    room = _room(A, b, C, c)
    if room < -1e-9:
        return Answer("infeasible" if room < -1e-5 else "unsure")
    z, second = _by_piqp(*qp), _by_clarabel(*qp)
    if z is None or second is None:
        return Answer("unsure")
    N = case.horizon
    inputs, others = (v[N * n_x : N * (n_x + n_u)].reshape(N, n_u).T for v in (z, second))
    if n_u and (np.abs(inputs - others)[:, 0] > 0.2 * case.promise(inputs)).any():
        return Answer("unsure")
    states = np.column_stack([case.x, z[: N * n_x].reshape(N, n_x).T])
    return Answer("solved", inputs, states, 0.5 * z @ P @ z + q @ z + program.hessian[-1, -1] / 2)
