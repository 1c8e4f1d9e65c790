"""The ADMM penalty, from each end's estimate of how its cost curves along a common signal.

ADMM converges fastest where the penalty is near the curvatures at both ends. All quantities here
have the unit cost / signal², so the iteration does not depend on the user's units.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.agents.decomposition import Assignment, Interface
from dmpc.model.network import Network
from dmpc.model.parts import Joint, Penalty, Subsystem

_STAGES = 30  # of the Riccati recursion; an estimate needs no more
_SINGULAR = 1e-9  # added to a unit diagonal, for inputs that cancel each other at no cost
# Curvatures without limits are too low once limits bind, and too high a penalty costs less than
# too low a one.
_COUPLING_FACTOR = 2.0


class _Regulator(NamedTuple):
    """A subsystem's optimal control without limits, read as a Gaussian with density exp(−cost)."""

    cost_to_go: Array
    covariance: Array  # of (x, u)


def curvatures(
    net: Network,
    rows: Iterable[Joint],
    assignment: Assignment,
    steps: int,
    diagonals: Mapping[str, tuple[Array, ...]],
) -> Array:
    """This agent's curvature along each common signal, or 0 where it has no estimate.

    `rows` are the constraints, penalties and meters that touch the agent.
    `diagonals` are each subsystem's present diagonals of Q and R, with prices counted in.
    """
    penalties = [part for part in rows if isinstance(part, Penalty)]
    found = [np.zeros(0)]
    with np.errstate(all="ignore"):
        regulators = {
            name: _regulator(name, net._subsystems[name], *diagonals[name], penalties, steps)
            for name in assignment.subsystems
        }
        for interface in assignment.interfaces:
            if interface.owner == assignment.name:
                found.append(1 / _variance(interface, net, regulators))
            elif interface.source:
                found.append(_along(interface.effect, regulators[interface.target].cost_to_go))
            elif isinstance(part := net._joint[interface.target], Penalty):
                found.append(_along(interface.effect, _dense(part.weight)))
            else:
                found.append(np.zeros(interface.size))
    return np.nan_to_num(np.concatenate(found), posinf=0.0).clip(min=0.0)


def agreed(ours: Array, theirs: Array, limits: Mask, span: Array) -> Array:
    """The penalty, which both ends compute alike.

    It is the geometric mean of the two curvatures. On `limits`, the rows of constraints and meters,
    the host's estimate stands for its prices and adds to the member's.
    """
    mean = _COUPLING_FACTOR * np.sqrt(ours) * np.sqrt(theirs)
    penalty = np.where(limits | (mean == 0), ours + theirs, mean)
    return np.where(penalty > 0, penalty, np.where(span > 0, span, 1.0) ** -2.0)


def _regulator(
    name: str, part: Subsystem, q: Array, r: Array, penalties: list[Penalty], steps: int
) -> _Regulator:
    A, B, C = part.A, part.B, part.output_matrix
    Q, R = _dense(part.state_weight).copy(), _dense(part.input_weight).copy()
    np.fill_diagonal(Q, np.maximum(q, Q.diagonal()) if part.state_weight.ndim > 1 else q)
    np.fill_diagonal(R, np.maximum(r, R.diagonal()) if part.input_weight.ndim > 1 else r)
    if part.Qy is not None:
        Q += C.T @ _dense(part.Qy) @ C
    if part.P is not None:
        Q += _dense(part.P) / steps
    if part.S is not None:
        R += _dense(part.S)
    for penalty in penalties:
        for weight, terms in ((Q, penalty.x), (R, penalty.u)):
            if name in terms:
                weight += terms[name].T @ _dense(penalty.weight) @ terms[name]

    P, stages = Q, min(steps, _STAGES)
    for _ in range(stages):
        inverse = _inverse(R + B.T @ P @ B)
        K = inverse @ B.T @ P @ A
        closed, cost_to_go = A - B @ K, P
        P = Q + K.T @ R @ K + closed.T @ P @ closed
    states = noise = B @ inverse @ B.T
    for _ in range(stages // 2):
        states = closed @ states @ closed.T + noise
    covariance = np.block([[states, -states @ K.T], [-K @ states, K @ states @ K.T + inverse]])
    return _Regulator(cost_to_go, covariance)


def _variance(interface: Interface, net: Network, regulators: Mapping[str, _Regulator]) -> Array:
    variance = np.zeros(interface.size)
    for name in interface.x | interface.u:
        part = net._subsystems[name]
        on_x = interface.x.get(name, np.zeros((interface.size, part.n_x)))
        on_u = interface.u.get(name, np.zeros((interface.size, part.n_u)))
        variance += _along(np.hstack([on_x, on_u]).T, regulators[name].covariance)
    return variance


def _inverse(matrix: Array) -> Array:
    """Of a semidefinite matrix. Entries with a zero diagonal, which cost nothing, are left out."""
    diagonal = matrix.diagonal()
    scale = np.where((diagonal > 0) & np.isfinite(diagonal), diagonal**-0.5, 0.0)
    scaled = np.nan_to_num(scale[:, None] * matrix * scale)
    np.fill_diagonal(scaled, 1 + _SINGULAR)
    return scale[:, None] * np.linalg.inv(scaled) * scale


def _along(directions: Array, matrix: Array) -> Array:
    return np.asarray((directions * (matrix @ directions)).sum(axis=0))


def _dense(weight: Array) -> Array:
    return np.diag(weight) if weight.ndim == 1 else weight
