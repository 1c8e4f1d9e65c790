"""A network as a python-control system, and such a system as a network's plant."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.model.building.systems import own_names
from dmpc.model.checks import MAX_DENSE_STATES
from dmpc.model.delays import expand
from dmpc.model.labels import add_aliases, port_names, signal_names
from dmpc.model.matrices import stack, stack_feedthrough
from dmpc.model.structure import Structure

_SIGNALS = {"x": "states", "u": "inputs", "y": "outputs"}
_KINDS = {"x": "x", "u": "ud", "y": "y"}  # a system's inputs are u followed by d
_DECISIVE = 0.5  # an order is taken if the matrices are this much nearer in it than in the other


def join(net: Structure, full_state: bool) -> Any:
    """The network as one system, in deviations. Its inputs are u, followed by d."""
    import control

    if net._neighbors or not len(net):
        raise ValueError("to_statespace needs a whole network: not empty, and not one rank's part")
    if net._nonlinear:
        raise ValueError("to_statespace does not work together with nonlinear parts f")
    if not net.dt and any(part.delay is not None for part in net._dynamics()):
        raise ValueError("to_statespace does not work together with delay until net.sample(dt)")
    expansion = expand(net) if net.dt else None
    whole = net if expansion is None else expansion.network
    if whole.n_x > MAX_DENSE_STATES:
        raise ValueError(
            f"to_statespace builds dense matrices, so it takes at most {MAX_DENSE_STATES} states, "
            f"got {whole.n_x}"
        )
    A, B, C, E = (matrix.toarray() for matrix in stack(whole))
    B, D = np.hstack([B, E]), np.pad(stack_feedthrough(whole).toarray(), ((0, 0), (0, net.n_d)))
    ports, numbered = (
        {_SIGNALS[key]: [n for kind in _KINDS[key] for n in label(net, kind)] for key in _KINDS}
        for label in (port_names, signal_names)
    )
    if expansion is not None:
        order = np.concatenate([expansion.states, expansion.hidden])
        A, B, C = A[np.ix_(order, order)], B[order], C[:, order]
    if full_state:
        with_c = [part.C is not None for part in net._subsystems.values() for _ in part.A]
        listed = set(ports["outputs"])
        rows = [k for k, name in enumerate(ports["states"]) if with_c[k] and name not in listed]
        C, D = np.vstack([C, np.eye(len(A))[rows]]), np.pad(D, ((0, len(rows)), (0, 0)))
        for labels in (ports, numbered):
            labels["outputs"] += [labels["states"][k] for k in rows]
    if not B.size and 1 in C.shape:
        raise ValueError(
            "python-control cannot hold a system with no input and one state or output"
        )
    ports["states"] += [f"_in_transit[{k}]" for k in range(len(A) - net.n_x)]
    system = control.ss(A, B, C, D, net.dt, remove_useless_states=False, **ports)
    add_aliases(system, **numbered)
    return system


def wiring(net: Structure, system: Any, kinds: str = "xuy") -> dict[str, Index | None]:
    """For "x", "u" (followed by d) and "y": the system's index of each of the network's entries.

    None means by position. Signals are matched by name; those of a system that only numbers them
    by what `from_statespace` remembers.
    """
    found = {kind: _by_name(net, system, kind) for kind in kinds}
    origin = net._origin
    if origin is None or origin.names != net.names:
        return found
    moved = {
        kind: order
        for kind, order in origin.order.items()
        if own_names(system, _SIGNALS[kind]) is None
        and len(order) <= (size := getattr(system, f"n{_SIGNALS[kind]}") or 0)
        and size == _size(origin.system, kind)
        and not np.array_equal(order, np.arange(size))
    }
    if not moved.keys().isdisjoint(kinds) and _in_original_order(system, origin, moved, found):
        found |= {kind: order for kind, order in moved.items() if kind in kinds}
    return found


def _size(system: Any, kind: str) -> int:
    return int({"x": system.A.shape[0], "u": system.B.shape[1], "y": system.C.shape[0]}[kind])


def _by_name(net: Structure, system: Any, key: str) -> Index | None:
    labels = own_names(system, _SIGNALS[key])
    if labels is None:
        return None
    parts, index = net._subsystems.values(), {label: k for k, label in enumerate(labels)}
    kinds = "u" if key == "u" and len(labels) == net.n_u else _KINDS[key]
    bare = [
        name
        for kind in kinds
        for part in parts
        for name in part.names(kind) or [None] * getattr(part, f"n_{kind}")
    ]
    uses = Counter(bare)
    ports, numbered = (
        [name for kind in kinds for name in label(net, kind)]
        for label in (port_names, signal_names)
    )
    found = [
        index.get(port, index.get(label, index.get(name, -1) if name and uses[name] == 1 else -1))
        for port, label, name in zip(ports, numbered, bare, strict=True)
    ]
    if -1 not in found and len(set(found)) == len(found):
        return None if found == list(range(len(labels))) else np.array(found, np.int64)
    if any(position not in (-1, k) for k, position in enumerate(found)):
        raise ValueError(
            f"plant: its {_SIGNALS[key]} are {list(labels)!r:.80}, of which only some are the "
            f"model's {ports!r:.80}, and those in another order; give all of them the same names"
        )
    return None


def _in_original_order(
    system: Any, origin: Any, moved: dict[str, Index], named: dict[str, Index | None]
) -> bool:
    """Whether a system without names is ordered as the one that was split, or as the network."""
    first = origin.system
    if (
        hasattr(system, "A")
        and bool(system.dt) == bool(first.dt)
        and not any(
            order is not None and not np.array_equal(order, origin.order.get(kind))
            for kind, order in named.items()
        )
    ):
        errors = [0.0, 0.0]
        for key, axes in (("A", "xx"), ("B", "xu"), ("C", "yx")):
            original: Array = getattr(first, key).toarray()
            pairs = zip(axes, original.shape, strict=True)
            split = original[np.ix_(*(moved.get(kind, np.arange(n)) for kind, n in pairs))]
            given = getattr(system, key)
            if given.shape == original.shape and original.any():
                for k, M in enumerate((original, split)):
                    gap = abs(given - M).sum() if M.shape == given.shape else np.inf
                    errors[k] += gap / abs(original).sum()
        if errors[0] <= _DECISIVE * errors[1] or errors[1] <= _DECISIVE * errors[0]:
            return errors[0] <= errors[1]
    warnings.warn(
        f"plant: from_statespace has reordered the {' and '.join(map(_SIGNALS.__getitem__, moved))}"
        ", and the plant's have no names, so they are taken in the network's order; name the "
        "signals of both systems to join them by name",
        stacklevel=2,
    )
    return False
