"""The receding-horizon controller."""

import warnings
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike

from dmpc._types import Array
from dmpc.comm.link import Link, Traffic, connect
from dmpc.estimation.observer import Estimator, Observer
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan, SolveError, SolveWarning, explain
from dmpc.mpc.planner import AT_REST, Planner
from dmpc.problem.problem import Problem
from dmpc.qp.status import Status
from dmpc.solvers.settings import Settings, positive_number

Values = ArrayLike | Mapping[str, ArrayLike]


class MPC:
    """A model predictive controller for a network. It keeps its own copy of the model.

    Parameters
    ----------
    net, horizon
        A discrete network, and the number of steps N to plan.
    method
        "auto", "dg-fast", "newton", or the paper's "dg" and "dg-central".
    tol
        The error allowed in the applied input, as a share of its range (of its largest planned
        value, where it has no range).
    max_iter, time_limit
        Bounds on one solve: iterations of all methods together, and seconds.
    terminal
        "equality" puts x(N) on its reference.
    on_failure
        What `step` does without a solved plan: "raise" a `SolveError`, or warn and "hold" to the
        last good plan until that runs out.
    warm_start
        Start each solve from the previous multipliers, shifted by one step.
    comm, local, timeout
        An mpi4py communicator to spread the work over. With `local`, `net` and all vectors are
        this rank's own. A rank that is silent for `timeout` seconds raises `CommunicationError`.
    observer, offset_free
        With `observer=True` or an `Observer`, `step` takes the measured output in place of the
        state. `offset_free` removes the steady error that a wrong model or a constant load leaves.
    threads
        The most threads that a solve may use. Only large networks use more than one.

    >>> net = Network(dt=1)
    >>> net.add("tank", A=1, B=1)
    >>> MPC(net, horizon=2).step(1.0).round(3)
    array([-0.6])
    """

    _plan: Plan | None
    _failed: bool  # whether the last step had no solved plan
    _u_prev: Array | None
    _d_prev: Array | None
    _held: Array | None  # the inputs of the last good plan that are still to come
    _estimate: Array | None  # the estimator's memory at the last step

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
        on_failure: str = "raise",
        warm_start: bool = True,
        comm: Any = None,
        local: bool = False,
        timeout: float = 60.0,
        observer: Observer | bool | None = None,
        offset_free: bool = False,
        threads: int | None = None,
    ) -> None:
        self._link = connect(comm, timeout)
        with self._link.together("MPC"):
            positive_number("timeout", timeout)
            tuning = Observer() if observer is True else None if observer is False else observer
            self._options = Options(
                horizon,
                Settings(method, tol, max_iter, time_limit),
                terminal,
                on_failure,
                warm_start,
                local,
                tuning,
                offset_free,
                threads,
            )
            if local and comm is None:
                raise ValueError("local=True needs comm, the communicator of the ranks")
        self._planner, self._estimator = self._build(net, None)
        if self._estimator is not None:
            with self._link.together():
                self._estimator.start()  # a wrong first estimate fails now, not at the first step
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

    def step(
        self,
        x: Values,
        *,
        x_ref: Values | None = None,
        u_ref: Values | None = None,
        y_ref: Values | None = None,
        d: Values | None = None,
        u_prev: Values | None = None,
    ) -> Array:
        """The input to apply now, given the state (with an observer, the measured output).

        Vectors are stacked in the order of `Network.add`, or given as a dict by name. A reference
        or disturbance is one vector, or a column a step with the last one held: column 0 of
        `x_ref` and `y_ref` belongs to t = 1, and of `u_ref` and `d` to t = 0. Left out, they are
        zero, or the operating point. `u_prev` is the input really applied last, if it was not
        the one returned.

        Raises `SolveError` if there is no solved plan to follow.
        """
        started, planner = perf_counter(), self._usable()
        state, previous, targets, estimate = self._read("step", x, x_ref, u_ref, y_ref, d, u_prev)
        self._plan = plan = planner.plan(state, previous, targets, started)
        planner.solver.advance()
        failed_before, self._failed = self._failed, plan.status is not Status.SOLVED
        if failed_before:  # one failure may be an outlier's; two may be the estimate's own
            self._estimate, self._d_prev, self._u_prev = estimate, targets.d, previous
        if not self._failed:
            u = planner.first_input(plan)
            if self._options.on_failure == "hold":
                self._held = plan.inputs[:, 1:].copy()
        else:
            if not failed_before and self._estimator and self._estimate is not None:
                estimate = self._estimator.predict(self._estimate, previous, self._d_prev)
            u = self._hold(plan, previous)
        self._estimate, self._d_prev, self._u_prev = estimate, targets.d, u.copy()
        return u

    def solve(
        self,
        x: Values,
        *,
        x_ref: Values | None = None,
        u_ref: Values | None = None,
        y_ref: Values | None = None,
        d: Values | None = None,
        u_prev: Values | None = None,
    ) -> Plan:
        """The plan that `step` would follow, without applying it. Failure is a status here."""
        started = perf_counter()
        state, previous, targets, _ = self._read("solve", x, x_ref, u_ref, y_ref, d, u_prev)
        self._plan = self._usable().plan(state, previous, targets, started)
        return self._plan

    def problem(
        self,
        x: Values,
        *,
        x_ref: Values | None = None,
        u_ref: Values | None = None,
        y_ref: Values | None = None,
        d: Values | None = None,
        u_prev: Values | None = None,
    ) -> Problem:
        """The problem that `solve` solves, stacked as Az = b, Cz ≤ c with a cost a subsystem.

        z holds for each subsystem [u(0), x(1), …, u(N−1), x(N)]. Soft limits and coupled costs
        add slack variables.
        """
        return self._planner.problem(*self._read("problem", x, x_ref, u_ref, y_ref, d, u_prev)[:3])

    def reset(self) -> None:
        """Forget the warm start, the previous input, the last plan and the observer's estimate."""
        self._planner.solver.forget()
        self._plan = self._u_prev = self._d_prev = self._held = self._estimate = None
        self._failed = False

    def update(self, net: Network) -> None:
        """Take over a changed network, keeping the factors and multipliers of what is unchanged.

        Subsystems may join and leave; vectors follow the new network's order from now on.
        """
        before, u_prev, held, d_prev = self._usable(), self._u_prev, self._held, self._d_prev
        planner, estimator = self._build(net, before)
        estimate = None
        if self._estimator and self._estimate is not None:  # the old network took the last step
            estimate = self._estimator.predict(self._estimate, u_prev, d_prev)
        old, new, resting = before.signals, planner.signals, planner.resting_input()
        if u_prev is not None:
            u_prev = new["u"].carry(old["u"], u_prev, resting)
        if held is not None:
            held = new["u"].carry(old["u"], held, resting)
        if d_prev is not None:
            d_prev = new["d"].carry(old["d"], d_prev, new["d"].operating_point)
        if estimator and self._estimator:
            estimate = estimator.adopt(self._estimator, estimate, u_prev, d_prev)
        self._planner, self._estimator, self._estimate = planner, estimator, estimate
        self._u_prev, self._held, self._d_prev = u_prev, held, d_prev

    def to_iosystem(
        self, *, name: str | None = None, references: Sequence[str] = (), deviations: bool = False
    ) -> Any:
        """A copy of the controller as a python-control block, for `control.interconnect`.

        `references` names those of "x_ref", "u_ref", "y_ref" and "d" that become further inputs.
        With `deviations`, signals are measured from the operating point, as in `to_statespace`.
        """
        from dmpc.mpc.iosystem import to_iosystem

        return to_iosystem(self, name=name, references=references, deviations=deviations)

    def __repr__(self) -> str:
        net, method = self._net, self._options.settings.method
        return (
            f"MPC(subsystems={len(net)}, states={net.n_x}, inputs={net.n_u}, "
            f"horizon={self.horizon}, method={method!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        memory = self._usable().solver.memory()
        return self.__dict__ | {"_planner": (self._net, memory)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        net, memory = state["_planner"]
        self._planner = Planner(net, self._options, self._link)
        self._planner.solver.restore(memory)

    @property
    def _net(self) -> Network:
        return self._planner.net

    def _build(self, net: Network, previous: Planner | None) -> tuple[Planner, Estimator | None]:
        options, link = self._options, self._link
        with link.together("update" if previous else "MPC"):
            _check_network(net, options.local)
        options.check_agreement(net, link)
        net = net.copy()
        if link.size > 1:  # the planner checks the borders that an estimator relies on
            return Planner(net, options, link, previous), self._estimator_for(net)
        estimator = self._estimator_for(net)  # it may refuse, and the planner may spend `previous`
        return Planner(net, options, link, previous), estimator

    def _estimator_for(self, net: Network) -> Estimator | None:
        options, link = self._options, self._link
        if options.observer is None and not options.offset_free:
            return None
        if options.local:
            return Estimator(net, options.observer, options.offset_free, link)
        with link.together():
            return Estimator(net, options.observer, options.offset_free, Link())

    def _usable(self) -> Planner:
        """The planner, built again if an interrupted update has taken its memory."""
        if self._planner.solver.spent:
            self._planner = Planner(self._net, self._options, self._link)
        return self._planner

    def _read(self, call: str, *given: Any) -> tuple[Array, Array | None, Targets, Array | None]:
        """The state, the previous input, the targets and the estimator's memory for a solve."""
        if self._link.size == 1:
            measured, u_prev, targets = self._check(*given)
        else:
            self._link.traffic = Traffic()
            with self._link.together(call + self._planner.solver.progress):
                measured, u_prev, targets = self._check(*given)
        estimator = self._estimator
        if estimator is None:
            return measured, u_prev, targets, None
        if self._estimate is None or self._link.total(u_prev is None) or u_prev is None:
            memory = estimator.start()
        else:
            memory = estimator.predict(self._estimate, u_prev, self._d_prev)
        memory = estimator.correct(memory, measured)
        state, targets = estimator.aim(memory, targets)
        return state, u_prev, targets, memory

    def _check(
        self, x: Any, x_ref: Any, u_ref: Any, y_ref: Any, d: Any, u_prev: Any
    ) -> tuple[Array, Array | None, Targets]:
        signals = self._planner.signals
        kind = "x" if self._options.observer is None else "y"
        measured = signals[kind].vector(kind, x)
        u_prev = self._u_prev if u_prev is None else signals["u"].vector("u_prev", u_prev)
        if x_ref is None and u_ref is None and y_ref is None and d is None:
            return measured, u_prev, AT_REST
        if y_ref is not None and not (self._planner.weighs_outputs or self._options.offset_free):
            raise ValueError(
                "y_ref would have no effect, because no subsystem has an output weight: give Qy, "
                "or pass the x_ref and u_ref that dmpc.steady_state finds"
            )
        given = (("x", "x_ref", x_ref), ("u", "u_ref", u_ref), ("y", "y_ref", y_ref), ("d", "d", d))
        series = (None if v is None else signals[k].series(name, v) for k, name, v in given)
        return measured, u_prev, Targets(*series)

    def _hold(self, plan: Plan, u_prev: Array | None) -> Array:
        """The next input of the last good plan, if the user asked for that and there is one."""
        reason = explain(plan)
        if self._options.on_failure == "raise":
            raise SolveError(reason, plan)
        if self._held is None:
            raise SolveError(f"{reason}\nThere is no earlier good plan to hold to.", plan)
        left = self._held.shape[1]
        if left == 0:
            raise SolveError(f"{reason}\nThe last good plan has run out.", plan)
        u, self._held = self._planner.admissible(self._held[:, 0], u_prev), self._held[:, 1:]
        warnings.warn(  # last, because a filter on one rank may turn it into an error
            f"{reason}\nHolding to the last good plan, which has {left - 1} more inputs after "
            "this one; when it runs out, step raises SolveError.",
            SolveWarning,
            stacklevel=3,
        )
        return u


def _check_network(net: Network, local: bool) -> None:
    if not isinstance(net, Network):
        raise TypeError(
            f"net must be a dmpc.Network, got {type(net).__name__}; "
            "Network.from_statespace splits a python-control system"
        )
    if not net.dt:
        raise ValueError("the network is continuous (dt=0); pass net.sample(dt) to the controller")
    if not local and not len(net):
        raise ValueError("the network has no subsystem; add one with net.add")
    if not local and net._neighbors:
        raise ValueError(
            f"the network only names its neighbour {next(iter(net._neighbors))!r}; "
            "that needs comm and local=True"
        )
