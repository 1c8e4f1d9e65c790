"""Other MPC toolboxes as controllers, for the smallest network."""

import warnings

import numpy as np

from benchmarks.peers import Peer
from benchmarks.stacked import Stacked


class DoMPC(Peer):
    tolerances, warm = (1e-6, 1e-8), True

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

    def step(self, x, u_prev, schedules):
        return self.mpc.make_step(x[:, None]).ravel()


class ControlOptimal(Peer):
    """python-control's `optimal`. It is given the input limits only, which favours it."""

    tolerances, warm = (1e-10,), False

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

    def step(self, x, u_prev, schedules):
        return self.problem.compute_trajectory(x, print_summary=False).inputs[:, 0]
