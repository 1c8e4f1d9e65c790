"""Other solvers as controllers: set up once, then given a new state at every step."""

import warnings

import numpy as np
from scipy import sparse

import dmpc
from dmpc.model.matrices import stack
from dmpc.model.signals import Signal


class Stacked:
    """z = [u(0), x(1), u(1), …]: min ½ zᵀPz, A z = b, low ≤ C z ≤ high, lb ≤ z ≤ ub.

    It covers what the benchmark plants use: weights, limits, rate limits and shared inputs.
    """

    def __init__(self, net, horizon):
        parts = list(net._subsystems.values())
        self.model = model = stack(net)
        n_x, n_u = model.B.shape
        self.n_x, self.n_u, self.horizon = n_x, n_u, horizon

        def weights(name):
            blocks = [getattr(part, name) for part in parts]
            return sparse.block_diag([w if w.ndim == 2 else np.diag(w) for w in blocks], "csr")

        def limits(name, absent):
            given = [getattr(part, name) for part in parts]
            pairs = zip(given, parts, strict=True)
            return np.concatenate([np.full(p.n_u, absent) if v is None else v for v, p in pairs])

        self.R, self.Q, self.end = (weights(f"{k}_weight") for k in ("input", "state", "terminal"))
        self.P = sparse.block_diag([self.R, self.Q] * (horizon - 1) + [self.R, self.end], "csc")
        self.P.eliminate_zeros()
        self.lb, self.ub = (
            np.tile(np.append(limits(f"u_{side}", 0), limits(f"x_{side}", 0)), horizon)
            for side in ("min", "max")
        )
        now, before = sparse.eye(horizon), sparse.eye(horizon, k=-1)
        inputs, states = sparse.eye(n_u, n_u + n_x, format="csr"), sparse.eye(n_x, n_u + n_x, n_u)
        self.A = sparse.csc_matrix(
            sparse.kron(now, states - model.B @ inputs) - sparse.kron(before, model.A @ states)
        )
        down, up = limits("du_min", -np.inf), limits("du_max", np.inf)
        self.rated = np.flatnonzero(np.isfinite(down) | np.isfinite(up))
        rows, low, high = [inputs[self.rated]], [down[self.rated]], [up[self.rated]]
        where = Signal("u", net._subsystems).slices
        for joint in net._joint.values():
            rows.append(sparse.csr_matrix(sum(M @ inputs[where[k]] for k, M in joint.u.items())))
            low.append(joint.lower)
            high.append(joint.upper)
        stage = sparse.vstack(rows)
        moves = sparse.eye(stage.shape[0], len(self.rated)) @ inputs[self.rated]
        self.C = sparse.csc_matrix(sparse.kron(now, stage) - sparse.kron(before, moves))
        self.low, self.high = (np.tile(np.concatenate(side), horizon) for side in (low, high))
        for matrix in (self.A, self.C):
            matrix.eliminate_zeros()

    def b(self, x):
        b = np.zeros(self.A.shape[0])
        b[: self.n_x] = self.model.A @ x
        return b

    def sides(self, u_prev):
        low, high = self.low.copy(), self.high.copy()
        low[: len(self.rated)] += u_prev[self.rated]
        high[: len(self.rated)] += u_prev[self.rated]
        return low, high

    def shifted(self, values):
        stage = len(values) // self.horizon
        return np.concatenate([values[stage:], values[len(values) - stage :]])


class Ours:
    tolerances, remembers = (None,), True

    def __init__(self, net, horizon, tolerance, **options):
        self.mpc = dmpc.MPC(net, horizon, **options)
        self.rated = self.mpc._planner._horizon.has_moves

    def step(self, x, u_prev):
        return self.mpc.step(x, u_prev=u_prev) if self.rated else self.mpc.step(x)


class OSQP:
    tolerances, remembers = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7), True

    def __init__(self, net, horizon, tolerance):
        import osqp

        self.qp = qp = Stacked(net, horizon)
        self.bounded = np.isfinite(qp.lb) | np.isfinite(qp.ub)
        rows = sparse.vstack([qp.A, qp.C, sparse.eye(len(qp.lb), format="csr")[self.bounded]])
        self.cuts = np.cumsum([qp.A.shape[0], qp.C.shape[0]])
        self.solver, self.last = osqp.OSQP(), None
        self.solver.setup(
            sparse.csc_matrix(sparse.triu(qp.P)),
            np.zeros(len(qp.lb)),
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

    def step(self, x, u_prev):
        low, high = self._sides(x, u_prev)
        self.solver.update(l=low, u=high)
        if self.last is not None:
            y = np.concatenate([self.qp.shifted(part) for part in np.split(self.last.y, self.cuts)])
            self.solver.warm_start(x=self.qp.shifted(self.last.x), y=y)
        self.last = self.solver.solve(raise_error=False)
        return self.last.x[: self.qp.n_u].copy()


class PIQP:
    tolerances, remembers = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7), False
    back_end = "sparse_ldlt"

    def __init__(self, net, horizon, tolerance):
        import piqp

        self.qp = qp = Stacked(net, horizon)
        self.solver = piqp.SparseSolver()
        settings = self.solver.settings
        settings.kkt_solver = getattr(piqp.KKTSolver, self.back_end)
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 1e3
        b, q = qp.b(np.zeros(qp.n_x)), np.zeros(len(qp.lb))
        self.solver.setup(sparse.csc_matrix(qp.P), q, qp.A, b, qp.C, qp.low, qp.high, qp.lb, qp.ub)

    def step(self, x, u_prev):
        if len(self.qp.rated):
            low, high = self.qp.sides(u_prev)
            self.solver.update(b=self.qp.b(x), h_l=low, h_u=high)
        else:
            self.solver.update(b=self.qp.b(x))
        self.solver.solve()
        return self.solver.result.x[: self.qp.n_u].copy()


class PIQPMultistage(PIQP):
    back_end = "sparse_multistage"


class Clarabel:
    tolerances, remembers = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10), False

    def __init__(self, net, horizon, tolerance):
        import clarabel

        self.qp = qp = Stacked(net, horizon)
        eye = sparse.eye(len(qp.lb))
        sides = self._sides(np.zeros(qp.n_x), np.zeros(qp.n_u))
        self.kept = np.isfinite(sides)
        rows = sparse.vstack([qp.A, qp.C, -qp.C, eye, -eye], "csr")[self.kept]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        equalities = qp.A.shape[0]
        self.solver = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.triu(qp.P)),
            np.zeros(len(qp.lb)),
            sparse.csc_matrix(rows),
            sides[self.kept],
            [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(rows.shape[0] - equalities)],
            settings,
        )

    def _sides(self, x, u_prev):
        low, high = self.qp.sides(u_prev)
        return np.concatenate([self.qp.b(x), high, -low, self.qp.ub, -self.qp.lb])

    def step(self, x, u_prev):
        self.solver.update(b=self._sides(x, u_prev)[self.kept])
        return np.array(self.solver.solve().x[: self.qp.n_u])


class DAQP:
    """On the condensed problem, keeping its factors and active set between steps."""

    tolerances, remembers = (1e-4, 1e-6), True
    most_inputs = 1500  # over the horizon; the condensed matrices are dense

    def __init__(self, net, horizon, tolerance):
        import daqp
        from scipy.sparse.linalg import splu

        self.qp = qp = Stacked(net, horizon)
        if qp.n_u * horizon > self.most_inputs:
            raise MemoryError("too large to condense")
        is_input = np.tile(np.arange(qp.n_u + qp.n_x) < qp.n_u, horizon)
        dynamics = splu(qp.A[:, ~is_input])
        by_input, by_state = np.eye(len(qp.lb))[:, is_input], np.zeros((len(qp.lb), qp.n_x))
        by_input[~is_input] = -dynamics.solve(qp.A[:, is_input].toarray())
        by_state[~is_input] = dynamics.solve(np.eye(qp.A.shape[0], qp.n_x) @ qp.model.A)
        limited = ~is_input & (np.isfinite(qp.lb) | np.isfinite(qp.ub))
        self.gradient, self.drift = by_input.T @ (qp.P @ by_state), by_state[limited]
        self.low, self.high = (
            np.concatenate([bound[is_input], bound[limited], side])
            for bound, side in ((qp.lb, qp.low), (qp.ub, qp.high))
        )
        self.offset = np.zeros(len(self.low))
        self.states = self.offset[is_input.sum() : is_input.sum() + limited.sum()]
        self.moves = self.offset[len(self.low) - len(qp.low) :][: len(qp.rated)]
        self.solver = daqp.Model()
        rows = np.vstack([by_input[limited], qp.C @ by_input])
        hessian = by_input.T @ (qp.P @ by_input)
        self.solver.setup(hessian, np.zeros(len(hessian)), rows, self.high.copy(), self.low.copy())
        self.solver.settings = {"primal_tol": tolerance}

    def step(self, x, u_prev):
        np.dot(self.drift, x, out=self.states)
        if len(self.moves):
            self.moves[:] = -u_prev[self.qp.rated]
        high, low = self.high - self.offset, self.low - self.offset
        self.solver.update(f=self.gradient @ x, bupper=high, blower=low)
        return self.solver.solve()[0][: self.qp.n_u]


class DoMPC:
    tolerances, remembers = (1e-6, 1e-8), True

    def __init__(self, net, horizon, tolerance):
        import casadi

        with warnings.catch_warnings(action="ignore"):
            import do_mpc

        qp = Stacked(net, horizon)
        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", qp.n_x), model.set_variable("_u", "u", qp.n_u)
        A, B, Q, R, P = (
            casadi.sparsify(casadi.DM(M.toarray()))
            for M in (qp.model.A, qp.model.B, qp.Q, qp.R, qp.end)
        )
        model.set_rhs("x", A @ x + B @ u)
        model.setup()
        warnings.filterwarnings("ignore", module="casadi", category=FutureWarning)
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = horizon, net.dt
        mpc.settings.use_terminal_bounds = True
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts["ipopt.tol"] = tolerance
        mpc.set_objective(lterm=x.T @ Q @ x + u.T @ R @ u, mterm=x.T @ P @ x)
        mpc.set_rterm(u=0.0)
        for side, bound in (("lower", qp.lb), ("upper", qp.ub)):
            mpc.bounds[side, "_u", "u"] = bound[: qp.n_u]
            mpc.bounds[side, "_x", "x"] = bound[qp.n_u : qp.n_u + qp.n_x]
        mpc.setup()
        mpc.set_initial_guess()

    def step(self, x, u_prev):
        return self.mpc.make_step(x[:, None]).ravel()


class ControlOptimal:
    """python-control's `optimal`. It is given the input limits only, which favours it."""

    tolerances, remembers = (1e-10,), False

    def __init__(self, net, horizon, tolerance):
        from control import optimal

        qp, system = Stacked(net, horizon), net.to_statespace()
        self.problem = optimal.OptimalControlProblem(
            system,
            np.arange(horizon + 1) * net.dt,
            optimal.quadratic_cost(system, qp.Q.toarray(), qp.R.toarray()),
            [optimal.input_range_constraint(system, qp.lb[: qp.n_u], qp.ub[: qp.n_u])],
            terminal_cost=optimal.quadratic_cost(system, qp.end.toarray(), qp.R.toarray()),
            minimize_options={"ftol": tolerance},
        )

    def step(self, x, u_prev):
        return self.problem.compute_trajectory(x, print_summary=False).inputs[:, 0]


SOLVERS = {
    "dmpc": Ours,
    "OSQP": OSQP,
    "PIQP": PIQP,
    "PIQP multistage": PIQPMultistage,
    "Clarabel": Clarabel,
    "DAQP": DAQP,
    "do-mpc": DoMPC,
    "control.optimal": ControlOptimal,
}
