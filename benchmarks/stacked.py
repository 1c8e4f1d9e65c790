"""A controller's problem as one sparse QP, for other solvers. It shares no code with `MPC`."""

import numpy as np
from scipy import sparse

from dmpc.model.matrices import stack


class Stacked:
    """min ½ zᵀPz + qᵀz with A z = b, low ≤ C z ≤ high and lb ≤ z ≤ ub.

    z holds [u(t), x(t+1), s(t+1)] for each t, where s is the excess over a soft limit. It covers
    what the benchmark plants use: weights, limits, rate limits, rows and meters on inputs, and the
    keywords of `plants.schedules`.
    """

    def __init__(self, net, horizon):
        self.parts = parts = [dict(net[name]) for name in net.names]
        self.model = model = stack(net)
        self.n_x, self.n_u = n_x, n_u = model.B.shape
        self.horizon = horizon
        x_min, x_max = self._field("x_min", -np.inf), self._field("x_max", np.inf)
        prices = [
            np.full(len(p["A"]), float(p["soft"].quadratic) if p["soft"] else 0.0) for p in parts
        ]
        softness = np.concatenate(prices) * (np.isfinite(x_min) | np.isfinite(x_max))
        self.soft, self.hard = np.flatnonzero(softness), np.flatnonzero(softness == 0)
        self.width = n_u + n_x + len(self.soft)
        columns = sparse.eye(self.width, format="csr")
        inputs, states, excess = columns[:n_u], columns[n_u : n_u + n_x], columns[n_u + n_x :]

        self.R, self.Q, self.end = (_weights(net, k) for k in ("input", "state", "terminal"))
        self.S = sparse.diags(softness[self.soft]) if len(self.soft) else sparse.csr_matrix((0, 0))
        stage, last = (sparse.block_diag([self.R, Q, self.S]) for Q in (self.Q, self.end))
        self.P = sparse.block_diag([stage] * (horizon - 1) + [last], "csc")
        self.A = self._in_time(states - model.B @ inputs, model.A @ states)

        down, up = self._field("du_min", -np.inf), self._field("du_max", np.inf)
        self.rated = np.flatnonzero(np.isfinite(down) | np.isfinite(up))
        rows = [inputs[self.rated], states[self.soft] + excess]
        low, high = [down[self.rated], x_min[self.soft]], [up[self.rated], x_max[self.soft]]
        first = dict(
            zip(net.names, np.cumsum([0, *(p["B"].shape[1] for p in parts)]), strict=False)
        )
        self.shared = {}  # a constraint's or meter's row of a stage, and its terms
        for name in net._joint:
            fields, terms = net[name], np.zeros(self.width)
            for member, (gain,) in fields["u"].items():
                terms[first[member] : first[member] + len(gain)] = gain
            self.shared[name] = sum(map(len, low)), terms
            rows.append(sparse.csr_matrix(terms))
            low.append(np.ravel(fields["lower"]))
            high.append(np.ravel(fields["upper"]))
        stage = sparse.vstack(rows)
        self.C = self._in_time(stage, sparse.eye(stage.shape[0], len(self.rated)) @ rows[0])
        self.P.eliminate_zeros()

        self.low, self.high = (np.tile(np.concatenate(side), horizon) for side in (low, high))
        self.lb, self.ub = (np.full(horizon * self.width, side) for side in (-np.inf, np.inf))
        for bound, key, limit in ((self.lb, "u_min", x_min), (self.ub, "u_max", x_max)):
            self._by_step(bound)[:n_u] = self._field(key, bound[0])[:, None]
            self._by_step(bound)[n_u + self.hard] = limit[self.hard, None]
        self.q, self.load = np.zeros(len(self.lb)), np.zeros(self.A.shape[0])

    def read(self, schedules):
        """Take over the keywords of one step, each with a column for every step of the horizon."""
        for key, bound, side in (("x_min", self.lb, self.low), ("x_max", self.ub, self.high)):
            if key in schedules:
                self._by_step(bound)[self.n_u + self.hard] = schedules[key][self.hard]
                self._by_step(side)[len(self.rated) :][: len(self.soft)] = schedules[key][self.soft]
        if "u_max" in schedules:
            self._by_step(self.ub)[: self.n_u] = schedules["u_max"]
        if "d" in schedules:
            self._by_step(self.load)[:] = self.model.E @ schedules["d"]
        for name, limit in schedules.get("upper", {}).items():
            self._by_step(self.high)[self.shared[name][0]] = limit
        if prices := schedules.get("buy"):
            terms = np.array([self.shared[name][1] for name in prices])
            self._by_step(self.q)[:] = terms.T @ np.array(list(prices.values()))

    def b(self, x):
        b = self.load.copy()
        b[: self.n_x] += self.model.A @ x
        return b

    def sides(self, u_prev):
        low, high = self.low.copy(), self.high.copy()
        low[: len(self.rated)] += u_prev[self.rated]
        high[: len(self.rated)] += u_prev[self.rated]
        return low, high

    def shifted(self, values):
        stage = len(values) // self.horizon
        return np.concatenate([values[stage:], values[len(values) - stage :]])

    def judge(self, inputs, x, u_prev):
        """The cost of a plan's inputs (n_u, N) under hard limits, and its largest violation.

        The states are simulated from the inputs. A violation is a share of its row's largest limit.
        """
        z, load = np.zeros(len(self.lb)), self._by_step(self.load)
        self._by_step(z)[: self.n_u] = inputs
        for t in range(self.horizon):
            x = self.model.A @ x + self.model.B @ inputs[:, t] + load[:, t]
            self._by_step(z)[self.n_u : self.n_u + self.n_x, t] = x
        worst = 0.0
        for value, low, high in ((z, self.lb, self.ub), (self.C @ z, *self.sides(u_prev))):
            sizes = np.nan_to_num(np.abs([low, high]), posinf=0).max(axis=0)
            scale = self._by_step(sizes).max(axis=1, keepdims=True)
            excess = self._by_step(np.maximum(low - value, value - high))
            worst = max(worst, (excess / np.where(scale > 0, scale, 1)).max(initial=0))
        return z @ (self.P @ z) / 2 + self.q @ z, worst

    def inputs(self, z):
        return self._by_step(np.asarray(z))[: self.n_u]

    def _by_step(self, vector):
        """A view with a column for each step."""
        return vector.reshape(self.horizon, -1).T

    def _in_time(self, present, past):
        now, before = sparse.eye(self.horizon), sparse.eye(self.horizon, k=-1)
        matrix = sparse.csc_matrix(sparse.kron(now, present) - sparse.kron(before, past))
        matrix.eliminate_zeros()
        return matrix

    def _field(self, key, absent):
        axis = 0 if key.startswith("x") else 1
        given = ((part[key], part["B"].shape[axis]) for part in self.parts)
        return np.concatenate([np.full(n, absent) if v is None else v for v, n in given])


def _weights(net, kind):
    blocks = [getattr(part, f"{kind}_weight") for part in net._subsystems.values()]
    return sparse.block_diag([w if w.ndim == 2 else np.diag(w) for w in blocks], "csr")
