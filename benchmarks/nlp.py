"""A nonlinear network's control problem in CasADi, for IPOPT and FATROP.

It shares nothing with dmpc's own formulation: the users' functions are called with CasADi's
symbols, and integrated by the classical Runge-Kutta method. It covers diagonal weights, prices,
limits (soft ones with a quadratic price) and constraints on states or on inputs.
"""

import casadi as ca
import numpy as np

if hasattr(ca.GlobalOptions, "setNumpyMode"):
    ca.GlobalOptions.setNumpyMode(-1)  # np.sin of a symbol is a symbol, without a warning

OPTIONS = {
    "ipopt": lambda tol: {
        "tol": tol,
        "print_level": 0,
        "sb": "yes",
        "warm_start_init_point": "yes",
        "mu_init": tol,
        "warm_start_bound_push": 1e-6,
        "warm_start_mult_bound_push": 1e-6,
        "warm_start_slack_bound_push": 1e-6,
    },
    "fatrop": lambda tol: {
        "tolerance": tol,
        "print_level": 0,
        "mu_init": tol,
        "bound_push": 1e-6,
    },
}


def _stacked(net, field):
    return np.concatenate([field(part) for part in net._subsystems.values()])


def _symbols(net, kind):
    """The stacked signal, and each subsystem's part as an array of scalars."""
    whole = ca.SX.sym(kind, getattr(net, f"n_{kind}"))
    scalars, parts = iter(ca.vertsplit(whole)), {}
    for name, part in net._subsystems.items():
        parts[name] = np.empty(getattr(part, f"n_{kind}"), object)
        for k in range(len(parts[name])):
            parts[name][k] = next(scalars)
    return whole, parts


def transition(net, dt, substeps):
    """F(x, u, d) of a discrete network, or of a continuous one with the neighbours held."""
    (x, xs), (u, us), (d, ds) = (_symbols(net, kind) for kind in "xud")

    def right_side(name, state):
        part = net._subsystems[name]
        total = part.operating_point("x") * bool(net.dt and part.f is None)
        for source, link in ({name: part} | net._incoming[name]).items():
            signals = state if source == name else xs[source], us[source], ds[source]
            for matrix, signal, kind in zip((link.A, link.B, link.E), signals, "xud", strict=True):
                if matrix is not None and matrix.any():
                    total = total + matrix @ (
                        signal - net._subsystems[source].operating_point(kind)
                    )
            if link.f is not None:
                given = signals if source == name else (state, *signals[:2])
                value = link.f.function(*given, **link.f.params)
                value = ca.vertsplit(value) if isinstance(value, ca.SX) else value
                total = total + np.array(value, object)
        return total

    ends = []
    for name, state in xs.items():
        for _ in range(0 if net.dt else substeps):
            h, slopes = dt / substeps, [right_side(name, state)]
            for part in (0.5, 0.5, 1.0):
                slopes.append(right_side(name, state + part * h * slopes[-1]))
            state = state + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        ends += list(right_side(name, state) if net.dt else state)
    return ca.Function("F", [x, u, d], [ca.cse(ca.vertcat(*ends))])


def _constraints(net, kind):
    """The constraints on one kind of signal: their matrix and limits."""
    whole, parts = _symbols(net, kind)
    chosen = [part for part in net._joint.values() if getattr(part, kind)]
    rows = [sum(M @ parts[name] for name, M in getattr(c, kind).items()) for c in chosen]
    limits = (
        np.concatenate([[], *(getattr(c, side) for c in chosen)]) for side in ("lower", "upper")
    )
    return ca.Function("rows", [whole], [ca.vertcat(*(a for row in rows for a in row))]), *limits


class NLP:
    """Steps like an MPC, from its last solution shifted. `net` is not sampled yet."""

    def __init__(self, net, horizon, dt=None, solver="ipopt", tol=1e-9, substeps=8):
        self.net, self.horizon = net, horizon
        n, m, N = net.n_x, net.n_u, horizon
        F = transition(net, dt, substeps)
        x0, x_ref, u_ref = ca.MX.sym("x0", n), ca.MX.sym("x_ref", n), ca.MX.sym("u_ref", m)
        d = ca.MX.sym("d", net.n_d, N)
        x = [ca.MX.sym(f"x{t}", n) for t in range(N + 1)]
        u = [ca.MX.sym(f"u{t}", m) for t in range(N)]

        def field(name, size, default):
            def of(part):
                value = getattr(part, name)
                return np.full(getattr(part, size), default) if value is None else value

            return _stacked(net, of)

        Q, R, P = (
            ca.DM(_stacked(net, lambda part, key=key: getattr(part, key)))
            for key in ("state_weight", "input_weight", "terminal_weight")
        )
        x_price, u_price = field("x_price", "n_x", 0.0), field("u_price", "n_u", 0.0)
        x_min, x_max = field("x_min", "n_x", 0), field("x_max", "n_x", 0)
        soft = _stacked(net, lambda p: np.full(p.n_x, p.soft.quadratic if p.soft else 0.0))
        hard = np.where(soft > 0, -np.inf, x_min), np.where(soft > 0, np.inf, x_max)
        on_states, on_inputs = _constraints(net, "x"), _constraints(net, "u")

        cost, variables, rows = 0, [], []  # in the order of time, as FATROP needs
        for t in range(N + 1):
            variables.append((x[t], *(hard if t else (np.full(n, -np.inf), np.full(n, np.inf)))))
            if t < N:
                variables.append((u[t], field("u_min", "n_u", 0), field("u_max", "n_u", 0)))
                rows.append((x[t + 1] - F(x[t], u[t], d[:, t]), np.zeros(n), np.zeros(n)))
                rows.append((on_inputs[0](u[t]), *on_inputs[1:]))
                cost += 0.5 * ca.dot(R, (u[t] - u_ref) ** 2) + ca.dot(u_price, u[t])
            if t == 0:
                rows.append((x[0] - x0, np.zeros(n), np.zeros(n)))
                continue
            rows.append((on_states[0](x[t]), *on_states[1:]))
            cost += 0.5 * ca.dot(Q if t < N else P, (x[t] - x_ref) ** 2) + ca.dot(x_price, x[t])
            if soft.any():
                excess = x[t] - ca.fmin(ca.fmax(x[t], x_min), x_max)
                cost += 0.5 * ca.dot(soft, excess**2)
        (z, lbx, ubx), (g, lbg, ubg) = (zip(*lines, strict=True) for lines in (variables, rows))
        limits = {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self._limits = {key: ca.DM(np.concatenate(value)) for key, value in limits.items()}
        options = {"print_time": False, "calc_lam_p": False, "no_nlp_grad": solver == "ipopt"}
        options[solver] = OPTIONS[solver](tol)
        if solver == "fatrop":
            equality = (np.concatenate(lbg) == np.concatenate(ubg)).tolist()
            options |= {"structure_detection": "auto", "equality": equality}
        parameters = ca.vertcat(x0, x_ref, u_ref, ca.vec(d))
        problem = {"x": ca.vertcat(*z), "p": parameters, "f": cost, "g": ca.vertcat(*g)}
        self._solver = ca.nlpsol("nlp", solver, problem, options)
        self._points = {k: _stacked(net, lambda p, k=k: p.operating_point(k)) for k in "xud"}
        self._stage_rows = n + len(on_inputs[1]), len(on_states[1])
        self._start = None

    def start_at(self, states, inputs):
        """Let the next step start from this plan."""
        stages = np.vstack([states[:, :-1], inputs]).ravel(order="F")
        self._start = {"x0": np.append(stages, states[:, -1])}

    def step(self, x, x_ref=None, u_ref=None, d=None):
        n, m, N, points = self.net.n_x, self.net.n_u, self.horizon, self._points
        x_ref = np.broadcast_to(points["x"] if x_ref is None else x_ref, n)
        u_ref = np.broadcast_to(points["u"] if u_ref is None else u_ref, m)
        d = np.broadcast_to(points["d"][:, None] if d is None else d, (self.net.n_d, N))
        if self._start is None:
            self.start_at(np.tile(np.c_[x], N + 1), np.tile(np.c_[u_ref], N))
        parameters = np.concatenate([x, x_ref, u_ref, d.ravel(order="F")])
        found = self._solver(p=parameters, **self._limits, **self._start)
        self.solved, self.cost = self._solver.stats()["success"], float(found["f"])
        z, lam_x, lam_g = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        stages = z[:-n].reshape(N, n + m).T
        self.inputs, self.states = stages[n:], np.c_[stages[:n], z[-n:]]

        def later(values, first, last, width):
            """The stages of `width` entries between `first` and `last`, moved one earlier."""
            values[first : last - width] = values[first + width : last].copy()
            return values

        early, late = self._stage_rows
        if N > 1:
            lam_g[:early] = lam_g[early + n : 2 * early + n]
        self._start = {
            "x0": later(z.copy(), 0, len(z), n + m),
            "lam_x0": later(lam_x, 0, len(z), n + m),
            "lam_g0": later(lam_g, early + n, len(lam_g) - late, early + late),
        }
        return self.inputs[:, 0]
