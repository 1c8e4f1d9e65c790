"""The smallest systems that show a behaviour."""

import dmpc


def integrators(*names, **fields):
    """Uncoupled copies of x⁺ = x + u."""
    net = dmpc.Network(dt=1)
    for name in names or ("s",):
        net.add(name, **{"A": 1, "B": 1} | fields)
    return net


def double_integrator(**fields):
    net = dmpc.Network(dt=1)
    net.add("cart", A=[[1, 1], [0, 1]], B=[0.5, 1], **fields)
    return net
