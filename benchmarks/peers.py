"""Other solvers as controllers: set up once, then given a new state and schedules at every step."""

import numpy as np
from scipy import sparse

import dmpc
from benchmarks.stacked import Stacked


class Peer:
    """`tolerances` run from loose to tight, and `warm` says whether a step uses the one before.

    After a step, `solved` is the solver's own verdict and `z` its solution.
    """

    tolerances, warm, solved = (None,), False, True

    def inputs(self):
        return self.qp.inputs(self.z)


class Ours(Peer):
    warm = True

    def __init__(self, net, horizon, tolerance, **options):
        self.mpc = dmpc.MPC(net, horizon, **options)
        self.rated = any(net[name]["du_max"] is not None for name in net.names)

    def step(self, x, u_prev, schedules):
        if self.rated:
            return self.mpc.step(x, u_prev=u_prev, **schedules)
        return self.mpc.step(x, **schedules)

    def inputs(self):
        return self.mpc.plan.inputs


class OSQP(Peer):
    tolerances, warm = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7), True

    def __init__(self, net, horizon, tolerance):
        import osqp

        self.qp = qp = Stacked(net, horizon)
        self.bounded = np.isfinite(qp.lb) | np.isfinite(qp.ub)
        rows = sparse.vstack([qp.A, qp.C, sparse.eye(len(qp.lb), format="csr")[self.bounded]])
        self.cuts = np.cumsum([qp.A.shape[0], qp.C.shape[0]])
        self.solver, self.last = osqp.OSQP(), None
        self.solver.setup(
            sparse.csc_matrix(sparse.triu(qp.P)),
            qp.q,
            sparse.csc_matrix(rows),
            *self._sides(np.zeros(qp.n_x), np.zeros(qp.n_u)),
            eps_abs=tolerance,
            eps_rel=tolerance,
            check_termination=5,
            max_iter=100_000,
            verbose=False,
        )

    def _sides(self, x, u_prev):
        b, sides = self.qp.b(x), zip(self.qp.sides(u_prev), (self.qp.lb, self.qp.ub), strict=True)
        return [np.concatenate([b, side, bound[self.bounded]]) for side, bound in sides]

    def step(self, x, u_prev, schedules):
        if schedules:
            self.qp.read(schedules)
        low, high = self._sides(x, u_prev)
        self.solver.update(q=self.qp.q if schedules else None, l=low, u=high)
        if self.last is not None:
            y = np.concatenate([self.qp.shifted(part) for part in np.split(self.last.y, self.cuts)])
            self.solver.warm_start(x=self.qp.shifted(self.last.x), y=y)
        self.last = self.solver.solve(raise_error=False)
        self.z, self.solved = self.last.x, self.last.info.status == "solved"
        return self.z[: self.qp.n_u].copy()


class PIQP(Peer):
    tolerances, back_end = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8), "sparse_ldlt"

    def __init__(self, net, horizon, tolerance):
        import piqp

        self.qp = qp = Stacked(net, horizon)
        self.solver, self.success = piqp.SparseSolver(), piqp.PIQP_SOLVED
        settings = self.solver.settings
        settings.kkt_solver = getattr(piqp.KKTSolver, self.back_end)
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 1e3
        b = qp.b(np.zeros(qp.n_x))
        self.solver.setup(qp.P, qp.q, qp.A, b, qp.C, qp.low, qp.high, qp.lb, qp.ub)

    def step(self, x, u_prev, schedules):
        qp, changed = self.qp, {}
        if schedules:
            qp.read(schedules)
            changed = {"c": qp.q, "x_l": qp.lb, "x_u": qp.ub}
        if schedules or len(qp.rated):
            changed["h_l"], changed["h_u"] = qp.sides(u_prev)
        self.solver.update(b=qp.b(x), **changed)
        self.solved = self.solver.solve() == self.success
        self.z = self.solver.result.x
        return self.z[: qp.n_u].copy()


class PIQPMultistage(PIQP):
    back_end = "sparse_multistage"


class Clarabel(Peer):
    tolerances = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12)

    def __init__(self, net, horizon, tolerance):
        import clarabel

        self.qp = qp = Stacked(net, horizon)
        eye = sparse.eye(len(qp.lb))
        self.rows = sparse.vstack([qp.A, qp.C, -qp.C, eye, -eye], "csr")
        self.P = sparse.csc_matrix(sparse.triu(qp.P))
        self.settings = settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        self._set_up(self._sides(np.zeros(qp.n_x), np.zeros(qp.n_u)))

    def _set_up(self, sides):
        """It takes only finite limits, so this is repeated when a schedule sets or lifts one."""
        import clarabel

        self.kept, equalities = np.isfinite(sides), self.qp.A.shape[0]
        rows = sparse.csc_matrix(self.rows[self.kept])
        cones = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(rows.shape[0] - equalities),
        ]
        self.solver = clarabel.DefaultSolver(
            self.P, self.qp.q, rows, sides[self.kept], cones, self.settings
        )

    def _sides(self, x, u_prev):
        low, high = self.qp.sides(u_prev)
        return np.concatenate([self.qp.b(x), high, -low, self.qp.ub, -self.qp.lb])

    def step(self, x, u_prev, schedules):
        if schedules:
            self.qp.read(schedules)
        sides = self._sides(x, u_prev)
        if not schedules:
            self.solver.update(b=sides[self.kept])
        elif np.array_equal(np.isfinite(sides), self.kept):
            self.solver.update(q=self.qp.q, b=sides[self.kept])
        else:
            self._set_up(sides)
        solution = self.solver.solve()
        self.z, self.solved = solution.x, str(solution.status) == "Solved"
        return np.array(self.z[: self.qp.n_u])


class DAQP(Peer):
    """On the condensed problem, keeping its factors and active set between steps."""

    tolerances, warm = (1e-4, 1e-6), True
    most_variables = 1600  # inputs and excesses over the horizon; the condensed matrices are dense

    def __init__(self, net, horizon, tolerance):
        import daqp
        from scipy.sparse.linalg import splu

        if net.n_u * horizon > self.most_variables:
            raise MemoryError("too large to condense")
        self.qp = qp = Stacked(net, horizon)
        place = np.tile(np.arange(qp.width), horizon)
        self.free = free = (place < qp.n_u) | (place >= qp.n_u + qp.n_x)
        self.limited = limited = ~free & (np.isfinite(qp.lb) | np.isfinite(qp.ub))
        self.dynamics = splu(qp.A[:, ~free])
        by_input, by_state = np.zeros((len(free), free.sum())), np.zeros((len(free), qp.n_x))
        by_input[free] = np.eye(free.sum())
        by_input[~free] = -self.dynamics.solve(qp.A[:, free].toarray())
        by_state[~free] = self.dynamics.solve(np.eye(qp.A.shape[0], qp.n_x) @ qp.model.A)
        self.by_input, self.gradient = by_input, by_input.T @ (qp.P @ by_state)
        self.drift = by_state[limited]
        self.low, self.high = self._sides(qp.low, qp.high, np.zeros(len(free)))
        self.offset = np.zeros(len(self.low))
        self.states = self.offset[free.sum() : free.sum() + limited.sum()]
        self.moves = self.offset[len(self.low) - len(qp.low) :][: len(qp.rated)]
        self.solver = daqp.Model()
        rows = np.vstack([by_input[limited], qp.C @ by_input])
        hessian = by_input.T @ (qp.P @ by_input)
        self.solver.setup(hessian, np.zeros(len(hessian)), rows, self.high.copy(), self.low.copy())
        self.solver.settings = {"primal_tol": tolerance, "iter_limit": 100_000}

    def _sides(self, low, high, z):
        """The limits of the free variables, the states and the rows, measured from the plan z."""
        return [
            np.concatenate([bound[self.free], (bound - z)[self.limited], side - self.qp.C @ z])
            for bound, side in ((self.qp.lb, low), (self.qp.ub, high))
        ]

    def step(self, x, u_prev, schedules):
        qp = self.qp
        if schedules:
            qp.read(schedules)
            unforced = np.zeros(len(self.free))
            unforced[~self.free] = self.dynamics.solve(qp.b(x))
            gradient = self.by_input.T @ (qp.P @ unforced + qp.q)
            # A limit of the last active set must stay finite when a schedule lifts it.
            low, high = np.clip(self._sides(*qp.sides(u_prev), unforced), -1e4, 1e4)
        else:
            np.dot(self.drift, x, out=self.states)
            if len(self.moves):
                self.moves[:] = -u_prev[qp.rated]
            gradient, low, high = self.gradient @ x, self.low - self.offset, self.high - self.offset
        self.solver.update(f=gradient, bupper=high, blower=low)
        self.z, _, flag, _ = self.solver.solve()
        self.solved = flag > 0
        return self.z[: qp.n_u]


class HiGHS(Peer):
    """The dual simplex method after presolve, for linear programs."""

    tolerances, method = (1e-5, 1e-7), "simplex"

    def __init__(self, net, horizon, tolerance):
        import highspy

        self.qp = qp = Stacked(net, horizon)
        self.solver, self.success = highspy.Highs(), highspy.HighsModelStatus.kOptimal
        options = {"output_flag": False, "solver": self.method, "run_crossover": "off"}
        for kind in ("primal_feasibility", "dual_feasibility", "ipm_optimality"):
            options[f"{kind}_tolerance"] = tolerance
        for option in options.items():
            self.solver.setOptionValue(*option)
        rows = sparse.vstack([qp.A, qp.C], "csr")
        self.solver.addVars(len(qp.lb), qp.lb, qp.ub)
        low, high = np.append(qp.load, qp.low), np.append(qp.load, qp.high)
        self.solver.addRows(len(low), low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
        self.rows, self.columns = (np.arange(size, dtype=np.int32) for size in rows.shape)

    def step(self, x, u_prev, schedules):
        qp, solver = self.qp, self.solver
        qp.read(schedules)
        low, high = (np.append(qp.b(x), side) for side in qp.sides(u_prev))
        self._prepare()
        solver.changeColsCost(len(qp.q), self.columns, qp.q)
        solver.changeColsBounds(len(qp.q), self.columns, qp.lb, qp.ub)
        solver.changeRowsBounds(len(low), self.rows, low, high)
        solver.run()
        self.z = solver.getSolution().col_value
        self.solved = solver.getModelStatus() == self.success
        return np.array(self.z[: qp.n_u])

    def _prepare(self):
        self.solver.clearSolver()


class HiGHSInteriorPoint(HiGHS):
    tolerances, method = (1e-4, 1e-5, 1e-6, 1e-8), "ipm"


class HiGHSWarm(HiGHS):
    """The simplex method from the last basis, shifted by one step."""

    warm = True

    def _prepare(self):
        basis = self.solver.getBasis()
        if basis.valid:
            columns, rows, cut = basis.col_status, basis.row_status, self.qp.A.shape[0]
            basis.col_status = self._shifted(columns)
            basis.row_status = self._shifted(rows[:cut]) + self._shifted(rows[cut:])
            basis.alien = True  # HiGHS then completes it if it is singular
            self.solver.setBasis(basis)

    def _shifted(self, statuses):
        stage = len(statuses) // self.qp.horizon
        return statuses[stage:] + statuses[-stage:]


class HPIPM(Peer):
    """Through CasADi's buffers, which copy nothing in Python. It is given bounds only."""

    tolerances = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)

    def __init__(self, net, horizon, tolerance):
        import casadi

        self.qp = qp = Stacked(net, horizon)
        if qp.C.shape[0]:
            raise NotImplementedError("only bounds are written for it")
        n_x, n_u = qp.n_x, qp.n_u
        start = sparse.eye(qp.A.shape[0], n_x) @ qp.model.A  # x(0) is a variable with equal bounds
        H = casadi.DM(sparse.csc_matrix(sparse.block_diag([sparse.eye(n_x), qp.P])))
        A = casadi.DM(sparse.csc_matrix(sparse.hstack([start, -qp.A])))
        settings = {f"res_{kind}_max": tolerance for kind in "gbdm"}
        options = {"N": horizon, "nx": [n_x] * (horizon + 1), "nu": [n_u] * horizon + [0]}
        options |= {"ng": [0] * (horizon + 1), "error_on_fail": False}
        options["hpipm"] = {"mode": "speed", "iter_max": 100, **settings}
        patterns = {"h": H.sparsity(), "a": A.sparsity()}
        self.solver = casadi.conic("qp", "hpipm", patterns, options)
        self.buffer, self.solve = self.solver.buffer()
        self.data = {"h": np.array(H.nonzeros()), "a": np.array(A.nonzeros())}
        self.data |= {"lba": qp.load, "uba": qp.load, "g": np.zeros(n_x + len(qp.q))}
        self.data |= {
            "lbx": np.append(np.zeros(n_x), qp.lb),
            "ubx": np.append(np.zeros(n_x), qp.ub),
        }
        self.data |= {"x0": self.data["g"], "lam_x0": self.data["g"], "lam_a0": qp.load}
        self.results = [np.zeros(self.solver.nnz_out(k)) for k in range(self.solver.n_out())]
        self.z = self.results[0][n_x:]

    def step(self, x, u_prev, schedules):
        self.data["lbx"][: len(x)] = self.data["ubx"][: len(x)] = x
        for name, values in self.data.items():  # a solve moves the buffer's pointers
            self.buffer.set_arg(self.solver.index_in(name), memoryview(values))
        for k, values in enumerate(self.results):
            self.buffer.set_res(k, memoryview(values))
        self.solve()
        return self.z[: self.qp.n_u].copy()

    @property
    def solved(self):
        return self.buffer.stats()["success"]
