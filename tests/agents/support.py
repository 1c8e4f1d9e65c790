"""Small networks and single nodes for the agents' tests."""

from itertools import pairwise

import dmpc


def pair(gain=0.2, upper=0.6):
    """Two coupled tanks with one supply."""
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, A=0.9, B=1, u_min=-1, u_max=1)
    net.couple(source="a", target="b", A=gain)
    net.couple(source="b", target="a", A=0.1)
    net.constrain("supply", u={"a": 1, "b": 1}, upper=upper)
    return net


def chain(names="abc"):
    """Tanks in a line, each of which feeds its neighbours."""
    net = dmpc.Network(dt=1)
    for name in names:
        net.add(name, A=0.7, B=1, R=2, u_min=-1, u_max=1)
    for ends in pairwise(names):
        for source, target in (ends, ends[::-1]):
            net.couple(source=source, target=target, A=0.25)
    return net
