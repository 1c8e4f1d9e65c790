"""A network as the plant: linear or not, with dead time and scheduled matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.mirror import Mirror
from dmpc.model.delays import expand
from dmpc.model.matrices import stack
from dmpc.model.network import Network
from dmpc.model.schedules import Matrices
from dmpc.model.signals import Signal, held
from dmpc.simulation.plant.base import DeadTime, Plant, check_period, check_sizes, linear_step

Signals = tuple[Array, ...]  # x, u and d, each followed by the neighbours'


def checked_network(net: Network, model: Network, local: bool, observed: bool) -> Network:
    """`net`, in the model's order if it has the same subsystems, and with dead time in steps."""
    if net is model:
        return net
    check_period(net.dt, model.dt)
    check_sizes(net.n_x, net.n_y, model, observed)
    if net.n_u != model.n_u or net.n_d not in (0, model.n_d):
        raise ValueError(
            f"plant: it has {net.n_u} inputs and {net.n_d} measured disturbances, but the "
            f"controller's model has {model.n_u} and {model.n_d}"
        )
    if net._neighbors and not local:
        raise ValueError("plant: it names neighbours, which needs a controller with local=True")
    if local and not net.dt:
        raise ValueError("plant: one rank's part must be discrete; call plant.sample(dt)")
    if net._subsystems.keys() == model._subsystems.keys():
        for name, part in model._subsystems.items():
            own = net._subsystems[name]
            for size in ("n_u", "n_y" if observed else "n_x", *["n_d"] * bool(net.n_d)):
                if getattr(own, size) != getattr(part, size):
                    raise ValueError(
                        f"plant: subsystem {name!r} has {size} = {getattr(own, size)}, but "
                        f"{getattr(part, size)} in the controller's model"
                    )
        net = net.copy()
        net._subsystems = {name: net._subsystems[name] for name in model._subsystems}
    if net.dt or not net._delayed:
        return net
    try:
        return net.sample(model.dt, sparse=False)
    except ValueError as error:
        raise ValueError(
            "plant: a continuous network with dead time or feedthrough must be sampled exactly, "
            f"which fails here; pass plant.sample(dt) instead ({error})"
        ) from None


def network_plant(
    net: Network,
    model: Network,
    matrices: Matrices,
    mirror: Mirror | None = None,
) -> Plant:
    """The plant in which the scheduled `matrices` replace the network's own."""
    n_x, n_d = net.n_x, net.n_d

    def extended(*signals: Array) -> Signals:
        return signals if mirror is None else tuple(map(mirror.extend, "xud", signals))

    own_point = [Signal(kind, net._subsystems).operating_point for kind in "xud"]
    point = extended(*own_point)
    expansion = expand(net, apart=mirror is not None, points=dict(zip("xud", point, strict=True)))
    whole: Any = net if expansion is None else expansion.network
    dead_time = None if expansion is None else DeadTime(expansion, expansion.start())
    z_op, y_op = (Signal(kind, whole._subsystems).operating_point for kind in "xy")
    step = _step(whole, (np.r_[z_op, point[0][n_x:]], *point[1:]), model.dt)
    variation = _variation(net, matrices, point) if matrices else None
    readout = linear_step(stack(whole).C)

    def state(x: Array) -> Array:
        return x if dead_time is None else dead_time.expansion.join(x, dead_time.in_transit)

    def advance(x: Array, u: Array, d: Array, t: float) -> Array:
        signals = extended(x, u, d[:n_d])
        if dead_time is None:
            after = step(*signals)
        else:
            after = step(np.r_[state(x), signals[0][n_x:]], *signals[1:])
            after = after[dead_time.expansion.states]
            dead_time.in_transit = dead_time.expansion.advance(dead_time.in_transit, *signals)
        return after if variation is None else after + variation(signals, round(t / model.dt))

    def settle(resting: Signals | None) -> None:
        x, u, d = resting or own_point
        signals = extended(x, u, d[:n_d])
        if dead_time is not None:
            dead_time.in_transit = dead_time.expansion.start(*signals)

    return Plant(
        advance,
        lambda x, u, d, t: y_op + readout(state(x) - z_op),
        model if n_x == model.n_x else net.copy(),
        () if dead_time is None else (dead_time,),
        settle,
    )


def _step(net: Network, point: Signals, dt: float) -> Callable[[Array, Array, Array], Array]:
    """The next state of a network without dead time. A continuous one moves as one system."""
    if net._nonlinear:
        from dmpc.nonlinear.transition import Transition

        transition = Transition(net, point)
        return transition if net.dt else lambda x, u, d: transition.flow(x, u, d, dt)
    A, B, _, E = stack(net)
    apply = linear_step(sparse.hstack([A, B, E]), None if net.dt else dt)
    x_op, origin = point[0][: net.n_x], np.concatenate(point)
    return lambda *signals: x_op + apply(np.concatenate(signals) - origin)


def _variation(net: Network, matrices: Matrices, point: Signals) -> Callable[[Signals, int], Array]:
    """What the scheduled matrices add to the next state at step k, beyond the network's own."""
    members: Any = net._subsystems | net._neighbors
    states, inputs = (Signal(kind, members) for kind in "xu")
    steps = max(M.shape[2] for by_pair in matrices.values() for M in by_pair.values())
    found = []
    for key, by_pair in matrices.items():
        for (source, target), M in by_pair.items():
            part = (
                net._subsystems[target] if source == target else net._incoming[target].get(source)
            )
            own = getattr(part, key, None)
            change = M if own is None else M - own[:, :, None]
            i, j = np.nonzero(change.any(axis=2))
            j0 = (
                states.slices[source].start
                if key == "A"
                else states.size + inputs.slices[source].start
            )
            found.append((states.slices[target].start + i, j0 + j, held(change[i, j], steps)))
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    origin, n_x = np.concatenate(point), net.n_x

    def variation(signals: Signals, k: int) -> Array:
        terms = values[:, min(k, steps - 1)] * (np.concatenate(signals) - origin)[columns]
        return np.bincount(rows, terms, n_x).astype(float)

    return variation
