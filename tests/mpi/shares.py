"""One controller interface, with whole vectors, over both ways of using ranks."""

import numpy as np
from mpi4py.MPI import COMM_WORLD as WORLD

import dmpc
from dmpc.model.keywords import KEYWORDS
from dmpc.model.parts import Constraint, Meter, Penalty
from dmpc.model.signals import Signal

KINDS = {key: keyword.signal for key, keyword in KEYWORDS.items()} | {"u_prev": "u"}


def deal(net, seed=0):
    """A random rank for each subsystem, constraint and penalty. Some ranks may get none."""
    names = [*net.names, *net._joint]
    return dict(
        zip(names, np.random.default_rng(seed).integers(WORLD.size, size=len(names)), strict=True)
    )


def share_of(net, rank_of):
    """What this rank describes of a network."""
    part = dmpc.Network(net.dt)

    def meet(name, disturbed=False):
        if name not in part._members:
            other = net._subsystems[name]
            part.add_neighbor(name, n_x=other.n_x, n_u=other.n_u, n_d=other.n_d * disturbed)

    own = [name for name in net.names if rank_of[name] == WORLD.rank]
    for name in own:
        part.add(name, **net[name])
    for name in own:
        for source, coupling in net._incoming[name].items():
            meet(
                source, any(source in c and c[source].E is not None for c in net._incoming.values())
            )
            fields = {key: getattr(coupling, key) for key in ("A", "B", "E", "delay")}
            part.couple(source=source, target=name, **fields)
    for name, joint in net._joint.items():
        if rank_of[name] == WORLD.rank:
            for member in (*joint.x, *joint.u):
                meet(member)
            add = {Constraint: part.constrain, Meter: part.meter, Penalty: part.penalize}
            add[type(joint)](name, **net[name])
    return part


class Spread:
    """A controller on all ranks: with `local=True` if `rank_of` is given."""

    def __init__(self, net, horizon, rank_of=None, comm=WORLD, **options):
        self.net, self.rank_of = net, rank_of
        given = share_of(net, rank_of) if rank_of else net
        self.mpc = dmpc.MPC(given, horizon, comm=comm, local=bool(rank_of), **options)

    def update(self, net):
        self.mpc.update(share_of(net, self.rank_of) if self.rank_of else net)
        self.net = net

    def own(self, kind, values):
        """The entries of a whole signal that this rank's controller deals in."""
        sizes = np.diff(Signal(kind, self.net._subsystems).starts)
        mine = [not self.rank_of or self.rank_of[name] == WORLD.rank for name in self.net.names]
        return np.asarray(values)[np.repeat(mine, sizes)]

    def own_parts(self, table):
        """Those of a dict by name, or by (source, target), that this rank's controller deals in."""
        return {
            key: value
            for key, value in table.items()
            if not self.rank_of
            or self.rank_of[key if isinstance(key, str) else key[1]] == WORLD.rank
        }

    def call(self, method, x, **given):
        """A rank leaves out the references of which it has no entry."""
        given = {
            key: self.own_parts(value) if isinstance(value, dict) else self.own(KINDS[key], value)
            for key, value in given.items()
        }
        measured = self.own("y" if self.mpc.observer else "x", x)
        return getattr(self.mpc, method)(measured, **{k: v for k, v in given.items() if len(v)})


def same_everywhere(value):
    everyone = WORLD.allgather(value)
    assert everyone == [value] * WORLD.size, everyone
