"""The receding-horizon controller."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from inspect import cleandoc
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmpc._types import Array
from dmpc.comm.link import Traffic, connect
from dmpc.estimation.observer import Observer
from dmpc.horizon.targets import Targets
from dmpc.model import keywords
from dmpc.model.network import Network
from dmpc.mpc import iosystem
from dmpc.mpc.arguments import Arguments, check_network
from dmpc.mpc.feedback import Feedback
from dmpc.mpc.memory import Memory, Packing
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan, SolveError, SolveWarning, explain
from dmpc.mpc.planner import Planner
from dmpc.problem.problem import Problem
from dmpc.qp.status import Status
from dmpc.solvers.settings import Settings, positive_number

Values = ArrayLike | Mapping[str, Any]


class MPC:
    """A model predictive controller for a network. It keeps its own copy of the model.

    Parameters
    ----------
    net, horizon
        A discrete network, and the number of steps N to plan.
    method
        "auto", "dual-cg" (also "dg-fast"), "interior-point" (also "newton"), or the paper's "dg"
        and "dg-central".
    tol
        The error allowed in the applied input, as a fraction of its range (of its largest planned
        value, where it has no range).
    max_iter, time_limit
        Bounds on one solve: iterations of all methods together, and seconds.
    terminal
        "equality" puts x(N) on its reference.
    moves
        An integer m: inputs may change in the first m steps, and are then held. A list: the
        lengths of the blocks over which they are constant, the last one held to N.
    on_failure
        What `step` does without a solved plan: "raise" a `SolveError`, or warn and "hold" to the
        last good plan until that runs out.
    warm_start
        Start each solve from the previous one, shifted by a step.
    comm, local, timeout
        An mpi4py communicator to spread the work over. With `local`, `net` and all vectors are
        this rank's own. A rank that is silent for `timeout` seconds raises `CommunicationError`.
    observer, offset_free
        With `observer=True` or an `Observer`, `step` takes the measured output in place of the
        state. `offset_free` removes the steady error that a wrong model or a constant load leaves.
    real_time
        For a nonlinear network: linearise once a step, about the shifted last plan.
    threads
        The most threads that a solve may use. Only large networks use more than one.
    verbose
        Print each solve's size, selected iterations, any hand-over, and the outcome.

    Examples
    --------
    >>> net = Network(dt=1)
    >>> net.add("tank", A=1, B=1)
    >>> MPC(net, horizon=2).step(1.0).round(3)
    array([-0.6])
    """

    _plan: Plan | None
    _memory: Memory
    _simulated = False  # see `_true_state`

    def __init__(
        self,
        net: Network,
        horizon: int,
        *,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        time_limit: float | None = None,
        terminal: str | None = None,
        moves: int | Sequence[int] | None = None,
        on_failure: str = "raise",
        warm_start: bool = True,
        comm: Any = None,
        local: bool = False,
        timeout: float = 60.0,
        observer: Observer | bool | None = None,
        offset_free: bool = False,
        real_time: bool = False,
        threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self._link = connect(comm, timeout)
        with self._link.together("MPC"):
            positive_number("timeout", timeout)
            tuning = Observer() if observer is True else None if observer is False else observer
            settings = Settings(method, tol, max_iter, time_limit, verbose)
            self._options = Options(
                *(horizon, settings, terminal, on_failure, warm_start, local),
                *(tuning, offset_free, threads, moves, real_time),
            )
            if local and comm is None:
                raise ValueError("local=True needs comm, the communicator of the ranks")
        self._install(*self._build(net, None))
        with self._link.together():
            if self._estimator is not None:
                self._estimator.start()  # a wrong first estimate fails now, not at the first step
            for text in self._options.unused(local or net._nonlinear):
                warnings.warn(text, stacklevel=2)
        self.reset()

    @property
    def horizon(self) -> int:
        """The number of planned steps, N."""
        return self._options.horizon

    @property
    def network(self) -> Network:
        """A copy of the model. To change the controller, edit it and pass it to `update`."""
        return self._net.copy()

    @property
    def observer(self) -> Observer | None:
        """The observer's tuning, or `None` if the state is measured."""
        return self._options.observer

    @property
    def plan(self) -> Plan | None:
        """The latest plan, solved or not."""
        return self._plan

    def step(self, x: Values, *, u_prev: Values | None = None, **schedules: Any) -> Array:
        """The input to apply now.

        Parameters
        ----------
        x
            The state, or with an observer the measured output: stacked in the order of
            `Network.add`, a dict by name, or a pandas Series.
        u_prev
            The input really applied last, if it was not the one returned.
        {schedules}

        Raises
        ------
        SolveError
            If there is no solved plan to follow.
        """
        started, planner, before = perf_counter(), self._usable(), self._memory
        state, u_prev, paid, targets, given, estimate = self._read("step", x, u_prev, schedules)
        self._plan = plan = planner.plan(state, u_prev, paid, targets, started)
        plan._targets = given
        planner.solver.advance()
        failed, held = plan.status is not Status.SOLVED, None
        if not failed:
            u = plan._signals[:, 1][plan._rows[0]]
            flows = None if plan._flows is None else plan._flows[:, 0]
            if self._options.on_failure == "hold":
                held = plan.inputs[:, 1:].copy()
        else:
            self._memory = before._replace(failed=True)
            # One failure may be an outlier's, and two may be the estimate's own.
            if not before.failed and before.estimate is not None:
                estimate = self._feedback.coast(before, u_prev)
            elif before.failed and self._estimator:
                self._memory = before._replace(estimate=estimate, d_prev=given.d, u_prev=u_prev)
            u, held = self._hold(plan, u_prev)
            flows = planner.flows(state, u)
        if flows is not None:
            paid = np.maximum(flows, 0.0 if paid is None else paid)
        kept = None if self._feedback.direct or estimate is not None else state
        self._memory = Memory(u.copy(), given.d, estimate, kept, paid, held, failed)
        if held is not None and failed:  # last, because a filter may turn it into an error
            warnings.warn(
                f"{explain(plan)}\nHolding to the last good plan, which has {held.shape[1]} more "
                "inputs after this one; when it runs out, step raises SolveError.",
                SolveWarning,
                stacklevel=2,
            )
        return u

    def solve(self, x: Values, *, u_prev: Values | None = None, **schedules: Any) -> Plan:
        """The plan that `step` would follow, without applying it. Failure is a status here.

        The arguments are those of `step`.
        """
        started, planner = perf_counter(), self._usable()
        state, u_prev, paid, targets, given, _ = self._read("solve", x, u_prev, schedules)
        self._plan = plan = planner.plan(state, u_prev, paid, targets, started)
        plan._targets = given
        return plan

    def problem(self, x: Values, *, u_prev: Values | None = None, **schedules: Any) -> Problem:
        """The problem that `solve` solves, stacked as Az = b, Cz ≤ c with a cost a subsystem.

        The arguments are those of `step`. z holds for each subsystem [u(0), x(1), …, u(N−1), x(N)].
        Soft limits, coupled costs and meters add variables, and dead time adds states.
        """
        return self._planner.problem(*self._read("problem", x, u_prev, schedules)[:4])

    def reset(self) -> None:
        """Forget the warm start, the last plan, and all that earlier steps have left.

        That is the previous input, the signals under way, the peaks paid, and the estimate.
        """
        self._planner.solver.forget()
        self._plan, self._memory = None, Memory()

    def update(self, net: Network) -> None:
        """Take over a changed network, keeping the factors and multipliers of what is unchanged.

        Subsystems may join and leave; vectors follow the new network's order from now on.
        """
        before, old = self._usable(), self._memory
        planner, feedback = self._build(net, before)
        self._memory = feedback.adopt(self._feedback, old, old.remapped(before, planner))
        self._install(planner, feedback)

    def to_iosystem(
        self,
        *,
        name: str | None = None,
        references: Sequence[str] = (),
        deviations: bool = False,
        full_state: bool = False,
        u_prev: Values | None = None,
        **schedules: Any,
    ) -> Any:
        """A copy of the controller as a python-control block, for `control.interconnect`.

        Parameters
        ----------
        name
            The block's name.
        references
            Further inputs: keywords of `step` such as "y_ref" or "buy", or single entries such as
            "room.air.x_min".
        deviations
            Whether signals are measured from the operating point, as in `to_statespace`.
        full_state
            Says that the plant puts out the states of subsystems with C, which the block takes
            if it has no observer. Otherwise it warns that the loop may stay open.
        u_prev
            The input before the first step.
        **schedules
            As in `simulate`. The block follows them by its clock, and sees them ahead.
        """
        return iosystem.to_iosystem(
            self, name, references, deviations, full_state, u_prev, schedules
        )

    def __repr__(self) -> str:
        net, method = self._net, self._options.settings.method
        return (
            f"MPC(subsystems={len(net)}, states={net.n_x}, inputs={net.n_u}, "
            f"horizon={self.horizon}, method={method!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_planner": self._usable().snapshot(), "_arguments": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        planner = Planner.restored(state["_planner"], self._options, self._link)
        self._install(planner, self._feedback)

    # What `simulate` and the python-control block read, beside `_memory`.

    @property
    def _net(self) -> Network:
        return self._planner.net

    @property
    def _signals(self) -> Mapping[str, Any]:
        return self._planner.signals

    @property
    def _estimator(self) -> Any:
        return self._feedback.estimator

    def _previous_input(self) -> Array:
        """The input that the next step takes as u(−1)."""
        u_prev = self._memory.u_prev
        return self._planner.resting_input() if u_prev is None else u_prev

    @property
    def _paid(self) -> dict[str, float]:
        """The peaks that the next step takes as paid."""
        meters, paid = self._net._meters, self._memory.paid
        return dict(
            zip(meters, [0.0] * len(meters) if paid is None else paid.tolist(), strict=True)
        )

    def _in_transit(self) -> tuple[Any, Array] | None:
        """The expansion, and what the next step takes to be under way."""
        in_transit = self._feedback.in_transit(self._memory, self._memory.u_prev)
        return None if in_transit is None else (self._planner.expansion, in_transit)

    def _packing(self, rates: bool = False) -> Packing:
        """`rates` says that rate limits will be scheduled."""
        return Packing.of(self._planner, self._estimator, self._options, rates)

    @contextmanager
    def _true_state(self) -> Iterator[None]:
        """Within it, `x` comes from a simulation, which knows a transfer function's state too."""
        self._simulated = True
        try:
            yield
        finally:
            self._simulated = False

    def _build(self, net: Network, previous: Planner | None) -> tuple[Planner, Feedback]:
        options, link = self._options, self._link
        with link.together("update" if previous else "MPC"):
            check_network(net, options.local)
        options.check_agreement(net, link)
        net = net.copy()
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

    def _read(
        self, call: str, x: Any, u_prev: Any, schedules: dict[str, Any]
    ) -> tuple[Array, Any, Array | None, Targets, Targets, Array | None]:
        """The planner's four arguments, the targets as given, and the estimator's memory."""
        link, memory, read = self._link, self._memory, self._arguments.read
        if link.size == 1:
            x, u_prev, paid, given = read(memory, x, u_prev, schedules, self._simulated)
        else:
            link.traffic = Traffic()
            with link.together(call + self._planner.solver.progress):
                x, u_prev, paid, given = read(memory, x, u_prev, schedules, self._simulated)
        if self._feedback.direct:
            return x, u_prev, paid, given, given, None
        state, targets, estimate = self._feedback.state(memory, x, u_prev, given)
        return state, u_prev, paid, targets, given, estimate

    def _hold(self, plan: Plan, u_prev: Any) -> tuple[Array, Array]:
        """The next input of the last good plan and those after it, if the user asked for that."""
        held = self._memory.held
        if self._options.on_failure == "raise":
            raise SolveError(explain(plan), plan)
        if held is None:
            raise SolveError(f"{explain(plan)}\nThere is no earlier good plan to hold to.", plan)
        if held.shape[1] == 0:
            raise SolveError(f"{explain(plan)}\nThe last good plan has run out.", plan)
        return self._planner.admissible(held[:, 0], u_prev), held[:, 1:]


MPC.step.__doc__ = cleandoc(MPC.step.__doc__ or "").replace("{schedules}\n", keywords.DOC)
