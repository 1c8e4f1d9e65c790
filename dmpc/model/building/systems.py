"""What a python-control or scipy.signal system, or a function `f`, brings to `Network.add`."""

import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.dynamics.term import Term, declared, make_term
from dmpc.model import checks, naming
from dmpc.model.building.realisation import realise
from dmpc.model.period import common_period


class System(NamedTuple):
    """A linear system, whoever made it. Names are None where it only numbers its signals."""

    A: Any
    B: Any
    C: Any
    D: Any
    dt: Any
    states: naming.Names | None = None
    inputs: naming.Names | None = None
    outputs: naming.Names | None = None
    measurable: bool = True


def is_system(value: object) -> bool:
    """Whoever has made a scipy.signal system has imported that module."""
    if type(value) in naming.PLAIN:
        return False
    signal = sys.modules.get("scipy.signal")
    return hasattr(value, "ninputs") or (
        signal is not None and isinstance(value, signal.lti | signal.dlti)
    )


def read_system(where: str, system: Any) -> System:
    """The matrices, period and names. A transfer function gets a minimal realisation."""
    names: dict[str, Any]
    if hasattr(system, "ninputs"):
        dt, names = system.dt, {kind: own_names(system, kind) for kind in ("inputs", "outputs")}
    else:
        dt, names = 0 if system.dt is None else system.dt, {}
        if hasattr(system, "to_tf") and not hasattr(system, "A"):
            system = system.to_tf()
    if hasattr(system, "A"):
        A, B, C, D = (checks.finite(where, key, getattr(system, key)) for key in "ABCD")
        return System(A, B, C, D, dt, own_names(system, "states"), **names)
    if not hasattr(system, "den"):
        raise TypeError(
            f"{where}: expected a StateSpace or TransferFunction, got {type(system).__name__}; "
            "give a nonlinear system to add as f=, or use control.linearize"
        )
    if names:
        pairs = zip(system.num, system.den, strict=True)
        entries = [list(zip(*pair, strict=True)) for pair in pairs]
    else:
        entries = [[(row, system.den)] for row in np.atleast_2d(system.num)]
    return System(*realise(where, entries, bool(dt)), dt, measurable=False, **names)


def own_names(system: Any, signals: str) -> naming.Names | None:
    """The labels of a system's "states", "inputs" or "outputs", unless they only number them.

    Labels that stand twice are no names either: python-control then lists too few.
    """
    labels = tuple(getattr(system, f"{signals[:-1]}_labels", ()))
    letter = {"states": "x", "inputs": "u", "outputs": "y"}[signals]
    numbered = all(re.fullmatch(rf"{letter}\[\d+\]", label) for label in labels)
    return None if numbered or len(labels) != getattr(system, f"n{signals}") else labels


def system_fields(
    where: str, fields: Mapping[str, Any], given: Mapping[str, Any], dt: float
) -> tuple[dict[str, Any], float]:
    """The fields with those of the system in `A`, and the network's period from now on.

    `given` are the fields of this very call; the others are from before an update.
    """
    for key in "BCD":
        if given.get(key) is not None:
            raise ValueError(
                f"{where}: A is a system that brings its own {key}, so leave {key} out"
            )
    system = read_system(where, fields["A"])
    dt = common_period(where, dt, system.dt)
    A, B, C, D = system[:4]
    if not len(A):
        raise ValueError(f"{where}: the system is a static gain, but a subsystem needs a state")
    own: dict[str, Any] = {"A": A, "C": None if np.array_equal(C, np.eye(len(A))) else C}
    inputs, loads = system.inputs, fields["disturbances"]
    loads = () if loads is None else naming.count_and_names(where, "disturbances", loads)[1] or ()
    if inputs and given.get("E") is None and loads and set(loads) <= set(inputs):
        columns = [inputs.index(name) for name in loads]
        own["E"] = disturbance_columns(where, B, D, columns)
        B, D = np.delete(B, columns, axis=1), np.delete(D, columns, axis=1)
        inputs = tuple(name for name in inputs if name not in loads)
    own |= {"B": B, "D": D}
    for key, names in (("states", system.states), ("inputs", inputs), ("outputs", system.outputs)):
        own[key] = _either(where, key, given.get(key), names) or fields[key]
    if given.get("measurable") is None:
        own["measurable"] = system.measurable
    return {**fields, **own}, dt


def disturbance_columns(where: str, B: Any, D: Any, columns: list[int]) -> Array:
    """E, for the inputs of a system that are measured disturbances."""
    if abs(D[:, columns]).sum():
        raise ValueError(f"{where}: D must be zero for disturbances, which act on the state alone")
    return B[:, columns]


def function_fields(
    where: str, fields: Mapping[str, Any], given: Mapping[str, Any], dt: float
) -> tuple[dict[str, Any], float]:
    """As `system_fields`, for a subsystem with `f`. Its A, B and E are zero."""
    f = fields["f"]
    for key in ("A", "B", "E", "D", "delay"):
        if fields[key] is not None:
            reason = (
                "f is the whole right side" if key in "ABE" else "that needs a linear subsystem"
            )
            raise ValueError(f"{where}: {key} does not work together with f: {reason}")
    if isinstance(f, Term) and f.period and f.period != dt:
        raise ValueError(f"{where}: f was sampled at {f.period}, but the network has dt={dt}")
    brought, own = declared(where, f), dict(fields)
    if brought.get("dt") is not None:
        dt = common_period(where, dt, brought["dt"])
    if "C" in brought and given.get("C") is None:
        own["C"] = brought["C"]
    signals = {
        key: naming.count_and_names(where, key, value)
        for key in ("states", "inputs", "outputs", "disturbances")
        if (value := brought.get(key)) is not None
    }
    if "dt" in brought and "inputs" in signals:
        signals["inputs"], signals["disturbances"] = _split_inputs(where, signals["inputs"], fields)
    for key, (count, names) in signals.items():
        mine = fields[key]
        mine = None if mine is None else naming.count_and_names(where, key, mine)
        if mine is None or (mine[0] == count and (mine[1] is None or key not in given)):
            own[key] = names or (mine and mine[1]) or count
        else:
            _either(where, key, mine[1], names)
    if own["states"] is None:
        raise TypeError(f"{where}: with f, give states, inputs and disturbances as counts or names")
    n_x, n_u, n_d = (
        0 if own[key] is None else naming.count_and_names(where, key, own[key])[0]
        for key in ("states", "inputs", "disturbances")
    )
    if not 0 < n_x <= checks.MAX_DENSE_STATES or max(n_u, n_d) > checks.MAX_DENSE_STATES:
        raise ValueError(
            f"{where}: it must have a state, and at most {checks.MAX_DENSE_STATES:,} signals of "
            f"a kind, got {n_x} states, {n_u} inputs and {n_d} disturbances"
        )
    own["A"], own["B"] = checks.zeros(n_x, n_x), checks.zeros(n_x, n_u)
    own["E"] = checks.zeros(n_x, n_d) if n_d else None
    own["f"] = make_term(where, f, fields["params"], (n_x, n_u, n_d))
    return own, dt


_Signals = tuple[int, naming.Names | None]


def _split_inputs(
    where: str, inputs: _Signals, fields: Mapping[str, Any]
) -> tuple[_Signals, _Signals]:
    """A nonlinear system's inputs, as u followed by d."""
    (total, names), loads = inputs, fields["disturbances"]
    n_d, wanted = (
        (0, None) if loads is None else naming.count_and_names(where, "disturbances", loads)
    )
    n_u = max(total - n_d, 0)
    if names is None:
        return (n_u, None), (n_d, None)
    if wanted and not set(wanted).isdisjoint(names) and wanted != names[n_u:]:
        raise ValueError(
            f"{where}: the disturbances {list(wanted)} must be the system's last inputs, in that "
            f"order, but its inputs are {list(names)}"
        )
    return (n_u, names[:n_u] or None), (n_d, names[n_u:] or None)


def _either(where: str, key: str, given: Any, own: naming.Names | None) -> Any:
    """The user's names for a system's signals, or else its own. Renaming never reorders."""
    if given is None:
        return own
    count, names = naming.count_and_names(where, key, given)
    if own and names and naming.reordered(own, names):
        raise ValueError(
            f"{where}: {key} is {list(names)}, but the system has them in the order {list(own)}"
        )
    return names or (own if own and len(own) == count else given)
