"""Random networks with dead time and D, and their equations written out."""

import numpy as np

from dmpc import Network
from dmpc.model.layout import Layout

STEPS = 30


def random_network(rng, dt, delay, state_delays=True):
    """Subsystems of mixed sizes. `delay(shape)` draws dead times."""
    net = Network(dt)
    for name in "abc"[: rng.integers(1, 4)]:
        n_x, n_u, n_d, n_y = rng.integers(1, 3, 4)
        net.add(
            name,
            0.3 * rng.standard_normal((n_x, n_x)) - (dt == 0) * np.eye(n_x),
            rng.standard_normal((n_x, n_u)),
            C=rng.standard_normal((n_y, n_x)),
            D=rng.standard_normal((n_y, n_u)) * rng.integers(2),
            E=rng.standard_normal((n_x, n_d)),
            delay=delay(n_u) * rng.integers(2, size=n_u),
            x_op=rng.standard_normal(n_x),
            u_op=rng.standard_normal(n_u),
            d_op=rng.standard_normal(n_d),
        )
    for source, acting in net._subsystems.items():
        for target, driven in net._subsystems.items():
            if source != target and rng.random() < 0.7:
                A, B, E = (
                    0.2 * rng.standard_normal((driven.n_x, n))
                    for n in (acting.n_x, acting.n_u, acting.n_d)
                )
                late = float(delay(())) * rng.integers(2)
                A = A if state_delays or not late else None
                net.couple(source=source, target=target, A=A, B=B, E=E, delay=late)
    return net


def by_the_equations(net, u, d):
    """States and outputs from rest, in deviations, with each term read from the history."""
    at = {kind: Layout(kind, net._subsystems).slices for kind in "xudy"}
    x, y = np.zeros((net.n_x, STEPS + 1)), np.zeros((net.n_y, STEPS + 1))

    def past(signal, entries, t):
        t = np.broadcast_to(t, entries.stop - entries.start).astype(int)
        return np.where(t >= 0, signal[np.arange(entries.start, entries.stop), t.clip(0)], 0)

    for t in range(STEPS):
        for name, part in net._subsystems.items():
            rows = at["x"][name]
            acting = past(u, at["u"][name], t - (0 if part.delay is None else part.delay))
            x[rows, t + 1] = part.A @ x[rows, t] + part.B @ acting + part.E @ d[at["d"][name], t]
            for source, link in net._incoming[name].items():
                for M, signal, kind in ((link.A, x, "x"), (link.B, u, "u"), (link.E, d, "d")):
                    x[rows, t + 1] += M @ past(signal, at[kind][source], t - (link.delay or 0))
            through = 0 if part.D is None else part.D @ acting
            y[at["y"][name], t + 1] = part.C @ x[rows, t + 1] + through
    return x, y
