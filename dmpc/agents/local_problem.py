"""An agent's own optimal control problem, with ADMM's terms on the common signals."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array, Mask
from dmpc.agents.admm import Terms
from dmpc.agents.decomposition import Assignment
from dmpc.agents.local_network import LocalNetwork
from dmpc.comm.link import Link
from dmpc.horizon import tables as t
from dmpc.horizon.conflicts import Conflict, conflicts, unlimited_inputs
from dmpc.horizon.edits import Edits
from dmpc.horizon.horizon import Horizon
from dmpc.horizon.targets import Targets
from dmpc.model.schedules import Schedules
from dmpc.qp.general import Certificate
from dmpc.qp.stacking import measure
from dmpc.qp.staged import StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings
from dmpc.solvers.staged import StagedSolver

_WIDENINGS = 12  # attempts to lift the conflicts of an infeasible problem, one conflict each
_ROOM = 0.02  # of the shortfall, added so that the widened problem has an interior; it doubles
_MATRICES = "weight", "last_weight", "compliance", "value"
_NEAR = 1e-3  # of a signal's travel in the plan: so near a limit, it is taken to be at it
_DENSE = 2_000  # entries, below which a dense product is faster than a sparse one


class LocalPlan(NamedTuple):
    """An agent's part of a plan: its own entries of each signal."""

    inputs: Array
    states: Array
    flows: Array
    shadow_prices: Array
    cost: float
    violation: float


class LocalProblem:
    """Minimises the agent's cost + ADMM's `Terms` on its common signals s.

    If its hard limits conflict, those on states, outputs and rows are widened by their shortfall
    for the rest of the step, because neighbours may have caused that and the plant needs an input.
    """

    _weight: Array | None  # that of the solver's matrices, if it is known

    def __init__(
        self,
        local: LocalNetwork,
        assignment: Assignment,
        steps: int,
        pinned: bool,
        settings: Settings,
    ) -> None:
        self._local, self._assignment, self._settings = local, assignment, settings
        self.owned = assignment.owned
        own = {name: local.net._subsystems[name].n_x for name in assignment.subsystems}
        self._set_up(Horizon(local.net, steps, pinned, Link(), visible=own))
        self._qp = self._posed = self._horizon.qp
        self._solver = self._new_solver()
        self._z: Array | None = None
        self.conflicts: tuple[Conflict, ...] = ()
        self.unbounded: tuple[str, ...] = ()

    def begin(self, x: Array, u_prev: Array | None, paid: Array | None, whole: Schedules) -> None:
        """Pose the problem of a new step. The arguments have the user's layout."""
        local = self._local
        self.schedules = local.schedules(whole)
        self._targets = targets = Targets.of(self.schedules)
        if missing := self._horizon.missing(targets):
            self._set_up(self._horizon.reserving(missing))
            self._qp, self._z = self._horizon.qp, None
            self._solver = self._new_solver()
        horizon, before = self._horizon, self._qp
        self._qp = self._posed = qp = horizon.problem(targets)  # `_posed` is never widened
        if not all(np.array_equal(getattr(qp, k), getattr(before, k)) for k in _MATRICES):
            self._weight = None
        self._u_prev = None if u_prev is None else local.padded("u", u_prev)
        paid = None if paid is None else local.padded("meter", paid)
        self._past = horizon.past(local.padded("x", x), self._u_prev, paid)
        self._constant = self._on_d @ local.reader.value(self.schedules, "d") - self._at_rest
        self.conflicts, self.unbounded = (), ()
        self._multipliers: Array | None = None
        if self._z is None:  # a plan to fall back on: hold the state and the input
            self._z = np.repeat(self._past[:, None], horizon.steps + 1, axis=1)
            resting = horizon.resting_input if self._u_prev is None else self._u_prev
            self._z[horizon.inputs] = resting[:, None]
        else:
            self._z[:, :-1] = self._z[:, 1:]
            self._z[:, 0] = self._past
            self._solver.advance()

    def solve(self, terms: Terms, deadline: float) -> Status:
        """Find a new plan. The last one stays unless the status is `solved`."""
        solution = self._attempt(terms, deadline)
        for attempt in range(_WIDENINGS):
            if solution.certificate is None:
                break
            found = conflicts(self._horizon, solution.certificate, self.schedules)
            self.conflicts = self.conflicts or tuple(found)
            if not self._widen(solution.certificate, 1 + _ROOM * 2**attempt):
                break
            solution = self._attempt(terms, deadline)
        if solution.ray is not None:
            self.unbounded = tuple(unlimited_inputs(self._horizon, solution.ray))
        if solution.status is Status.SOLVED:
            self._z = solution.iterate.z.copy()
            self._multipliers = solution.iterate.multipliers if self._has_limits else None
        return solution.status

    def signals(self) -> Array:
        """The common signals in the present plan: own ones, and the copies."""
        assert self._z is not None
        return self._on_stage @ self._z[:, 1:] + self._on_past @ self._z[:, :-1] + self._constant

    def at_limits(self) -> Mask:
        """For each common signal, whether a state or output limit stiffens the cost along it.

        That is so for a copy whose target meets a limit, and for a term in a row whose subsystem
        pays for exceeding one. A car that just meets its deadline can still move its charging.
        """
        assert self._z is not None
        qp, z = self._posed, self._z
        met, exceeded = np.zeros((2, len(self._horizon.names) + 1), bool)
        states = self._limited_states
        found = [(self._state_parts, z[states, 1:], qp.lb[states], qp.ub[states])]
        if len(rows := self._limit_rows):
            values = self._in_limit_rows @ z[:, 1:] - qp.offset[rows]
            found.append((qp.row_block[rows], values, qp.lower[rows], qp.upper[rows]))
        for parts, values, lower, upper in found:
            room = np.minimum(values - lower, upper - values).min(axis=1)
            near = _NEAR * np.ptp(values, axis=1)
            met[parts[room < near]] = exceeded[parts[room < -near]] = True
        return np.where(self.owned, exceeded[self._subsystem_of], met[self._subsystem_of])

    def inputs(self) -> Array:
        """The agent's own inputs in the present plan."""
        assert self._z is not None
        return self._z[self._own_inputs, 1:]

    def plan(self, signals: Array) -> LocalPlan:
        """The present plan, judged with these values in place of the copies."""
        assert self._z is not None
        horizon, z, entries = self._horizon, self._z.copy(), self._local.entries
        z[horizon.inputs, 1] = horizon.admissible(z[horizon.inputs, 1], self._u_prev, self._posed)
        z[self._copies, 1:] = signals[~self.owned]
        edits = Edits(self._posed)
        edits.put("lower", self._rows, np.array([-np.inf]))
        edits.put("upper", self._rows, np.array([np.inf]))
        cost, violation = measure(edits.result(), z)
        flows, prices = np.zeros((0, horizon.steps)), np.zeros((len(entries["row"]), horizon.steps))
        if horizon.meters:
            flows = horizon.meters.flows(z, self._targets)
            cost += horizon.meters.constant(self._past, self._targets)
        if self._multipliers is not None:
            rows = horizon.limit_rows
            prices[rows >= 0] = self._multipliers[rows[rows >= 0]]
        states = z[horizon.states[: len(entries["x"])]]
        return LocalPlan(z[self._own_inputs, 1:], states, flows, prices, cost, violation)

    def resting_input(self) -> Array:
        return self._horizon.resting_input[: len(self._own_inputs)]

    def forget(self) -> None:
        self._solver.forget()
        self._z = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solver": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._solver = self._new_solver()

    def _attempt(self, terms: Terms, deadline: float) -> Solution:
        qp, owned, (weight, centre, interval) = self._qp, self.owned, terms
        changed = self._weight is None or not np.array_equal(weight, self._weight)
        if changed:
            self._weight, self._matrices = None, self._weighted(qp, weight)
        edits = Edits(qp)
        if len(owned):
            edits.writable("centre", qp.steps)[self._copies] = centre[~owned]
            edits.writable("offset", qp.steps)[self._rows] = (centre - self._constant)[
                self._in_rows
            ]
        for side, limits in zip(("lower", "upper"), interval or (), strict=False):
            edits.put(side, self._rows, limits[self._in_rows])
        qp = replace(edits.result(), **self._matrices)
        (self._solver.update_matrices if changed else self._solver.update_vectors)(qp)
        self._weight = weight.copy()
        return self._solver.solve(self._past, deadline)

    def _weighted(self, qp: StagedQP, weight: Array) -> dict[str, Any]:
        """The matrices with ADMM's weights. A copy's input and state, which are equal, get half."""
        matrices = {name: getattr(qp, name).copy() for name in _MATRICES}
        half = weight[~self.owned] / 2
        matrices["weight"][self._copies] = half[:, None]
        matrices["last_weight"][self._copies] = half
        matrices["compliance"][self._rows] = 1 / weight[self._in_rows, None]
        return matrices

    def _new_solver(self) -> StagedSolver:
        self._weight = None
        qp = replace(self._qp, **self._weighted(self._qp, np.ones(len(self.owned))))
        return StagedSolver(qp, self._settings)

    def _widen(self, proof: Certificate, factor: float) -> bool:
        """Divide the shortfall among the conflict's limits, but for those on inputs and moves."""
        qp, kind = self._qp, self._horizon.tables.rows[0]
        bounds = proof.bounds * (qp.role == t.X)[:, None]
        rows = proof.rows * np.isin(kind, (t.OUTPUT_LIMIT, t.CONSTRAINT, t.TERMINAL))[:, None]
        sides = {"lb": -bounds, "ub": bounds, "lower": -rows, "upper": rows}
        totals = {name: weights.clip(min=0).sum(axis=1) for name, weights in sides.items()}
        count, edits = sum(map(np.count_nonzero, totals.values())), Edits(qp)
        for (name, total), sign in zip(totals.items(), (-1, 1, -1, 1), strict=True):
            lines = np.flatnonzero(total)
            edits.add(name, lines, sign * factor * proof.margin / (count * total[lines, None]))
        self._qp = edits.result()
        return count > 0 and math.isfinite(proof.margin)

    def _set_up(self, horizon: Horizon) -> None:
        """Find the variables of the copies and the rows of the own signals."""
        self._horizon, qp, local = horizon, horizon.qp, self._local
        self._own_inputs = horizon.inputs[: len(local.entries["u"])]
        self._has_limits = len(local.entries["row"]) > 0
        self._copies = np.array(  # (2, copied signals): their inputs and their states
            [horizon.inputs[len(local.entries["u"]) :], horizon.states[len(local.entries["x"]) :]]
        )
        self._limited_states = horizon.states[: len(local.entries["x"])]
        self._state_parts = qp.variable_block[self._limited_states]
        limits = np.isin(horizon.tables.rows[0], (t.STATE_LIMIT, t.OUTPUT_LIMIT))
        self._limit_rows = np.flatnonzero(limits)
        self._in_limit_rows = qp.G[self._limit_rows][:, ::2]
        interfaces = self._assignment.interfaces
        names = (i.target if i.source else next(iter(i.x | i.u)) for i in interfaces)
        numbers = [horizon.number.get(name, -1) for name in names]  # −1 for another agent's
        self._subsystem_of = np.repeat(numbers, [i.size for i in interfaces]).astype(int)
        count, signals = len(self.owned), local.reader.signals
        self._on_d, self._at_rest = np.zeros((count, signals["d"].size)), np.zeros((count, 1))
        rows, in_rows, first = [], [], 0
        for name, interface in zip(local.parts, self._assignment.interfaces, strict=True):
            lines = slice(first, first + interface.size)
            if interface.owner == self._assignment.name:
                own = np.flatnonzero(qp.row_block == horizon.number[name])
                rows += own.tolist()  # a signal of disturbances alone has no row
                in_rows += (first + horizon.tables.rows[2, own]).tolist()
            if interface.owner == self._assignment.name and interface.source:
                source = local.net._subsystems[interface.source]
                for kind in "xud":
                    for M in getattr(interface, kind).values():
                        self._at_rest[lines, 0] += M @ source.operating_point(kind)
                for M in interface.d.values():
                    self._on_d[lines, signals["d"].slices[interface.source]] = M
            first = lines.stop
        self._rows, self._in_rows = np.array(rows, int), np.array(in_rows, int)
        G, copied = qp.G[self._rows].tocoo(), np.flatnonzero(~self.owned)
        places = np.append(self._in_rows[G.row], copied), np.append(G.col, 2 * self._copies[0])
        values = np.append(G.data, np.ones(len(copied)))
        S = sparse.csr_array((values, places), (count, 2 * qp.owned))
        S = S.toarray() if count * qp.owned < _DENSE else S
        self._on_stage, self._on_past = S[:, 0::2], S[:, 1::2]
