"""The work behind a controller's calls: from arguments and memory to a plan, an input, a memory."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link, Traffic
from dmpc.horizon.targets import Targets
from dmpc.model.naming import check_order
from dmpc.model.network import Network
from dmpc.model.signals import Signal
from dmpc.mpc.arguments import Arguments, check_network, late_inputs
from dmpc.mpc.feedback import Feedback
from dmpc.mpc.memory import Memory, Packing, Unapplied
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan, SolveError, SolveWarning, explain
from dmpc.mpc.planner import Planner
from dmpc.qp.status import Status

# The state, the previous input, the peaks paid and the targets, as the planner takes them. Then
# the targets as given, the estimator's new memory, the measurement, and the memory before.
Call = tuple[Array, Any, Array | None, Targets, Targets, Array | None, Array, Memory]

_CALLER = 4  # the depth of the user's call below a warning
_SOLVED = Status.SOLVED


class Stepping:
    """The base of `MPC`. `simulate` and the python-control block use its private names."""

    _plan: Plan | None
    _memory: Memory
    _simulated = False  # see `_true_state`

    def __init__(self, net: Network, options: Options, link: Link) -> None:
        self._options, self._link = options, link
        self._install(*self._build(net, None))
        self._plan, self._memory = None, Memory()
        with link.together():
            if self._feedback.estimator:
                self._feedback.estimator.first_estimate()  # a wrong one fails now, not in a step
            for text in options.unused(options.local or net._nonlinear):
                warnings.warn(text, stacklevel=3)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_planner": self._usable().snapshot(), "_arguments": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        planner = Planner.restored(state["_planner"], self._options, self._link)
        self._install(planner, self._feedback)

    @property
    def _net(self) -> Network:
        return self._planner.net

    @property
    def _signals(self) -> Mapping[str, Signal]:
        return self._planner.signals

    @property
    def _paid(self) -> dict[str, float]:
        """The peaks that the next step takes as paid."""
        return self._memory.paid_by(self._net._meters)

    def _previous_input(self) -> Array:
        """The input that the next step takes as u(−1)."""
        u_prev = self._memory.u_prev
        return self._planner.resting_input() if u_prev is None else u_prev

    def _in_transit(self) -> tuple[Any, Array] | None:
        """The expansion, and what the next step takes to be under way."""
        feedback, memory = self._feedback, self._memory
        if feedback.expansion is None:
            return None
        return feedback.expansion, feedback.in_transit(memory, memory.u_prev)

    def _packing(self, rates: bool = False) -> Packing:
        """`rates` says that rate limits will be scheduled."""
        return Packing.of(self._planner, self._feedback.estimator, self._options, rates)

    @contextmanager
    def _true_state(self) -> Iterator[None]:
        """Within it, `x` comes from a simulation, which knows a transfer function's state too."""
        self._simulated = True
        try:
            yield
        finally:
            self._simulated = False

    def _read(self, name: str, x: Any, u_prev: Any, schedules: dict[str, Any]) -> Call:
        link, memory, read, told = (
            self._link,
            self._memory,
            self._arguments.read,
            u_prev is not None,
        )
        if link.size == 1:
            x, u_prev, paid, given = read(memory, x, u_prev, schedules, self._simulated)
        else:
            link.traffic = Traffic()
            with link.together(name + self._planner.solver.progress):
                x, u_prev, paid, given = read(memory, x, u_prev, schedules, self._simulated)
        if self._feedback.direct:
            return x, u_prev, paid, given, given, None, x, memory
        if memory.unapplied and link.total(told and memory.unapplied.is_over(x, u_prev)):
            memory = memory.unapplied.memory
        state, targets, estimate = self._feedback.state(memory, x, u_prev, given)
        return state, u_prev, paid, targets, given, estimate, x, memory

    def _solve(self, call: Call, started: float) -> Plan:
        state, u_prev, paid, targets, given, _, _, _ = call
        self._plan = self._usable().plan(state, u_prev, paid, targets, started)
        self._plan._targets = given
        return self._plan

    def _step(self, call: Call, started: float) -> Array:
        plan = self._solve(call, started)
        self._planner.solver.advance()
        if plan.status is not _SOLVED:
            return self._step_without_plan(call, plan)
        u = plan._signals[:, 1][plan._rows[0]]
        held = plan.inputs[:, 1:].copy() if self._options.on_failure == "hold" else None
        flows = None if plan._flows is None else plan._flows[:, 0]
        self._memory = self._after(call, u.copy(), flows, call[5], held, False)
        return u

    def _step_without_plan(self, call: Call, plan: Plan) -> Array:
        """The next input of the last good plan, if the user asked for that and there is one."""
        state, u_prev, _, _, _, estimate, measured, before = call
        # One failure may be an outlier's, whose measurement is dropped. Two may be the estimate's.
        if not before.failed and before.estimate is not None:
            estimate = self._feedback.predict(before, u_prev)
        reason, held = explain(plan), before.held
        if held is None or not held.shape[1]:
            after = self._after(call, u_prev, None, estimate, held, True)._replace(paid=before.paid)
            if self._feedback.expansion:
                self._memory = before._replace(failed=True, unapplied=Unapplied(measured, after))
            else:
                believed = before.failed and estimate is not None
                self._memory = after if believed else before._replace(failed=True)
            if self._options.on_failure == "hold":
                none = "There is no earlier good plan to hold to."
                reason += f"\n{none if held is None else 'The last good plan has run out.'}"
            raise SolveError(reason, plan)
        u = self._planner.admissible(held[:, 0], u_prev)
        flows = self._planner.flows(state, u)
        self._memory = self._after(call, u.copy(), flows, estimate, held[:, 1:], True)
        warnings.warn(  # last, because a filter on one rank may turn it into an error
            f"{reason}\nHolding to the last good plan, which has {held.shape[1] - 1} more inputs "
            "after this one; when it runs out, step raises SolveError.",
            SolveWarning,
            stacklevel=_CALLER,
        )
        return u

    def _after(
        self,
        call: Call,
        u: Array | None,
        flows: Array | None,
        estimate: Array | None,
        held: Array | None,
        failed: bool,
    ) -> Memory:
        """The memory once u is applied."""
        paid, given = call[2], call[4]
        if flows is not None:
            paid = np.maximum(flows, 0.0 if paid is None else paid)
        state = call[0] if self._feedback.expansion and estimate is None else None
        return Memory(u, given.d, estimate, state, paid, held, failed, given.schedules.matrices)

    def _update(self, net: Network) -> None:
        before, old = self._usable(), self._memory
        planner, feedback = self._build(net, before)

        def adopted(memory: Memory) -> Memory:
            return feedback.adopt(self._feedback, memory, memory.remapped(before, planner))

        new = adopted(old)
        if old.unapplied and feedback.expansion:
            later = Unapplied(old.unapplied.measured, adopted(old.unapplied.memory))
            new = new._replace(unapplied=later)
        self._memory = new
        self._install(planner, feedback)

    def _build(self, net: Network, previous: Planner | None) -> tuple[Planner, Feedback]:
        options, link = self._options, self._link
        with link.together("update" if previous else "MPC"):
            check_network(net, options.local)
            net = net.copy()
            if previous:
                check_order(previous.net._subsystems, net._subsystems, "the controller's memory")
            if net._delayed and not options.local and (text := late_inputs(net, options.horizon)):
                warnings.warn(text, stacklevel=_CALLER)
        options.check_agreement(net, link)
        # In this order, since the feedback may refuse and the planner may spend `previous`.
        feedback = Feedback(net, options, link, self._feedback if previous else None)
        return Planner(net, feedback.expansion, options, link, previous), feedback

    def _install(self, planner: Planner, feedback: Feedback) -> None:
        arguments = Arguments(planner.net, planner.reader, self._options)
        self._planner, self._feedback, self._arguments = planner, feedback, arguments

    def _usable(self) -> Planner:
        """The planner, built again if an interrupted update has taken its memory."""
        old = self._planner
        if old.solver.spent:
            self._planner = Planner(old.net, old.expansion, self._options, self._link)
        return self._planner
