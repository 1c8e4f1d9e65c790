"""The kinds of plant that a closed loop can run against, behind one interface."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.mirror import Mirror
from dmpc.model import checks
from dmpc.model.matrices import stack
from dmpc.model.network import Network
from dmpc.model.period import period
from dmpc.model.sampling import hold
from dmpc.model.signals import Signal
from dmpc.model.statespace import signal_names

Map = Callable[[Array, Array, Array, float], Any]  # of (x, u, d, t)

_DENSE_PRODUCT = 10_000  # entries up to which a dense product is quicker than a sparse one
_DENSE_HOLD = 300  # states up to which exp(A dt) is formed
_RULE = "a plant function takes (x, u), and may have further parameters named d and t"


class Plant(NamedTuple):
    """The next state and the output. Without `output`, the model's C gives the output."""

    advance: Map
    output: Map | None
    layout: Network  # names the states: the model, unless the plant has another number of them


def make_plant(given: Any, model: Network, link: Link, local: bool, observed: bool) -> Plant:
    """The plant for `simulate`, checked against the controller's model."""
    with link.together():
        given = model if given is None else given
        if isinstance(given, Network):
            net = _checked_network(given, model, local, observed)
        elif hasattr(given, "ninputs"):
            return _system(given, model, observed)
        elif callable(given):
            output = _network(model, model, None).output if observed else None
            return Plant(_function(given), output, model)
        else:
            raise TypeError(
                "plant must be a Network, a python-control system or a function f(x, u), "
                f"got {type(given).__name__}"
            )
    plant = _network(net, model, Mirror(net, link) if local else None)
    own_output = observed or (given is not model and net.n_y == model.n_y)
    return plant if own_output else plant._replace(output=None)


def _checked_network(net: Network, model: Network, local: bool, observed: bool) -> Network:
    """`net`, in the model's order of subsystems if it has the same ones."""
    if net is model:
        return net
    _check_period(net.dt, model.dt)
    _check_sizes(net.n_x, net.n_y, model, observed)
    if net.n_u != model.n_u or net.n_d not in (0, model.n_d):
        raise ValueError(
            f"plant: it has {net.n_u} inputs and {net.n_d} measured disturbances, but the "
            f"controller's model has {model.n_u} and {model.n_d}"
        )
    if net._neighbors and not local:
        raise ValueError("plant: it names neighbours, which needs a controller with local=True")
    if local and not net.dt:
        raise ValueError("plant: one rank's share must be discrete; call plant.sample(dt)")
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
    return net


def _network(net: Network, model: Network, mirror: Mirror | None) -> Plant:
    A, B, C, E = stack(net)
    x_op, u_op, d_op, y_op = (Signal(kind, net._subsystems).operating_point for kind in "xudy")
    advance = _linear(A, B, E, (x_op, u_op, d_op), None if net.dt else model.dt, mirror)
    readout = _quick(C)
    return Plant(
        advance,
        lambda x, u, d, t: y_op + readout @ (x - x_op),
        model if net.n_x == model.n_x else net.copy(),
    )


def _linear(
    A: Any, B: Any, E: Any, point: tuple[Array, ...], hold_for: float | None, mirror: Mirror | None
) -> Map:
    """One step of a linear plant about `point`; a continuous one is held exactly."""
    matrix = sparse.csr_array(sparse.hstack([sparse.csr_array(M) for M in (A, B, E)]))
    apply = _quick(matrix).dot if hold_for is None else _held(matrix, hold_for)
    x_op, n_d = point[0], len(point[2])

    def join(*signals: Array) -> Array:
        return np.concatenate(
            signals if mirror is None else list(map(mirror.extend, "xud", signals))
        )

    origin = join(*point)
    return lambda x, u, d, t: x_op + apply(join(x, u, d[:n_d]) - origin)


def _held(matrix: sparse.csr_array, dt: float) -> Callable[[Array], Array]:
    """(x, v) ↦ x(dt) for x' = matrix · (x, v) with v constant."""
    from scipy.sparse.linalg import expm_multiply

    n_x, width = matrix.shape
    if n_x <= _DENSE_HOLD:
        transition, integral = hold(matrix[:, :n_x].toarray(), dt)
        return np.hstack([transition, integral @ matrix[:, n_x:]]).dot
    square = sparse.csr_array(sparse.vstack([matrix * dt, sparse.csr_array((width - n_x, width))]))
    return lambda joined: expm_multiply(square, joined)[:n_x]


def _quick(matrix: sparse.csr_array) -> Any:
    return matrix.toarray() if math.prod(matrix.shape) <= _DENSE_PRODUCT else matrix


def _system(system: Any, model: Network, observed: bool) -> Plant:
    import control

    if isinstance(system, control.TransferFunction) and observed:
        system = control.ss(system)
    if not isinstance(system, control.NonlinearIOSystem) or not system.nstates:
        raise TypeError(
            f"plant: this {type(system).__name__} has no states to give to the controller; use "
            "control.ss, or control.nlsys with states=..., or give the controller an observer"
        )
    _check_period(system.dt, model.dt)
    _check_sizes(system.nstates, system.noutputs, model, observed)
    n_u, n_d = model.n_u, system.ninputs - model.n_u
    if n_d not in (0, model.n_d):
        raise ValueError(
            f"plant: it must take the model's {n_u} inputs"
            + (f", and may then take its {model.n_d} disturbances" if model.n_d else "")
            + f"; it takes {system.ninputs}"
        )
    _check_order(system, model, observed)
    hold_for = None if system.dt else model.dt
    build = _linear_system if isinstance(system, control.StateSpace) else _nonlinear_system
    advance, output = build(system, model, n_d, hold_for)
    layout = model
    if system.nstates != model.n_x:
        layout = Network(model.dt)
        layout.add("plant", A=np.eye(system.nstates))
    return Plant(advance, output if system.noutputs == model.n_y else None, layout)


def _linear_system(
    system: Any, model: Network, n_d: int, hold_for: float | None
) -> tuple[Map, Map]:
    """A linear system holds about the model's operating point, as `control.linearize` gives it."""
    x_op, u_op, d_op, y_op = (Signal(kind, model._subsystems).operating_point for kind in "xudy")
    x_op = x_op if system.nstates == len(x_op) else np.zeros(system.nstates)
    point = (x_op, u_op, d_op[:n_d])
    A, B, C, D = (checks.finite("plant", key, getattr(system, key)) for key in "ABCD")
    origin, readout = np.concatenate(point), np.hstack([C, D])
    return (
        _linear(A, B[:, : len(u_op)], B[:, len(u_op) :], point, hold_for, None),
        lambda x, u, d, t: y_op + readout @ (np.concatenate([x, u, d[:n_d]]) - origin),
    )


def _nonlinear_system(
    system: Any, model: Network, n_d: int, hold_for: float | None
) -> tuple[Map, Map]:
    from scipy.integrate import solve_ivp

    def advance(x: Array, u: Array, d: Array, t: float) -> Any:
        applied = np.concatenate([u, d[:n_d]])
        if hold_for is None:
            return system.dynamics(t, x.copy(), applied)
        # With its own choice of the first step, the integrator never returns from a NaN.
        span = (t, t + hold_for)
        solution = solve_ivp(
            lambda now, state: system.dynamics(now, state.copy(), applied.copy()),
            span,
            x,
            first_step=span[1] - t,
            rtol=1e-8,
            atol=1e-10 * (np.abs(x).max() or 1.0),
        )
        if not solution.success:
            raise ValueError(
                f"plant: its equations give NaN or grow without bound at t = {solution.t[-1]:g}"
            )
        return solution.y[:, -1]

    return advance, lambda x, u, d, t: system.output(t, x.copy(), np.concatenate([u, d[:n_d]]))


def _function(function: Callable[..., Any]) -> Map:
    try:
        signature = inspect.signature(function)
    except ValueError:  # some compiled functions show none
        return lambda x, u, d, t: function(x.copy(), u.copy())
    parameters = signature.parameters
    extra = [name for name in "dt" if name in parameters]
    others = [name for name in parameters if name not in extra]
    roles = iter("ux" if others[:2] == ["u", "x"] else "xu")
    order = [
        name if name in extra else next(roles, "")
        for name, parameter in parameters.items()
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ] + list(roles)
    order = order[: max(order.index("x"), order.index("u")) + 1]
    keywords = [name for name in extra if name not in order]
    try:
        signature.bind(*order, **dict.fromkeys(keywords))
    except TypeError:
        raise TypeError(
            f"plant: {_RULE}; this one takes {signature}. Wrap a python-control update function "
            "in control.nlsys"
        ) from None

    def advance(x: Array, u: Array, d: Array, t: float) -> Any:
        values = {"x": x.copy(), "u": u.copy(), "d": d.copy(), "t": t}
        return function(*map(values.get, order), **{name: values[name] for name in keywords})

    return advance


def _check_period(plant: Any, model: float) -> None:
    if plant is None:
        raise ValueError(
            f"plant: its dt=None is ambiguous; build it with dt={model}, or dt=0 if continuous"
        )
    plant = period(plant)
    if not plant and model is True:
        raise ValueError(
            "plant: it is continuous, but the controller's model has dt=True; give it a period"
        )
    stated = plant and plant is not True and model is not True
    if stated and not math.isclose(plant, model, rel_tol=1e-7):
        raise ValueError(
            f"plant: its period is dt={plant}, but the controller's model has dt={model}; "
            "sample both with one period"
        )


def _check_order(system: Any, model: Network, observed: bool) -> None:
    """Signals are joined by position, which is wrong if their names show another order."""
    for what, kinds in (("input", "ud"), ("output", "y") if observed else ("state", "x")):
        labels = getattr(system, f"{what}_labels")
        wanted = [name for kind in kinds for name in signal_names(model, kind)][: len(labels)]
        if labels != wanted and set(labels) == set(wanted):
            raise ValueError(
                f"plant: its {what}s are {labels!r:.80}, but the controller's model has them in "
                f"the order {wanted!r:.80}"
            )


def _check_sizes(n_x: int, n_y: int, model: Network, observed: bool) -> None:
    if observed and n_y != model.n_y:
        raise ValueError(f"plant: it has {n_y} outputs, but the observer measures {model.n_y}")
    if not observed and n_x != model.n_x:
        raise ValueError(
            f"plant: it has {n_x} states, but the controller's model has {model.n_x}; "
            "only a controller with an observer can run a plant of another size"
        )
