"""Each part of a network, written as variables with diagonal weights and rows.

Stage t holds u(t−1) and x(t). Whatever is not a diagonal weight or a hard bound becomes a row.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from math import inf

import numpy as np

from dmpc._types import Array
from dmpc.horizon import tables as t
from dmpc.horizon.factors import root, split
from dmpc.horizon.pattern import Pattern
from dmpc.horizon.tables import Tables, Writer
from dmpc.model.checks import constant
from dmpc.model.network import Network
from dmpc.model.parts import Constraint, Coupling, Meter, Neighbor, Penalty, Soft, Subsystem
from dmpc.qp.staged import ALWAYS, EARLY, LAST

Term = tuple[int, int, Array] | tuple[int, int, Array, int]  # the arguments of `Writer.term`

# The kinds of row that hold limits, with the keywords of their two sides.
SIDES = {
    t.OUTPUT_LIMIT: ("y_min", "y_max"),
    t.STATE_LIMIT: ("x_min", "x_max"),
    t.RATE_LIMIT: ("du_min", "du_max"),
    t.CONSTRAINT: ("lower", "upper"),
}


def describe(
    net: Network, names: Iterable[str], number: Mapping[str, int], pattern: Pattern
) -> Tables:
    """The tables of the named parts."""
    out = _PartWriter(net, number, pattern)
    for name in names:
        part = net._subsystems.get(name) or net._joint.get(name) or net._neighbors[name]
        if isinstance(part, Subsystem):
            out.subsystem(name, part, net._incoming[name])
        elif isinstance(part, Neighbor):
            out.variables(*[constant(0.0, part.n_u + part.n_x)] * 5)
            out.end_part(part.n_u, part.n_x, part.n_d, 0)
        else:
            if isinstance(part, Constraint):
                out.constraint(name, part)
            elif isinstance(part, Meter):
                out.meter(name, part)
            else:
                out.penalty(part)
            out.end_part(0, 0, 0, 0)
    return out.tables()


class _PartWriter(Writer):
    def __init__(self, net: Network, number: Mapping[str, int], pattern: Pattern) -> None:
        super().__init__()
        self._net, self._number = net, number
        self._pattern, self._scheduled = pattern, pattern.scheduled
        self._reserved = {kind for kind, pair in SIDES.items() if self._scheduled & set(pair)}

    def subsystem(self, name: str, own: Subsystem, sources: Mapping[str, Coupling]) -> None:
        me, (n_x, n_u) = self._number[name], own.B.shape
        self._dynamics(name, own, sources)
        R = self._weigh(me, t.U, own.input_weight, ALWAYS)
        if own.P is None:
            Q = P = self._weigh(me, t.X, own.state_weight, ALWAYS)
        else:
            Q, P = self._weigh(me, t.X, own.state_weight, EARLY), self._weigh(me, t.X, own.P, LAST)
        u_price = constant(0.0, n_u) if own.u_price is None else own.u_price
        x_price = constant(0.0, n_x) if own.x_price is None else own.x_price
        self.variables(R, R, u_price, own.u_min, own.u_max)
        if own.soft is None:
            self.variables(Q, P, x_price, own.x_min, own.x_max)
        else:
            self.variables(Q, P, x_price, *_unlimited(n_x))
            states: list[Term] = [(me, t.X, _identity(n_x))]
            self._limit(me, t.STATE_LIMIT, own.x_min, own.x_max, own.soft, states)
        if self._pattern.pinned:
            visible = self._pattern.visible
            size = n_x if visible is None else visible.get(name, 0)
            none = constant(0.0, size)
            self.rows(t.TERMINAL, LAST, none, none, none)
            self.term(me, t.X, _identity(size))
        self._moves(me, own)
        self._outputs(me, own)
        has_point = own.x_op is not None or own.u_op is not None
        self.end_part(n_u, n_x, own.n_d, own.n_y, has_point)

    def _dynamics(self, name: str, own: Subsystem, sources: Mapping[str, Coupling]) -> None:
        zeros = constant(0.0, len(own.A))
        self.rows(t.DYNAMICS, ALWAYS, zeros, zeros, zeros)
        self.term(self._number[name], t.X, _identity(len(zeros), -1.0))
        terms: list[tuple[str, Subsystem | Coupling]] = [(name, own), *sources.items()]
        for source, term in terms:
            giver = self._number[source]
            for key, signal, matrix in (("A", t.X_BEFORE, term.A), ("B", t.U, term.B)):
                if self._scheduled and (key, source, name) in self._scheduled:
                    part = self._net._members[source]
                    empty = np.zeros((len(zeros), part.n_x if key == "A" else part.n_u))
                    self.term(giver, signal, empty if matrix is None else matrix, keep=True)
                elif matrix is not None:
                    self.term(giver, signal, matrix)
            if term.E is not None:
                self.term(giver, t.D, term.E)

    def _moves(self, me: int, own: Subsystem) -> None:
        if own.S is not None:
            F = root(own.S)
            self._cost(t.COST, ALWAYS, [(me, t.U, F), (me, t.U_BEFORE, -F)])
        if own.du_min is not None and own.du_max is not None:
            self._limit(me, t.RATE_LIMIT, own.du_min, own.du_max, None, _move(me, own.n_u))
        elif t.RATE_LIMIT in self._reserved:
            self._limit(me, t.RATE_LIMIT, *_unlimited(own.n_u), None, _move(me, own.n_u))
        if self._pattern.blocked:
            zeros = constant(0.0, own.n_u)
            self._limit(me, t.BLOCKING, zeros, zeros, None, _move(me, own.n_u))

    def _outputs(self, me: int, own: Subsystem) -> None:
        if "Qy" in self._scheduled and (own.Qy is None or own.Qy.ndim == 1):
            weighted = constant(0.0, own.n_y) > 0 if own.Qy is None else own.Qy > 0
            reach = np.where(weighted, 0.0, inf)  # a row without a weight has no limits
            self.rows(t.OUTPUT_COST, ALWAYS, -reach, reach, constant(1.0, own.n_y), keep=True)
            for term in _output_error(me, own, root(output_scale(own))):
                self.term(*term)
        elif own.Qy is not None:
            self._cost(t.OUTPUT_COST, ALWAYS, _output_error(me, own, root(own.Qy)))
        if own.y_min is not None and own.y_max is not None:
            point = own.operating_point("y")
            lower, upper = own.y_min - point, own.y_max - point
        elif t.OUTPUT_LIMIT in self._reserved:
            lower, upper = _unlimited(own.n_y)
        else:
            return
        outputs: list[Term] = [(me, t.X, own.output_matrix), (me, t.Y_BIAS, _identity(own.n_y))]
        self._limit(me, t.OUTPUT_LIMIT, lower, upper, own.soft, outputs)

    def constraint(self, name: str, part: Constraint) -> None:
        terms = self._members(t.U, part.u)
        if part.x:
            with_input = np.asarray(part.with_input)[:, None]
            for signal, rows in ((t.X_BEFORE, with_input), (t.X, ~with_input)):
                terms += self._members(signal, {k: matrix * rows for k, matrix in part.x.items()})
        me, window = self._number[name], LAST if part.terminal else ALWAYS
        self._limit(me, t.CONSTRAINT, part.lower, part.upper, part.soft, terms, window)

    def meter(self, name: str, part: Meter) -> None:
        """With one price and no peak, a row as a constraint's. Otherwise variables of its own:

        the flow f = Σ + base, the import p ≥ max(f, 0), the running peak m(t) ≥ max(f, m(t−1)).
        The members stand in one row either way. `Meters` sets the base and the prices.
        """
        me, flow = self._number[name], self._members(t.U, part.u)
        flow += self._members(t.X_BEFORE, part.x)
        zero, one, (low, high) = constant(0.0, 1), _identity(1), _unlimited(1)
        imports = part.sell is not None or ("sell", name) in self._scheduled
        if imports or part.peak:
            f = self.slacks(zero, zero, low, high)
            self._limit(me, t.FLOW, zero, zero, None, [*flow, (me, t.SLACK, -one, f)])
            flow, below = [(me, t.SLACK, one, f)], (me, t.SLACK, -one, f)
            if imports:
                p = self.slacks(zero, zero, zero, high)
                self._limit(me, t.IMPORT, zero, high, None, [(me, t.SLACK, one, p), below])
            if part.peak:
                m = self.slacks(zero, zero, low, high)
                for other in (below, (me, t.SLACK_BEFORE, -one, m)):
                    self._limit(me, t.PEAK, zero, high, None, [(me, t.SLACK, one, m), other])
        self._limit(me, t.CONSTRAINT, part.lower, part.upper, part.soft, flow, keep=True)

    def penalty(self, part: Penalty) -> None:
        F = root(part.weight)
        terms = self._members(t.U, {name: F @ matrix for name, matrix in part.u.items()})
        state = t.X_BEFORE if part.u else t.X
        terms += self._members(state, {name: F @ matrix for name, matrix in part.x.items()})
        self._cost(t.COST, LAST if part.terminal else ALWAYS, terms, F @ part.target)

    def _members(self, signal: int, matrices: Mapping[str, Array]) -> list[Term]:
        return [(self._number[name], signal, matrix) for name, matrix in matrices.items()]

    def _cost(self, kind: int, window: int, terms: list[Term], target: Array | None = None) -> None:
        """The cost ½ |Σ terms − target|²."""
        rows = len(terms[0][2])
        level = constant(0.0, rows) if target is None else target
        self.rows(kind, window, level, level, constant(1.0, rows))
        for term in terms:
            self.term(*term)

    def _limit(
        self,
        me: int,
        kind: int,
        lower: Array,
        upper: Array,
        soft: Soft | None,
        terms: list[Term],
        window: int = ALWAYS,
        keep: bool = False,
    ) -> None:
        """lower ≤ Σ terms ≤ upper. Only a linear price needs slack variables, one for each side."""
        compliance = constant(
            0.0 if soft is None or soft.linear else 1 / soft.quadratic, len(lower)
        )
        self.rows(kind, window, lower, upper, compliance, keep or kind in self._reserved)
        for term in terms:
            self.term(*term)
        if soft is not None and soft.linear:
            for keyword, side, sign in zip(SIDES[kind], (lower, upper), (1.0, -1.0), strict=True):
                limited = np.isfinite(side) | (keyword in self._scheduled)
                values = (soft.quadratic, soft.linear, 0.0, inf)
                first = self.slacks(*(constant(value, int(limited.sum())) for value in values))
                self.term(me, t.SLACK, _identity(len(side), sign)[:, limited], first)

    def _weigh(self, me: int, signal: int, weight: Array, window: int) -> Array:
        """The diagonal part of a weight. The rest is written as rows."""
        if weight.ndim == 1:
            return weight
        diagonal, F = split(weight)
        self._cost(t.WEIGHT, window, [(me, signal, F)])
        return diagonal


def output_scale(own: Subsystem) -> Array:
    """The weight that each output's cost row has at a compliance of 1, where Qy is diagonal."""
    if own.Qy is None or own.Qy.ndim == 2:
        return constant(1.0, own.n_y)
    return np.where(own.Qy > 0, own.Qy, 1.0)


def _output_error(me: int, own: Subsystem, F: Array) -> list[Term]:
    return [(me, t.X, F @ own.output_matrix), (me, t.Y_REF, -F), (me, t.Y_BIAS, F)]


def _move(me: int, n_u: int) -> list[Term]:
    return [(me, t.U, _identity(n_u)), (me, t.U_BEFORE, _identity(n_u, -1.0))]


def _unlimited(size: int) -> tuple[Array, Array]:
    return constant(-inf, size), constant(inf, size)


@lru_cache(maxsize=64)
def _identity(size: int, sign: float = 1.0) -> Array:
    return sign * np.eye(size)
