"""The ADMM penalty, from each end's estimate of how its cost curves along a common signal.

ADMM converges fastest where the penalty is near the curvatures at both ends. All quantities here
have the unit cost / signal², so the iteration does not depend on the user's units.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.agents.decomposition import Assignment
from dmpc.model.network import Network
from dmpc.model.parts import Joint, Penalty, Subsystem

_FREQUENCIES = 8  # spaced by equal factors, from a quarter wave a horizon to the fastest
_NO_RANGE = 1e-50
_SINGULAR = 1e-9  # added to a unit diagonal, for inputs that cancel each other at no cost


class _Response(NamedTuple):
    """A subsystem without limits, in the steady state at each frequency (the first axis)."""

    to_inputs: Array  # x = to_inputs · u
    flexibility: Array  # the inverse of the cost's curvature in u
    resistance: Array  # the curvature of the least cost in what is added to x(t+1)
    state_weight: Array  # the diagonal


def curvatures(
    net: Network,
    rows: Iterable[Joint],
    assignment: Assignment,
    steps: int,
    diagonals: Mapping[str, tuple[Array, Array]],
) -> Array:
    """This agent's curvature along each common signal, or 0 where it has no estimate.

    `rows` are the constraints, penalties and meters that touch the agent.
    `diagonals` are each subsystem's present diagonals of Q and R, with prices counted in.
    """
    penalties = [part for part in rows if isinstance(part, Penalty)]
    found = [np.zeros(0)]
    with np.errstate(all="ignore"):
        responses = {
            name: _response(name, net._subsystems[name], *diagonals[name], penalties, steps)
            for name in assignment.subsystems
        }
        for interface in assignment.interfaces:
            if interface.owner == assignment.name:
                found.append(1 / _flexibility(interface.x, interface.u, interface.size, responses))
            elif interface.source:
                found.append(
                    _along(interface.effect, responses[interface.target].resistance).max(axis=0)
                )
            elif isinstance(part := net._joint[interface.target], Penalty):
                found.append(_along(interface.effect, _dense(part.weight)))
            else:
                x, u = (
                    {name: interface.effect.T @ terms[name] for name in responses if name in terms}
                    for terms in (part.x, part.u)
                )
                found.append(1 / _flexibility(x, u, interface.size, responses))
    return np.nan_to_num(np.concatenate(found), posinf=0.0).clip(min=0.0)


def agreed(ours: Array, theirs: Array, limits: Mask, span: Array) -> Array:
    """The penalty, which both ends compute alike.

    It is the geometric mean of the two curvatures. On `limits`, the rows of constraints and meters,
    the host's estimate stands for its prices and adds to the member's.
    """
    mean = np.sqrt(ours) * np.sqrt(theirs)
    penalty = np.where(limits | (mean == 0), ours + theirs, mean)
    return np.where(penalty > 0, penalty, np.where(span > _NO_RANGE, span, 1.0) ** -2.0)


def _response(
    name: str, part: Subsystem, q: Array, r: Array, penalties: list[Penalty], steps: int
) -> _Response:
    Q, R = _dense(part.state_weight).copy(), _dense(part.input_weight).copy()
    np.fill_diagonal(Q, np.maximum(q, Q.diagonal()) if part.state_weight.ndim > 1 else q)
    np.fill_diagonal(R, np.maximum(r, R.diagonal()) if part.input_weight.ndim > 1 else r)
    if part.Qy is not None:
        Q += part.output_matrix.T @ _dense(part.Qy) @ part.output_matrix
    if part.P is not None:
        Q += _dense(part.P) / steps
    for penalty in penalties:
        for weight, terms in ((Q, penalty.x), (R, penalty.u)):
            if name in terms:
                weight += terms[name].T @ _dense(penalty.weight) @ terms[name]

    # Waves that grow by e over the horizon stand for its finite length, and miss integrators.
    z = np.exp(1 / steps + 1j * np.geomspace(np.pi / (2 * steps), np.pi, _FREQUENCIES))[
        :, None, None
    ]
    resolvent = np.linalg.inv(z * np.eye(part.n_x) - part.A)
    to_inputs = resolvent @ part.B
    moves = 0.0 if part.S is None else np.abs(1 - 1 / z) ** 2 * _dense(part.S)
    flexibility = _inverse(R + moves + _adjoint(to_inputs) @ Q @ to_inputs)
    left = resolvent - to_inputs @ flexibility @ _adjoint(to_inputs) @ Q @ resolvent
    return _Response(to_inputs, flexibility, _adjoint(resolvent) @ Q @ left, Q.diagonal())


def _flexibility(
    x: Mapping[str, Array], u: Mapping[str, Array], size: int, responses: Mapping[str, _Response]
) -> Array:
    """The inverse curvature along Σ x[j] x_j + u[j] u_j, at the frequency where it is cheapest."""
    total, direct = np.zeros((_FREQUENCIES, size)), np.zeros(size)
    for name in {**x, **u}:
        response = responses[name]
        gain = x[name] @ response.to_inputs if name in x else 0.0
        total += _along(_adjoint(gain + u.get(name, 0.0)), response.flexibility)
        if name in x:  # for a signal that no input moves
            weighted = response.state_weight > 0
            direct += x[name][:, weighted] ** 2 @ (1 / response.state_weight[weighted])
    return np.where(total.any(axis=0), total.max(axis=0), direct)


def _inverse(matrices: Array) -> Array:
    """Of semidefinite matrices. Entries with a zero diagonal, which cost nothing, are left out."""
    diagonal, identity = np.einsum("kii->ki", matrices).real, np.eye(matrices.shape[1])
    scale = np.where((diagonal > 0) & np.isfinite(diagonal), diagonal**-0.5, 0.0)
    outer = scale[:, :, None] * scale[:, None, :]
    scaled = np.where(identity, 1 + _SINGULAR, np.nan_to_num(outer * matrices))
    return np.asarray(outer * np.linalg.inv(scaled))


def _along(directions: Array, matrix: Array) -> Array:
    return np.asarray((directions.conj() * (matrix @ directions)).real.sum(axis=-2))


def _adjoint(matrices: Any) -> Array:
    return np.conj(matrices).swapaxes(-1, -2)


def _dense(weight: Array) -> Array:
    return np.diag(weight) if weight.ndim == 1 else weight
