"""The receding-horizon controller."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from inspect import cleandoc
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike

from dmpc._types import Array
from dmpc.comm.link import connect
from dmpc.estimation.observer import Observer
from dmpc.model import keywords
from dmpc.model.network import Network
from dmpc.mpc import iosystem
from dmpc.mpc.memory import Memory
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan
from dmpc.mpc.stepping import Stepping
from dmpc.problem.problem import Problem
from dmpc.solvers.settings import Settings, positive_number

Values = ArrayLike | Mapping[str, Any]


class MPC(Stepping):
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
        link = connect(comm, timeout)
        with link.together("MPC"):
            positive_number("timeout", timeout)
            options = Options(
                horizon=horizon,
                settings=Settings(method, tol, max_iter, time_limit, verbose),
                terminal=terminal,
                on_failure=on_failure,
                warm_start=warm_start,
                local=local,
                observer=Observer()
                if observer is True
                else None
                if observer is False
                else observer,
                offset_free=offset_free,
                threads=threads,
                moves=moves,
                real_time=real_time,
            )
            if local and comm is None:
                raise ValueError("local=True needs comm, the communicator of the ranks")
        super().__init__(net, options, link)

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
        started = perf_counter()
        return self._step(self._read("step", x, u_prev, schedules), started)

    def solve(self, x: Values, *, u_prev: Values | None = None, **schedules: Any) -> Plan:
        """The plan that `step` would follow, without applying it. Failure is a status here.

        The arguments are those of `step`.
        """
        started = perf_counter()
        return self._solve(self._read("solve", x, u_prev, schedules), started)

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
        self._update(net)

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


MPC.step.__doc__ = cleandoc(MPC.step.__doc__ or "").replace("{schedules}\n", keywords.DOC)
