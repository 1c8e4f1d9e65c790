"""Each part of a network, written as variables with diagonal weights and rows.

Stage t holds u(t−1) and x(t). Whatever is not a diagonal weight or a hard bound becomes a row.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np

from dmpc._types import Array
from dmpc.horizon import tables as t
from dmpc.horizon.tables import Tables, Writer
from dmpc.model.checks import constant
from dmpc.model.network import Network
from dmpc.model.parts import Constraint, Coupling, Neighbor, Penalty, Soft, Subsystem
from dmpc.qp.staged import ALWAYS, EARLY, LAST

Term = tuple[int, int, Array]  # part, signal, matrix

_ROUNDING = 1e-13  # eigenvalues of a weight scaled to a unit diagonal


def describe(net: Network, names: Iterable[str], number: Mapping[str, int], pinned: bool) -> Tables:
    """The tables of the named parts. `pinned` puts the last state on its reference."""
    out = Writer()
    for name in names:
        part = net._subsystems.get(name) or net._joint.get(name) or net._neighbors[name]
        if isinstance(part, Subsystem):
            _subsystem(out, number[name], part, net._incoming[name], number, pinned)
        elif isinstance(part, Neighbor):
            out.variables(*[constant(0.0, part.n_u + part.n_x)] * 5)
            out.end_part(part.n_u, part.n_x, part.n_d, 0)
        else:
            write = _constraint if isinstance(part, Constraint) else _penalty
            write(out, number[name], part, number)  # type: ignore[arg-type]
            out.end_part(0, 0, 0, 0)
    return out.tables()


def _subsystem(
    out: Writer,
    me: int,
    own: Subsystem,
    sources: Mapping[str, Coupling],
    number: Mapping[str, int],
    pinned: bool,
) -> None:
    n_x, n_u = own.B.shape
    zeros = constant(0.0, n_x)
    out.rows(t.DYNAMICS, ALWAYS, zeros, zeros, zeros)
    out.term(me, t.X, _identity(n_x, -1.0))
    for name, term in [(None, own), *sources.items()]:
        source, A, B, E = me if name is None else number[name], term.A, term.B, term.E
        if A is not None:
            out.term(source, t.X_BEFORE, A)
        if B is not None:
            out.term(source, t.U, B)
        if E is not None:
            out.term(source, t.D, E)

    R = _weigh(out, me, t.U, own.input_weight, ALWAYS)
    if own.P is None:
        Q = P = _weigh(out, me, t.X, own.state_weight, ALWAYS)
    else:
        Q, P = _weigh(out, me, t.X, own.state_weight, EARLY), _weigh(out, me, t.X, own.P, LAST)
    out.variables(R, R, constant(0.0, n_u), own.u_min, own.u_max)
    if own.soft is None:
        out.variables(Q, P, zeros, own.x_min, own.x_max)
    else:
        out.variables(Q, P, zeros, constant(-math.inf, n_x), constant(math.inf, n_x))
        states = [(me, t.X, _identity(n_x))]
        _limit(out, me, t.STATE_LIMIT, ALWAYS, own.x_min, own.x_max, own.soft, states)
    if pinned:
        out.rows(t.TERMINAL, LAST, zeros, zeros, zeros)
        out.term(me, t.X, _identity(n_x))

    if own.S is not None:
        F = _root(own.S)
        _cost(out, t.COST, ALWAYS, [(me, t.U, F), (me, t.U_BEFORE, -F)])
    if own.du_min is not None and own.du_max is not None:
        moves = [(me, t.U, _identity(n_u)), (me, t.U_BEFORE, _identity(n_u, -1.0))]
        _limit(out, me, t.RATE_LIMIT, ALWAYS, own.du_min, own.du_max, None, moves)
    if own.Qy is not None:
        F = _root(own.Qy)
        errors = [(me, t.X, F @ own.output_matrix), (me, t.Y_REF, -F), (me, t.Y_BIAS, F)]
        _cost(out, t.OUTPUT_COST, ALWAYS, errors)
    if own.y_min is not None and own.y_max is not None:
        outputs = [(me, t.X, own.output_matrix), (me, t.Y_BIAS, _identity(own.n_y))]
        point = own.operating_point("y")
        lower, upper = own.y_min - point, own.y_max - point
        _limit(out, me, t.OUTPUT_LIMIT, ALWAYS, lower, upper, own.soft, outputs)
    has_point = own.x_op is not None or own.u_op is not None
    out.end_part(n_u, n_x, own.n_d, own.n_y, has_point)


def _constraint(out: Writer, me: int, part: Constraint, number: Mapping[str, int]) -> None:
    terms = [(number[name], t.U, matrix) for name, matrix in part.u.items()]
    if part.x:
        with_input = np.zeros((len(part.lower), 1), bool)
        for matrix in part.u.values():
            with_input |= matrix.any(axis=1, keepdims=True)
        for signal, rows in ((t.X_BEFORE, with_input), (t.X, ~with_input)):
            terms += [(number[name], signal, matrix * rows) for name, matrix in part.x.items()]
    window = LAST if part.terminal else ALWAYS
    _limit(out, me, t.CONSTRAINT, window, part.lower, part.upper, part.soft, terms)


def _penalty(out: Writer, me: int, part: Penalty, number: Mapping[str, int]) -> None:
    F = _root(part.weight)
    state = t.X_BEFORE if part.u else t.X
    terms = [(number[name], t.U, F @ matrix) for name, matrix in part.u.items()]
    terms += [(number[name], state, F @ matrix) for name, matrix in part.x.items()]
    _cost(out, t.COST, LAST if part.terminal else ALWAYS, terms, F @ part.target)


def _cost(
    out: Writer, kind: int, window: int, terms: list[Term], target: Array | None = None
) -> None:
    """The cost ½ |Σ terms − target|²."""
    rows = len(terms[0][2])
    level = constant(0.0, rows) if target is None else target
    out.rows(kind, window, level, level, constant(1.0, rows))
    for term in terms:
        out.term(*term)


def _limit(
    out: Writer,
    me: int,
    kind: int,
    window: int,
    lower: Array,
    upper: Array,
    soft: Soft | None,
    terms: list[Term],
) -> None:
    """lower ≤ Σ terms ≤ upper. Only a linear price needs slack variables, one for each side."""
    compliance = 0.0 if soft is None or soft.linear else 1 / soft.quadratic
    out.rows(kind, window, lower, upper, constant(compliance, len(lower)))
    for term in terms:
        out.term(*term)
    if soft is not None and soft.linear:
        for side, sign in ((lower, 1.0), (upper, -1.0)):
            limited = np.isfinite(side)
            values = (soft.quadratic, soft.linear, 0.0, math.inf)
            first = out.slacks(*(constant(value, int(limited.sum())) for value in values))
            out.term(me, t.SLACK, _identity(len(side), sign)[:, limited], first)


def _weigh(out: Writer, me: int, signal: int, weight: Array, window: int) -> Array:
    """Split a weight into the largest multiple of its diagonal, which is returned, and rows."""
    if weight.ndim == 1:
        return weight
    scale, values, vectors = _spectrum(weight)
    share = values[0] if values[0] > 1e-7 else 0.0
    _cost(out, t.WEIGHT, window, [(me, signal, _factor(scale, values - share, vectors))])
    return share * scale**2


def _root(weight: Array) -> Array:
    """F with FᵀF = weight."""
    return np.diag(np.sqrt(weight)) if weight.ndim == 1 else _factor(*_spectrum(weight))


def _spectrum(weight: Array) -> tuple[Array, Array, Array]:
    """The root of the diagonal, and the eigenpairs of the weight scaled to a unit diagonal."""
    scale = np.sqrt(np.maximum(weight.diagonal(), 0))
    safe = np.where(scale > 0, scale, np.inf)
    scaled = weight / safe / safe[:, None]
    np.fill_diagonal(scaled, 1.0)
    values, vectors = np.linalg.eigh(scaled)
    return scale, values, vectors


def _factor(scale: Array, values: Array, vectors: Array) -> Array:
    kept = values > _ROUNDING
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


@lru_cache(maxsize=64)
def _identity(size: int, sign: float = 1.0) -> Array:
    return sign * np.eye(size)
