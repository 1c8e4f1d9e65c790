"""python-control systems, into a network and out of it."""

import re
import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.model import checks
from dmpc.model.matrices import stack
from dmpc.model.network import Network
from dmpc.model.parts import Subsystem

MAX_DENSE_STATES = 5_000


def signal_names(net: Network, kind: str, suffix: str = "") -> list[str]:
    """A label for each entry of "x", "u", "y" or "d", such as `tank1_u[0]` or `tank1_x_ref[0]`.

    python-control refuses dots, misreads other punctuation and sums signals of equal name, so
    such characters become underscores and names that then collide get a number.
    """
    taken = set(net._subsystems)
    labels = []
    for name, part in net._subsystems.items():
        stem = base = re.sub(r"\W", "_", name)
        count = 1
        while stem != name and stem in taken:
            count += 1
            stem = f"{base}_{count}"
        taken.add(stem)
        labels += [f"{stem}_{kind}{suffix}[{k}]" for k in range(getattr(part, f"n_{kind}"))]
    return labels


def own_matrices(name: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """A, B and C of the system given as `fields["A"]`."""
    where = f"subsystem {name!r}"
    for key in "BC":
        if fields.get(key) is not None:
            raise ValueError(
                f"{where}: A is a system that brings its own {key}, so leave {key} out"
            )
    A, B, C = _realize(where, fields["A"])
    return {"A": A, "B": B, "C": None if np.array_equal(C, np.eye(len(A))) else C}


def _realize(where: str, system: Any) -> tuple[Array, Array, Array]:
    """A, B and C of a linear system. Each entry of a transfer matrix gets states of its own."""
    import control

    if isinstance(system, control.TransferFunction):
        outputs, inputs = np.eye(system.noutputs), np.eye(system.ninputs)
        pairs = np.array(list(np.ndindex(system.noutputs, system.ninputs)))
        try:
            entries = control.append(*(control.ss(system[i, j]) for i, j in pairs.tolist()))
        except ValueError as error:
            raise ValueError(f"{where}: the system has no state-space form: {error}") from None
        gather, spread = outputs[:, pairs[:, 0]], inputs[pairs[:, 1]]
        A, B, C, D = entries.A, entries.B @ spread, gather @ entries.C, entries.D
    elif isinstance(system, control.StateSpace):
        A, B, C, D = system.A, system.B, system.C, system.D
    else:
        raise TypeError(
            f"{where}: expected a python-control StateSpace or TransferFunction, got "
            f"{type(system).__name__}; control.linearize turns a nonlinear system into one"
        )
    if np.any(D):
        raise ValueError(
            f"{where}: the system's D must be zero, because outputs are y = C x; "
            "add a state that delays the input, or drop those outputs"
        )
    return checks.finite(where, "A", A), checks.finite(where, "B", B), checks.finite(where, "C", C)


def split(
    system: Any, states: Mapping[str, Any], inputs: Mapping[str, Any], fields: Mapping[str, Any]
) -> Network:
    """The network whose subsystems hold the given states and inputs of `system`."""
    A, B, C = _realize("from_statespace", system)
    net = Network(system.dt)
    x = _partition("states", states, len(A), getattr(system, "state_index", {}))
    u = _partition("inputs", inputs, B.shape[1], system.input_index)
    _check_names("inputs", u, x)
    known = [key for key in Subsystem._fields if key not in ("A", "B")]
    for key, value in fields.items():
        if key not in known:
            raise TypeError(f"from_statespace: {checks.unknown('field', key, known)}")
        if isinstance(value, Mapping):
            _check_names(key, value, x)
    u = {name: u.get(name, []) for name in x}
    outputs = {} if "C" in fields else _own_outputs(C, x, fields)
    for name, rows in x.items():
        own = {key: v.get(name) if isinstance(v, Mapping) else v for key, v in fields.items()}
        own.setdefault("C", outputs.get(name))
        net.add(name, A[np.ix_(rows, rows)], B[np.ix_(rows, u[name])], **own)
    for target, rows in x.items():
        on_state, on_input = A[rows], B[rows]
        by_state, by_input = (set(np.nonzero(on)[1].tolist()) for on in (on_state, on_input))
        for source in x:
            acts = [by_state.intersection(x[source]), by_input.intersection(u[source])]
            if source != target and any(acts):
                net.couple(
                    source=source,
                    target=target,
                    A=on_state[:, x[source]] if acts[0] else None,
                    B=on_input[:, u[source]] if acts[1] else None,
                )
    return net


def _check_names(argument: str, given: Iterable[str], known: Mapping[str, Any]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(f"{argument}: {checks.unknown('subsystem', name, known)}")


def _partition(
    argument: str, given: Any, size: int, labels: Mapping[str, int]
) -> dict[str, list[int]]:
    """Indices by subsystem, each of 0 … size−1 exactly once. Labels and slices serve too."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must be a dict from subsystem name to indices, got {type(given).__name__}"
        )
    parts: dict[str, list[int]] = {name: [] for name in given}
    owner: dict[int, str] = {}
    for name, entries in given.items():
        where = f"subsystem {name!r}: {argument}"
        if isinstance(entries, slice):
            entries = range(size)[entries]
        elif isinstance(entries, str) or not isinstance(entries, Iterable):
            entries = [] if entries is None else [entries]
        for entry in entries:
            if isinstance(entry, str):
                if entry not in labels:
                    raise ValueError(f"{where}: {checks.unknown('signal', entry, labels)}")
                entry = labels[entry]
            if isinstance(entry, bool) or not isinstance(entry, Integral):
                raise TypeError(f"{where} must hold indices or signal names, got {entry!r}")
            index = int(entry)
            if not 0 <= index < size:
                raise ValueError(
                    f"{where}: index {index} is outside the system's {size} {argument}"
                )
            if index in owner:
                raise ValueError(f"{where}: index {index} already belongs to {owner[index]!r}")
            owner[index] = name
            parts[name].append(index)
    if missing := [index for index in range(size) if index not in owner]:
        raise ValueError(f"{argument}: no subsystem has the indices {missing!r:.80}")
    return parts


def _own_outputs(
    C: Array, states: Mapping[str, list[int]], fields: Mapping[str, Any]
) -> dict[str, Array]:
    """Each subsystem's rows of C, or nothing where the outputs are the states."""
    if np.array_equal(C, np.eye(C.shape[1])) or not C.any():
        return {}
    reads = {name: np.count_nonzero(C[:, columns], axis=1) > 0 for name, columns in states.items()}
    shared = np.flatnonzero(np.sum(list(reads.values()), axis=0) > 1)
    if not len(shared):
        return {name: C[reads[name]][:, columns] for name, columns in states.items()}
    first, second, *_ = (name for name, rows in reads.items() if rows[shared[0]])
    problem = f"output {shared[0]} reads states of both {first!r} and {second!r}"
    advice = "give each subsystem's own C, or C=None for its state"
    if any(fields.get(key) is not None for key in ("Qy", "y_min", "y_max", "y_op")):
        raise ValueError(f"from_statespace: {problem}; {advice}")
    warnings.warn(f"{problem}, so the network puts out its states instead; {advice}", stacklevel=4)
    return {}


def join(net: Network) -> Any:
    """The network as one system, in deviations. Its inputs are u, followed by d."""
    import control

    if net._neighbors or not len(net):
        raise ValueError("to_statespace needs a whole network: not empty, and not one rank's part")
    if net.n_x > MAX_DENSE_STATES:
        raise ValueError(
            f"to_statespace builds dense matrices, so it takes at most {MAX_DENSE_STATES} states, "
            f"got {net.n_x}"
        )
    A, B, C, E = (matrix.toarray() for matrix in stack(net))
    B = np.hstack([B, E])
    if not B.size and 1 in C.shape:
        raise ValueError(
            "python-control cannot hold a system with no input and one state or output"
        )
    return control.ss(
        A,
        B,
        C,
        np.zeros((len(C), B.shape[1])),
        net.dt,
        states=signal_names(net, "x"),
        inputs=signal_names(net, "u") + signal_names(net, "d"),
        outputs=signal_names(net, "y"),
        remove_useless_states=False,
    )
