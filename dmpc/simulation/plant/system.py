"""A python-control or scipy.signal system as the plant."""

from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.model import checks
from dmpc.model.building.systems import read_system
from dmpc.model.network import Network
from dmpc.model.signals import Signal
from dmpc.model.statespace import wiring
from dmpc.simulation.plant.base import Map, Plant, check_period, check_sizes, linear_step

# The integrator's errors: far below a controller's `tol`, and relative to the largest state.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-8, 1e-10


def system_plant(system: Any, model: Network, observed: bool) -> Plant:
    """Signals that the model names are joined by name, and others by position."""
    import control

    if isinstance(system, control.TransferFunction) or not hasattr(system, "ninputs"):
        read = read_system("plant", system)  # realised as `Network.add` does it
        if observed or read.measurable:
            names = {"inputs": read.inputs, "outputs": read.outputs}
            system = control.ss(*read[:5], **{key: list(n) for key, n in names.items() if n})
    if not isinstance(system, control.NonlinearIOSystem) or not system.nstates:
        raise TypeError(
            f"plant: this {type(system).__name__} has no states to give to the controller; use "
            "control.ss, or control.nlsys with states=..., or give the controller an observer"
        )
    check_period(system.dt, model.dt)
    n_u, n_d = model.n_u, system.ninputs - model.n_u
    if n_d not in (0, model.n_d):
        raise ValueError(
            f"plant: it must take the model's {n_u} inputs"
            + (f", and may then take its {model.n_d} disturbances" if model.n_d else "")
            + f"; it takes {system.ninputs}"
        )
    places = _places(system, model, observed)
    check_sizes(system.nstates, len(places["y"]), model, observed)
    hold_for = None if system.dt else model.dt
    if isinstance(system, control.StateSpace):
        advance, output = _linear(system, places, model, hold_for)
    else:
        advance, output = _nonlinear(system, places, n_d, hold_for)
    layout = model
    if system.nstates != model.n_x:
        layout = Network(model.dt)
        named = system.state_labels != [f"x[{k}]" for k in range(system.nstates)]
        layout.add("plant", np.eye(system.nstates), states=system.state_labels if named else None)
    return Plant(advance, output if len(places["y"]) == model.n_y else None, layout)


def _places(system: Any, model: Network, observed: bool) -> dict[str, Index]:
    """For each of the model's entries, its place in the system, which may have more outputs."""
    kinds = "u" + "x" * (system.nstates == model.n_x)
    kinds += "y" * (observed or system.noutputs == model.n_y)
    named = {kind: at for kind, at in wiring(model, system, kinds).items() if at is not None}
    sizes = {"x": system.nstates, "u": system.ninputs, "y": system.noutputs}
    return {kind: named.get(kind, np.arange(size)) for kind, size in sizes.items()}


def _linear(
    system: Any, places: dict[str, Index], model: Network, hold_for: float | None
) -> tuple[Map, Map]:
    """A linear system holds about the model's operating point, as `control.linearize` gives it."""
    x_op, u_op, d_op, y_op = (Signal(kind, model._subsystems).operating_point for kind in "xudy")
    x_op = x_op if system.nstates == len(x_op) else np.zeros(system.nstates)
    n_d = system.ninputs - len(u_op)
    origin = np.concatenate([x_op, u_op, d_op[:n_d]])
    A, B, C, D = (checks.finite("plant", key, getattr(system, key)) for key in "ABCD")
    columns = np.r_[places["x"], len(A) + places["u"]]
    step = linear_step(np.hstack([A, B])[np.ix_(places["x"], columns)], hold_for)
    readout = np.hstack([C, D])[np.ix_(places["y"], columns)]
    return (
        lambda x, u, d, t: x_op + step(np.concatenate([x, u, d[:n_d]]) - origin),
        lambda x, u, d, t: y_op + readout @ (np.concatenate([x, u, d[:n_d]]) - origin),
    )


def _nonlinear(
    system: Any, places: dict[str, Index], n_d: int, hold_for: float | None
) -> tuple[Map, Map]:
    states, inputs = np.argsort(places["x"]), np.argsort(places["u"])

    def advance(x: Array, u: Array, d: Array, t: float) -> Any:
        x, applied = x[states], np.concatenate([u, d[:n_d]])[inputs]
        if hold_for is None:
            return _picked(system.dynamics(t, x, applied), system.nstates, places["x"])
        return _integrate(system, x, applied, t, t + hold_for)[places["x"]]

    def output(x: Array, u: Array, d: Array, t: float) -> Any:
        y = system.output(t, x[states], np.concatenate([u, d[:n_d]])[inputs])
        return _picked(y, system.noutputs, places["y"])

    return advance, output


def _picked(values: Array, size: int, places: Index) -> Array:
    """The loop refuses a result of the wrong length, so that one is passed on."""
    return values[places] if len(values) == size else values


def _integrate(system: Any, x: Array, applied: Array, start: float, end: float) -> Array:
    from scipy.integrate import solve_ivp

    solution = solve_ivp(
        lambda now, state: system.dynamics(now, state.copy(), applied.copy()),
        (start, end),
        x,
        first_step=end - start,  # with its own choice, the integrator never returns from a NaN
        rtol=_RELATIVE_ERROR,
        atol=_ABSOLUTE_ERROR * (np.abs(x).max() or 1.0),
    )
    if not solution.success:
        raise ValueError(
            f"plant: its equations give NaN or grow without bound at t = {solution.t[-1]:g}"
        )
    return solution.y[:, -1]
