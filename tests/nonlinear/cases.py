"""Nonlinear control problems. Each gives the unsampled network, its period, N, x and keywords."""

from typing import NamedTuple

import numpy as np

import dmpc
from plants.nonlinear_tanks import nonlinear_tank
from plants.oscillators import van_der_pol
from plants.swing import swing_grid


class Case(NamedTuple):
    net: dmpc.Network
    dt: float | None
    horizon: int
    x: np.ndarray
    keywords: dict = {}  # noqa: RUF012

    @property
    def discrete(self):
        return self.net if self.net.dt else self.net.sample(self.dt)

    @property
    def ranges(self):
        parts = [self.net[name] for name in self.net.names]
        ranges = np.concatenate([part["u_max"] - part["u_min"] for part in parts])
        return np.where(np.isfinite(ranges), ranges, 1.0)


def single(f, x, dt, horizon, inputs=1, keywords=None, **fields):
    net = dmpc.Network(dt=0 if dt else 1)
    net.add("plant", f=f, states=len(x), inputs=inputs, **fields)
    return Case(net, dt, horizon, np.array(x, float), keywords or {})


def grid():
    angles = np.random.default_rng(0).uniform(-0.6, 0.6, 6)
    return Case(swing_grid(6, dt=0), 0.1, 10, np.c_[angles, 0 * angles].ravel())


def congested_grid(width=0.15, slowest=None):
    """The limits of the lines bind."""
    net = swing_grid(6, dt=0)
    for line in range(1, 8):
        net.update(f"line{line}", lower=-width, upper=width)
    for name in net.names:
        net.update(name, R=5.0 if len(net[name]["u_min"]) else None, x_min=[None, slowest])
    return Case(net, 0.1, 15, np.zeros(12))


def oscillators():
    return Case(van_der_pol(3, dt=0), 0.1, 10, np.array([2.0, 0, 0.5, 0, -1, 1]))


def tanks():
    net = nonlinear_tank(dt=0)
    for name in net.names:
        net.update(name, Qy=None, S=None, Q=[1, 0], R=0.1)
    return Case(net, 5.0, 20, np.array([6.0, 1.0, 13.0, 3.0]))


def pendulum():
    def f(x, u, d):
        return np.array([x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]])

    return single(f, [np.pi, 0], 0.1, 30, Q=[1, 0.1], R=0.01, u_min=-5, u_max=5)


def cart_pole():
    def f(x, u, d):
        sin, cos = np.sin(x[1]), np.cos(x[1])
        push = (u[0] + 0.1 * sin * (0.8 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
        return np.array([x[2], x[3], push, (9.81 * sin - push * cos) / 0.8])

    limits = {
        "u_min": -40,
        "u_max": 40,
        "x_min": [-1, None, None, None],
        "x_max": [1, None, None, None],
    }
    return single(f, [0, np.pi, 0, 0], 0.05, 20, Q=[10, 10, 0.01, 0.01], R=0.01, **limits)


def unicycle():
    def f(x, u, d):
        return np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    return single(f, [0.5, 2, 0], 0.2, 20, 2, Q=[1, 5, 0.1], R=[0.5, 0.05], u_min=-1, u_max=1)


def reactor():
    def f(x, u, d):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return np.array([1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (u[0] - x[1])])

    fields = {"Q": [100, 0.1], "R": 0.01, "u_min": 250, "u_max": 350, "x_max": [None, 360]}
    return single(f, [0.877, 324.5], 0.05, 20, x_op=[0.5, 350], u_op=300, **fields)


def far_reference():
    """The reference cannot be reached, so the residual is large and Gauss-Newton oscillates."""
    f = lambda x, u, d: np.array([0.5 * x[0] + np.sin(u[0]) + 0.2 * np.cos(x[0])])  # noqa: E731
    return single(f, [0], None, 8, R=0.05, u_min=-3, u_max=3, keywords={"x_ref": 6.0})


def pump():
    """Only a price: each linearisation is a linear program, with its optimum at a vertex."""
    f = lambda x, u, d: np.array([0.9 * x[0] + 2 * u[0] / (1 + u[0]) - 0.5])  # noqa: E731
    limits = {"u_min": 0, "u_max": 5, "x_min": 1, "x_max": 9}
    return single(f, [4], None, 12, Q=0, R=0, u_price=1, x_price=-0.15, **limits)


def harvest():
    """Only prices, and no input limit: the linearisation has no minimum."""
    f = lambda x, u, d: np.array([0.8 * x[0] + u[0] - 0.05 * u[0] ** 2])  # noqa: E731
    return single(f, [1], None, 6, Q=0, R=0, u_price=1, x_price=-0.8)


def bioreactor():
    def f(x, u, d):
        growth = 0.5 * x[1] / (1 + x[1]) * x[0]
        return np.array(
            [growth - u[0] * x[0], u[0] * (10 - x[1]) - 2 * growth, u[0] * x[0] - 2 * x[2]]
        )

    return single(f, [2, 3, 0], 0.5, 20, Q=0, R=0.01, x_price=[-0.02, 0, -1], u_min=0, u_max=1)


def cube():
    """At u = 0 the input has no effect, so the first linearisation is infeasible."""
    f = lambda x, u, d: np.array([x[0] + u[0] ** 3])  # noqa: E731
    return single(f, [0], None, 3, x_min=1, u_min=-2, u_max=2)


def square():
    """u = 0 is stationary, but a maximum."""
    f = lambda x, u, d: np.array([0.5 * x[0] + u[0] ** 2])  # noqa: E731
    return single(f, [0], None, 4, R=0.1, u_min=-2, u_max=2, keywords={"x_ref": 1.0})


def root():
    """The first full step makes the level negative."""
    f = lambda x, u, d: np.array([x[0] + u[0] - 0.5 * np.sqrt(x[0])])  # noqa: E731
    return single(f, [4], None, 8, R=0.01, u_min=-5, u_max=5, keywords={"x_ref": 0.05})


def logarithm():
    f = lambda x, u, d: np.array([0.5 * x[0] + np.log(u[0])])  # noqa: E731
    return single(f, [0], None, 5, R=0.01, u_op=3, u_max=10, u_min=-10, keywords={"x_ref": -5.0})


NAMED = {
    case.__name__: case
    for case in (
        *(grid, oscillators, tanks, pendulum, cart_pole, unicycle, reactor, far_reference),
        congested_grid,
        *(pump, harvest, bioreactor, cube, square, root, logarithm),
    )
}


def _own(x, u, d, A, B, E, bend):
    return (
        A @ x + B @ u + E @ d + bend * np.array([np.sin(entry) for entry in x[::-1]]) * (1 + u[:1])
    )


def _link(x, x_source, u_source, gain):
    return (
        gain * np.array([np.tanh(x_source[0] - entry) for entry in x])
        + gain * u_source[:1] ** 2 / 4
    )


def random_case(seed):
    """Linear and nonlinear parts, continuous or discrete, with limits that tend to bind."""
    random = np.random.default_rng(seed)
    continuous, count = seed % 2, random.integers(1, 5)
    net, sizes = dmpc.Network(dt=0 if continuous else 1), random.integers(1, 4, count)
    for k, n in enumerate(sizes.tolist()):
        m = int(random.integers(1, 3))
        A = random.normal(size=(n, n))
        A *= random.uniform(0.4, 0.9) / abs(np.linalg.eigvals(A)).max()
        matrices = {"A": A, "B": random.normal(size=(n, m)), "E": random.normal(size=(n, 1))}
        fields = {
            "Q": random.uniform(0, 2, n),
            "R": 10 ** random.uniform(-1.5, 0.5, m),
            "u_min": -random.uniform(0.3, 1, m),
            "u_max": random.uniform(0.3, 1, m),
            "u_price": random.normal(size=m) * (random.random() < 0.3),
            "x_op": random.normal(size=n) * 0.2 * (random.random() < 0.5),
        }
        if random.random() < 0.5:
            fields |= {"x_min": -0.6, "x_max": 0.6, "soft": 10 ** random.uniform(0, 2)}
        elif random.random() < 0.5:
            fields |= {"x_min": -4, "x_max": 4}
        if k and random.random() < 0.3:
            net.add(f"s{k}", **matrices, **fields)
        else:
            params = matrices | {"bend": random.normal(size=n) * 0.3}
            net.add(f"s{k}", f=_own, states=n, inputs=m, disturbances=1, params=params, **fields)
    for source, target in np.argwhere(
        (random.random((count, count)) < 0.5) & ~np.eye(count, dtype=bool)
    ):
        ends, n = {"source": f"s{source}", "target": f"s{target}"}, sizes[target]
        if random.random() < 0.6:
            net.couple(**ends, f=_link, params={"gain": random.normal(size=n) * 0.3})
        else:
            A, E = (random.normal(size=(n, columns)) * 0.15 for columns in (sizes[source], 1))
            net.couple(**ends, A=A, E=E)
    if random.random() < 0.5:
        net.constrain(
            "sum", u={name: np.ones((1, len(net[name]["u_min"]))) for name in net.names}, upper=0.3
        )
    horizon = int(random.integers(1, 9))
    keywords = {
        "x_ref": random.normal(size=net.n_x),
        "d": random.normal(size=(count, horizon)) * 0.2,
    }
    return Case(net, 0.3 if continuous else None, horizon, random.uniform(-1, 1, net.n_x), keywords)
