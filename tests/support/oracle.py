"""An MPC problem written from the documented rules alone, and solved by other solvers.

Nothing here shares code with the horizon builder: variables are stacked by time, weights stay
dense, soft limits and imports get plain slack variables, a peak is one variable, and dead time is
an earlier index.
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
    given: dict = field(default_factory=dict)  # keywords of step; those of subsystems stacked
    meters: dict = field(default_factory=dict)
    moves: int | list | None = None
    history: list = field(default_factory=list)  # (x, u, d) of the earlier steps, oldest first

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
        for name, fields in self.meters.items():
            net.meter(name, **fields)
        return net

    def controller(self, **options):
        options = {"terminal": self.terminal, "moves": self.moves} | options
        return dmpc.MPC(self.network(), self.horizon, **options)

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
        if {"u_min", "u_max"} & set(self.given):
            low, high = (
                _at(self.given.get(key, self.stacked(key, "u", none)), 0)
                for key, none in (("u_min", -np.inf), ("u_max", np.inf))
            )
            span = high - low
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


def _at(values, t):
    """Column t of a schedule, whose last one is held."""
    values = np.asarray(values, float)
    return values if values.ndim < 2 else values[..., min(t, values.shape[-1] - 1)]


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

    def price(self, expression, price):
        linear = np.broadcast_to(price, len(expression)) @ expression
        self.hessian[-1] += linear
        self.hessian[:, -1] += linear

    def evaluate(self, z):
        """The cost of z, and its largest violation of a hard row."""
        z = np.append(z, 1.0)
        cost, violation = 0.5 * z @ self.hessian @ z, np.abs(np.array(self.equalities) @ z).max()
        for row, soft in zip(self.inequalities, self.softened, strict=True):
            excess = max(row @ z, 0.0)
            cost += soft.linear * excess + 0.5 * soft.quadratic * excess**2 if soft else 0.0
            violation = violation if soft else max(violation, excess)
        return cost, violation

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


class _Formulation:
    """Variables are x(1) … x(N), u(0) … u(N−1), and a peak for each meter."""

    def __init__(self, case):
        self.case, N = case, case.horizon
        self.at, total = {name: {} for name in case.subsystems}, dict.fromkeys("xuyd", 0)
        for name, fields in case.subsystems.items():
            for kind, size in _sizes(fields).items():
                self.at[name][kind] = slice(total[kind], total[kind] + size)
                total[kind] += size
        self.n_x, self.n_u = n_x, n_u = total["x"], total["u"]
        self.program = program = _Program(N * (n_x + n_u) + len(case.meters))
        const, pick = program.constant, np.eye(program.size + 1)
        self.point = point = {kind: case.stacked(f"{kind}_op", kind, 0.0) for kind in "xud"}
        limits = case.stacked("u_min", "u", -np.inf), case.stacked("u_max", "u", np.inf)
        self.u_prev = const(case.given.get("u_prev", np.clip(point["u"], *limits)))
        self.signals = {
            "x": {t + 1: pick[t * n_x : (t + 1) * n_x] for t in range(N)} | {0: const(case.x)},
            "u": {t: pick[N * n_x + t * n_u : N * n_x + (t + 1) * n_u] for t in range(N)},
            "d": {t: const(_at(case.given.get("d", point["d"]), t)) for t in range(N)},
        }
        for t, earlier in enumerate(case.history, start=-len(case.history)):
            for kind, values in zip("xud", earlier, strict=True):
                self.signals[kind][t] = const(values)
        self.flows = {name: [] for name in case.meters}
        for t in range(N):
            for name in case.subsystems:
                self._dynamics(name, t)
                self._subsystem(name, t)
            self._joint(t)
        for name, peak in zip(case.meters, pick[N * (n_x + n_u) :], strict=False):
            self._meter(name, peak[None])

    def _deviation(self, kind, name, t):
        """Before the history begins, signals stood at the operating point."""
        point = self.program.constant(self.point[kind])
        return (self.signals[kind].get(t, point) - point)[self.at[name][kind]]

    def _dynamics(self, name, t):
        case, change = self.case, self._deviation("x", name, t + 1)
        own = case.subsystems[name] | {"source": name, "target": name}
        for fields in (own, *(c for c in case.couplings if c["target"] == name)):
            source = fields["source"]
            for key, kind in (("A", "x"), ("B", "u"), ("E", "d")):
                schedule = case.given.get(key, {}).get(name if fields is own else (source, name))
                if schedule is None and key not in fields:
                    continue
                matrix = fields[key] if schedule is None else _at(schedule, t)
                delay = fields.get("delay", 0) if fields is not own or key == "B" else 0
                for k, lag in enumerate(np.broadcast_to(delay, matrix.shape[1]).tolist()):
                    change = change - matrix[:, [k]] @ self._deviation(kind, source, t - lag)[[k]]
        self.program.limit(change, 0, 0)

    def _subsystem(self, name, t):
        case, program, const = self.case, self.program, self.program.constant
        fields, here, last = case.subsystems[name], self.at[name], t == case.horizon - 1

        def value(key, kind, default):
            return (
                _at(case.given[key], t)[here[kind]]
                if key in case.given
                else fields.get(key, default)
            )

        x, u = self.signals["x"][t + 1][here["x"]], self.signals["u"][t][here["u"]]
        move = u - (self.signals["u"][t - 1] if t else self.u_prev)[here["u"]]
        x_op, u_op = (self.point[kind][here[kind]] for kind in "xu")
        C = fields.get("C", np.eye(len(x)))
        y_op = fields.get("y_op", C @ x_op + (fields["D"] @ u_op if "D" in fields else 0))
        y = C @ self._deviation("x", name, t + 1) + const(y_op)
        for k, lag in enumerate(np.broadcast_to(fields.get("delay", 0), len(u)).tolist()):
            if "D" in fields:
                y = y + fields["D"][:, [k]] @ self._deviation("u", name, t - lag)[[k]]
        x_error, Q = (
            x - const(value("x_ref", "x", x_op)),
            value("Q", "x", float("Qy" not in fields)),
        )
        program.cost(x_error, fields.get("P", Q) if last else Q)
        program.cost(u - const(value("u_ref", "u", u_op)), value("R", "u", 1.0))
        program.cost(move, fields.get("S", 0.0))
        program.cost(y - const(value("y_ref", "y", y_op)), value("Qy", "y", 0.0))
        program.price(x, value("x_price", "x", 0.0))
        program.price(u, value("u_price", "u", 0.0))
        for key, kind, signal in (("x", "x", x), ("y", "y", y), ("u", "u", u), ("du", "u", move)):
            limits = value(f"{key}_min", kind, -np.inf), value(f"{key}_max", kind, np.inf)
            program.limit(signal, *limits, None if kind == "u" else fields.get("soft"))
        if case.terminal and last:
            program.limit(x_error, 0, 0)
        blocks = [1] * case.moves if isinstance(case.moves, int) else case.moves
        if blocks and t not in np.cumsum([0, *blocks[:-1]]):
            program.limit(move, 0, 0)

    def _sum(self, fields, t, later):
        x, u = self.signals["x"][t + later], self.signals["u"][t]
        on_inputs = sum(M @ u[self.at[k]["u"]] for k, M in fields.get("u", {}).items())
        return on_inputs + sum(M @ x[self.at[k]["x"]] for k, M in fields.get("x", {}).items())

    def _value(self, key, name, fields, default, t):
        scheduled = self.case.given.get(key, {})
        return _at(scheduled[name], t) if name in scheduled else fields.get(key, default)

    def _limits(self, name, fields, rows, t):
        sides = (self._value(k, name, fields, none, t) for k, none in _SIDES)
        self.program.limit(rows, *sides, fields.get("soft"))

    def _joint(self, t):
        case = self.case
        for name, fields in (case.constraints | case.penalties).items():
            if fields.get("terminal") and t < case.horizon - 1:
                continue
            rows = self._sum(fields, t, "u" not in fields)
            if "weight" in fields:
                self.program.cost(rows - self.program.constant(fields["target"]), fields["weight"])
            else:
                self._limits(name, fields, rows, 0 if fields.get("terminal") else t)

    def _meter(self, name, peak):
        program, fields = self.program, self.case.meters[name]
        for t in range(self.case.horizon):
            base, buy = (np.ravel(self._value(k, name, fields, 0.0, t)) for k in ("base", "buy"))
            sell = np.ravel(self._value("sell", name, fields, buy, t))
            flow = self._sum(fields, t, 0) + program.constant(base)
            self.flows[name].append(flow[0])
            self._limits(name, fields, flow, t)
            program.price(flow, sell)
            if buy > sell:
                program.limit(flow, -np.inf, 0, dmpc.Soft(linear=float((buy - sell)[0])))
            if fields.get("peak"):
                program.limit(peak - flow, 0, np.inf)
        paid = self.case.given.get("paid", {}).get(name, 0.0)
        program.limit(peak, paid, np.inf if fields.get("peak") else paid)
        program.price(peak, fields.get("peak", 0.0))


_SIDES = ("lower", -np.inf), ("upper", np.inf)


def evaluate(case, inputs, states):
    """The cost of a plan, its largest violation of a hard row, and its flows."""
    form = _Formulation(case)
    z = np.concatenate([states[:, 1:].T.ravel(), inputs.T.ravel(), np.zeros(len(case.meters))])
    flows = {name: np.array(rows) @ np.append(z, 1.0) for name, rows in form.flows.items()}
    for k, (name, flow) in enumerate(flows.items(), start=len(z) - len(flows)):
        paid = case.given.get("paid", {}).get(name, 0.0)
        z[k] = max(paid, flow.max()) if case.meters[name].get("peak") else paid
    return *form.program.evaluate(z), flows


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


def judge(case, unique=True):
    """HiGHS decides feasibility. An optimum counts only if PIQP and Clarabel agree on it.

    If it need not be `unique` they must agree on the cost, and `inputs` is one optimum of many.
    """
    form = _Formulation(case)
    program, n_x, n_u = form.program, form.n_x, form.n_u
    P, q, A, b, C, c = qp = program.matrices()
    room = _room(A, b, C, c)
    if room < -1e-9:
        return Answer("infeasible" if room < -1e-5 else "unsure")
    z, second = _by_piqp(*qp), _by_clarabel(*qp)
    if z is None or second is None:
        return Answer("unsure")
    N = case.horizon
    inputs, others = (v[N * n_x : N * (n_x + n_u)].reshape(N, n_u).T for v in (z, second))
    cost, other = (0.5 * v @ P @ v + q @ v + program.hessian[-1, -1] / 2 for v in (z, second))
    if not unique and abs(cost - other) > 1e-7 * max(abs(cost), 1):
        return Answer("unsure")
    if unique and n_u and (np.abs(inputs - others)[:, 0] > 0.2 * case.promise(inputs)).any():
        return Answer("unsure")
    states = np.column_stack([case.x, z[: N * n_x].reshape(N, n_x).T])
    return Answer("solved", inputs, states, cost)
