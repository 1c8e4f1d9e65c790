"""Networks and a plain closed loop for the tests of observers and terminal ingredients."""

import numpy as np

import dmpc
from dmpc.model.matrices import stack


def dense(net):
    return [matrix.toarray() for matrix in stack(net)]


def single(**fields):
    net = dmpc.Network(dt=1)
    net.add("cart", **fields)
    return net


def updated(net, **fields):
    for name in net.names:
        net.update(name, **fields)
    return net


def random_network(seed, size=5, coupling=0.05, radius=1.1, spread=0.0):
    """A ring of unequal subsystems with as many outputs as inputs, and each signal's unit.

    With `spread`, it is the same problem in units that differ by up to that many decades.
    """
    rng, other = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    n_x = rng.integers(1, 5, size)
    n_u = np.minimum(n_x, rng.integers(1, 3, size))
    x, u, y = ([10 ** other.uniform(-spread, spread, n) for n in k] for k in (n_x, n_u, n_u))

    def block(rows, columns, gain=1.0):
        return gain * rows[:, None] * rng.standard_normal((len(rows), len(columns))) / columns

    net = dmpc.Network(dt=1)
    for k in range(size):
        A = block(x[k], x[k])
        A *= rng.uniform(0.5, radius) / np.abs(np.linalg.eigvals(A)).max()
        weights = {"Q": 0.1 / x[k] ** 2, "R": 1 / u[k] ** 2, "Qy": 1 / y[k] ** 2}
        E = block(x[k], np.ones(1))
        net.add(f"s{k}", A, block(x[k], u[k]), C=block(y[k], x[k]), E=E, **weights)
    for k in range(size):
        j = (k + 1) % size
        A, B = block(x[k], x[j], coupling), block(x[k], u[j], coupling)
        net.couple(source=f"s{j}", target=f"s{k}", A=A, B=B)
        net.couple(source=f"s{k}", target=f"s{j}", A=block(x[j], x[k], coupling))
    return net, *map(np.concatenate, (x, u, y))


def with_dead_time(seed, longest=18):
    """A stable random network with short and long delays on inputs and couplings, and D."""
    net, rng = random_network(seed, size=3, radius=0.8)[0], np.random.default_rng(seed)
    for name, delay in zip(net.names, (3, longest, 0), strict=True):
        n_u = net[name]["B"].shape[1]
        net.update(name, delay=delay - np.arange(n_u) % (delay + 1))
    net.update("s0", D=0.2 * rng.standard_normal(2 * net["s0"]["B"].shape[1:]))
    net.couple(source="s0", target="s1", A=net._incoming["s1"]["s0"].A, delay=2)
    net.couple(source="s0", target="s2", A=net._incoming["s2"]["s0"].A, delay=6)
    return net


def close_loop(mpc, plant, steps, *, x=None, load=0.0, observed=True, **targets):
    """The plant's states (n_x, steps + 1) and the inputs (n_u, steps) under a constant load."""
    A, B, C, E = stack(plant)
    states, inputs = [np.zeros(plant.n_x) if x is None else np.asarray(x, float)], []
    load = load + E @ targets.get("d", np.zeros(plant.n_d))
    for _ in range(steps):
        inputs.append(mpc.step(C @ states[-1] if observed else states[-1], **targets))
        states.append(A @ states[-1] + B @ inputs[-1] + load)
    return np.array(states).T, np.array(inputs).T


def share_of(net, names):
    """The part of `net` that a rank with these subsystems describes."""
    part = dmpc.Network(net.dt)
    for name in names:
        part.add(name, **net[name])
    for name in names:
        for source, coupling in net._incoming[name].items():
            if source not in part._members:
                giver = net._subsystems[source]
                part.add_neighbor(source, n_x=giver.n_x, n_u=giver.n_u, n_d=giver.n_d)
            part.couple(source=source, target=name, **coupling._asdict())
    return part
