"""Small networks for the tests of closed loops, plots and sweeps."""

from itertools import pairwise

import dmpc

HOSTILE_NAMES = [
    "=1+1",
    "'=1+1",
    "@sum",
    '-2,"q"',
    "a;+b",
    "_under",
    "$x^$",
    "<img src=x onerror=f()>&",
    "Süd\nline",
]


def scalar(dt=1, A=1, **fields):
    """x⁺ = x + u, for which N = 1 gives u = (reference − x) / 2."""
    net = dmpc.Network(dt)
    net.add("s", A, 1, **fields)
    return net


def carts(names=("left", "right"), **fields):
    """Double integrators in a row, with limited inputs and one supply."""
    net = dmpc.Network(0.5)
    for name in names:
        net.add(
            name, [[1, 0.5], [0, 1]], [0.125, 0.5], Q=[10, 1], R=0.1, u_min=-1, u_max=1, **fields
        )
    for source, target in pairwise(names):
        net.couple(source=source, target=target, A=[[0, 0], [0.1, 0]])
    net.constrain("supply", u=dict.fromkeys(names, 1), upper=1.5)
    return net


def exact(net, horizon=1, **options):
    """A controller whose error is far below the tests' tolerances."""
    return dmpc.MPC(net, horizon, tol=1e-8, **options)


def site(u_max=3, **tariff):
    """x⁺ = x + u with 0 ≤ u and no cost but the bill of a meter on u."""
    net = dmpc.Network(1)
    names = {"states": ["energy"], "inputs": ["power"], "units": {"energy": "kWh", "power": "kW"}}
    net.add("car", 1, 1, Q=0, R=0, u_min=0, u_max=u_max, **names)
    net.meter("site", u={"car": 1}, **tariff)
    return net
