"""The economic problem written out from the manual, for HiGHS and Clarabel. It imports no dmpc."""

from types import SimpleNamespace as Record

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


class Program:
    """An affine expression is a matrix that acts on (1, z)."""

    def __init__(self, room):
        self.basis, self.used = np.eye(room + 1), 1
        self.linear, self.squares = np.zeros(room + 1), []
        self.equal, self.at_most, self.hard = [], [], []

    def variables(self, count):
        self.used += count
        return self.basis[self.used - count : self.used]

    def constant(self, values):
        return np.outer(values, self.basis[0])

    def price(self, prices, expression):
        self.linear += prices @ expression

    def weigh(self, weights, expression):
        self.squares.append(np.sqrt(weights)[:, None] * expression)

    def limit(self, expression, lower, upper, soft=None):
        for sign, bound in ((-1, lower), (1, upper)):
            finite = np.isfinite(bound)
            excess = sign * (expression[finite] - self.constant(bound[finite]))
            if soft:
                slack = self.variables(len(excess))
                self.price(np.full(len(slack), soft[0]), slack)
                self.weigh(np.full(len(slack), soft[1]), slack)
                self.at_most += [excess - slack, -slack]
            else:
                self.hard.append(excess)

    def _rows(self, expressions):
        rows = np.vstack(expressions)[:, : self.used]
        return sparse.csc_matrix(rows[:, 1:]), -rows[:, 0]

    def least_violation(self):
        """By how much all hard limits must be widened to hold; negative if they have room."""
        (A, b), (C, c) = self._rows(self.equal), self._rows(self.at_most + self.hard)
        hard = np.arange(len(c)) >= len(c) - sum(map(len, self.hard))
        A, C = sparse.hstack([A, np.zeros((len(b), 1))]), sparse.hstack([C, -1.0 * hard[:, None]])
        bounds = [(None, None)] * (self.used - 1) + [(-1, None)]
        return linprog(np.eye(self.used)[-1], C, c, A, b, bounds).fun

    def solve(self, widened=0.0):
        """The status, the cost and (1, z)."""
        (A, b), (C, c) = self._rows(self.equal), self._rows(self.at_most + self.hard)
        c[len(c) - sum(map(len, self.hard)) :] += widened
        F, f = self._rows(self.squares)
        q = self.linear[1 : self.used] - F.T @ f
        if not F.nnz:
            found = linprog(q, C, c, A, b, (None, None), options={"presolve": False})
            status, z = {0: "solved", 2: "infeasible", 3: "unbounded"}.get(found.status), found.x
        else:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
            cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(c))]
            P, rows = sparse.triu(F.T @ F, format="csc"), sparse.vstack([A, C], "csc")
            found = clarabel.DefaultSolver(P, q, rows, np.append(b, c), cones, settings).solve()
            names = {
                "Solved": "solved",
                "PrimalInfeasible": "infeasible",
                "DualInfeasible": "unbounded",
            }
            status, z = names.get(str(found.status).removeprefix("Almost")), np.array(found.x)
        if status != "solved":
            return status, None, None
        point = np.concatenate([[1], z, np.zeros(len(self.basis) - self.used)])
        return status, self.linear @ point + np.sum((F @ z - f) ** 2) / 2, point


def formulate(case, k, x0, u_prev, paid, raised=None, inputs=None):
    """The problem of step k. `raised` moves the rows' limits, and `inputs` fixes the inputs."""
    N, parts = case.horizon, case.parts
    sizes = sum(3 * len(p.A) + p.B.shape[1] + 2 for p in parts.values()) + 4 * len(case.rows)
    program = Program(N * sizes)
    known, new = program.constant, program.variables
    x = {j: [known(x0[j]), *(new(len(p.A)) for _ in range(N))] for j, p in parts.items()}
    u = {j: [new(p.B.shape[1]) for _ in range(N)] for j, p in parts.items()}
    for name, part in parts.items():
        for t, column in enumerate(range(k, k + N)):
            at = Record(**{key: v[:, column] for key, v in vars(part).items() if _varies(key)})
            now, after = u[name][t], x[name][t + 1]
            move, offset = (
                now - (u[name][t - 1] if t else known(u_prev[name])),
                after - known(part.x_op),
            )
            dynamics = known(part.E @ at.d) - offset
            for j, (A, B) in {name: (part.A, part.B), **part.sources}.items():
                dynamics += A @ (x[j][t] - known(parts[j].x_op)) + B @ (
                    u[j][t] - known(parts[j].u_op)
                )
            program.equal += [dynamics, now - known(inputs[name][:, t])] if inputs else [dynamics]
            program.price(at.x_price, after)
            program.price(at.u_price, now)
            program.weigh(at.Q, offset)
            program.weigh(at.Qy, part.C @ offset)
            program.weigh(at.R, now - known(part.u_op))
            program.weigh(part.S, move)
            program.limit(after, at.x_min, at.x_max, part.soft)
            program.limit(part.C @ after, at.y_min, at.y_max, part.soft)
            program.limit(now, at.u_min, at.u_max)
            program.limit(move, at.du_min, at.du_max)
    flows, ahead = {}, slice(k, k + N)
    for name, row in case.rows.items():
        flow = known(row.base[0, ahead])
        for t in range(N):
            flow[t] += sum(g @ u[j][t] for j, g in row.u.items())
            flow[t] += sum(g @ x[j][t + (not row.u)] for j, g in row.x.items())
        shift = raised[name] if raised else 0
        program.limit(flow, row.lower[0, ahead] + shift, row.upper[0, ahead] + shift, row.soft)
        if row.is_meter:
            flows[name], charge, peak = flow, new(N), new(1)
            for price in (row.buy, row.buy if row.sell is None else row.sell):
                program.at_most.append(price[0, ahead, None] * flow - charge)
            program.at_most += [flow - peak, known([paid[name]]) - peak]
            program.price(np.ones(N), charge)
            program.price(np.array([row.peak]), peak)
    return program, u, flows


def _varies(key):
    return key.endswith(("_min", "_max", "_price")) or key in ("Q", "Qy", "R", "d")
