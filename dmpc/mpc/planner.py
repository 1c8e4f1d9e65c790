"""From a state and targets to a plan, for one version of the network."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.horizon.conflicts import Conflict, conflicts, unlimited_inputs
from dmpc.horizon.horizon import Horizon
from dmpc.horizon.partition import Partition
from dmpc.horizon.pattern import Scheduled
from dmpc.horizon.solver import HorizonSolver, MakeSolver, linear_solver
from dmpc.horizon.targets import NO_TARGETS, Targets
from dmpc.model.delays import Expansion
from dmpc.model.network import Network
from dmpc.model.reader import ScheduleReader
from dmpc.model.signals import Signal
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan
from dmpc.problem.problem import Problem
from dmpc.qp.stacking import Stacking
from dmpc.qp.status import Status
from dmpc.solvers.method import Solution
from dmpc.solvers.staged import StagedSolver

_SOLVED = Status.SOLVED  # an enum's member is slow to look up


class Planner:
    """Its vectors are whole ones, or with `local=True` the rank's own.

    It plans for `model`, the network without dead time that `expansion` makes of `net`. States and
    targets that it is given are the model's, while plans show only the user's states.
    """

    def __init__(
        self,
        net: Network,
        expansion: Expansion[Network] | None,
        options: Options,
        link: Link,
        previous: "Planner | None" = None,
        scheduled: Scheduled = frozenset(),
    ) -> None:
        self.net, self.expansion, self._options, self._link = net, expansion, options, link
        self.model: Network = expansion.network if expansion else net
        self._partition: Partition | None = None
        if link.size > 1 and not options.local:
            self._partition = Partition(self.model, link, previous._partition if previous else None)
        horizon = Horizon(
            self._partition.net if self._partition else self.model,
            options.horizon,
            options.terminal == "equality",
            link,
            previous._horizon if previous else None,
            previous._horizon.scheduled if previous else scheduled,
            options.move_steps,
            {name: part.n_x for name, part in net._subsystems.items()} if expansion else None,
        )
        self._nonlinear = link.total(net._nonlinear) > 0  # with local=True, on any rank
        self._own: HorizonSolver = HorizonSolver(
            horizon,
            options.settings,
            options.thread_count,
            previous._own if previous else None,
            _nonlinear_solver(options.real_time) if self._nonlinear else linear_solver,
        )
        self.reader = ScheduleReader(
            net, None if expansion else (self._partition or horizon).signals
        )
        self._has_limits = bool(self.model._joint) and bool(self.reader.signals["row"].size)
        self._adopt_pattern()

    @property
    def signals(self) -> Mapping[str, Signal]:
        """The layouts of the user's vectors."""
        return self.reader.signals

    @property
    def _horizon(self) -> Horizon:
        return self._own.horizon

    def plan(
        self, x: Array, u_prev: Array | None, paid: Array | None, targets: Targets, started: float
    ) -> Plan:
        own, link, partition = self._own, self._link, self._partition
        if partition:
            x, u_prev, paid = map(partition.own, ("x", "u", "meter"), (x, u_prev, paid))
            targets = targets if targets is NO_TARGETS else partition.own_targets(targets)
        if targets is not own.targets or link.size > 1:
            self._load(targets)
        horizon, solver = own.horizon, own.solver
        if not self._options.warm_start:
            solver.forget()

        past = horizon.past(x, u_prev, paid)
        solution = solver.solve(past, self._options.settings.deadline(started))

        z, failed = solution.iterate.z.copy(), solution.status is not _SOLVED
        if failed:
            z[horizon.inputs] = np.nan_to_num(z[horizon.inputs])
        if horizon.has_moves or failed or (targets is not NO_TARGETS and targets.scheduled):
            z[horizon.inputs, 1] = horizon.admissible(z[horizon.inputs, 1], u_prev, own.qp)
        plan = Plan(self.net, solution, link.join(z, self._lines) if partition else z, self._rows)
        if horizon.meters:
            plan._flows = self._whole("meter", horizon.meters.flows(z, targets))
            plan.cost += horizon.meters.constant(past, targets)
        if self._has_limits:
            plan._multipliers = self._whole("row", self._shadow_prices(solution))
        if self._nonlinear:
            plan.note, plan.linearizations = solver.note, solver.linearizations  # type: ignore[attr-defined]
        if failed:
            self._diagnose(plan, solution, targets)
        if link.size > 1:
            plan._count(link.traffic)
        plan.solve_time = perf_counter() - started
        return plan

    def resting_input(self) -> Array:
        """The input assumed where no previous one is known."""
        return self._whole("u", self._horizon.resting_input)

    def admissible(self, u: Array, u_prev: Array | None) -> Array:
        """The input nearest to u that keeps the input and rate limits of the last solve."""
        u, u_prev = self._own_part("u", u), self._own_part("u", u_prev)
        return self._whole("u", self._horizon.admissible(u, u_prev, self._own.qp))

    def flows(self, x: Array, u: Array) -> Array | None:
        """The meters' flows if u is applied at x, with the base loads of the last solve."""
        horizon = self._horizon
        if horizon.meters is None:
            return None
        z = np.zeros((horizon.qp.owned, 2))
        z[horizon.states, 0], z[horizon.inputs, 1] = self._own_part("x", x), self._own_part("u", u)
        return self._whole("meter", horizon.meters.flows(z, self._own.targets or NO_TARGETS))[:, 0]

    def problem(
        self, x: Array, u_prev: Array | None, paid: Array | None, targets: Targets
    ) -> Problem:
        """The whole problem in the paper's form. It leaves the solver as it is."""
        if self._nonlinear:
            raise ValueError("problem() shows a quadratic program, and a network with f has none")
        horizon = self._unpartitioned
        if missing := horizon.missing(targets):
            horizon = horizon.reserving(missing)
        staged, past = horizon.problem(targets), horizon.past(x, u_prev, paid)
        qp = Stacking(staged).qp(staged, past)
        if horizon.meters:
            qp = replace(qp, constant=qp.constant + horizon.meters.constant(past, targets))
        return Problem._from_share(qp, staged.names, horizon.names)

    def snapshot(self) -> tuple[Any, ...]:
        """All that `restored` needs to make a planner that continues in the same way."""
        own = self._own
        return self.net, self.expansion, own.horizon.scheduled, own.targets, own.solver.memory()

    @classmethod
    def restored(cls, snapshot: tuple[Any, ...], options: Options, link: Link) -> "Planner":
        net, expansion, scheduled, targets, memory = snapshot
        planner = cls(net, expansion, options, link, scheduled=scheduled)
        planner._load(targets or NO_TARGETS)
        planner.solver.restore(memory)
        return planner

    @cached_property
    def _unpartitioned(self) -> Horizon:
        own = horizon = self._horizon
        if self._partition:
            shape = self.model, own.steps, own.pinned, Link()
            horizon = Horizon(*shape, moves=own.moves, visible=own.visible)
        elif self._link.size > 1:
            raise ValueError("problem() shows the whole problem, which no rank has with local=True")
        return horizon

    def _load(self, targets: Targets) -> None:
        try:
            self._own.load(targets)
        finally:
            if self._own.solver is not self.solver:
                self._adopt_pattern()

    def _adopt_pattern(self) -> None:
        """Take the solver, and find the user's inputs and states among all ranks' variables."""
        horizon, link = self._horizon, self._link
        inputs, states = horizon.inputs, horizon.states
        if self._partition:
            self._lines = [int(n[0]) for n in link.gather(np.array([horizon.qp.owned]))]
            first = sum(self._lines[: link.rank])
            inputs, states = self._whole("u", first + inputs), self._whole("x", first + states)
        self._rows = inputs, states[self.expansion.states] if self.expansion else states
        self._all_limits_have_rows = self._has_limits and bool((horizon.limit_rows >= 0).all())
        self.solver: StagedSolver = self._own.solver

    def _shadow_prices(self, solution: Solution) -> Array:
        rows = self._horizon.limit_rows
        if solution.status is not _SOLVED:
            return np.full((len(rows), self._options.horizon), np.nan)
        if self._all_limits_have_rows:
            return solution.iterate.multipliers_of(rows)
        prices = np.zeros((len(rows), self._options.horizon))
        prices[rows >= 0] = solution.iterate.multipliers_of(rows[rows >= 0])
        return prices

    def _diagnose(self, plan: Plan, solution: Solution, targets: Targets) -> None:
        """Put the reason for a failure in the user's terms, the same on all ranks."""
        if solution.ray is not None:
            own = unlimited_inputs(self._horizon, solution.ray)
            plan.unbounded = tuple(text for rank in self._link.gather_json(own) for text in rank)
        if solution.certificate is not None:
            found = conflicts(self._horizon, solution.certificate, targets.schedules)
            everyone = self._link.gather_json([vars(conflict) for conflict in found])
            found = [
                Conflict(**fields | {key: tuple(fields[key]) for key in ("steps", "values")})
                for rank in everyone
                for fields in rank
            ]
            found.sort(key=lambda c: (c.limit in ("u_min", "u_max", "moves"), c.shortfall))
            plan.conflicts = tuple(found)

    def _own_part(self, kind: str, whole: Any) -> Any:
        return self._partition.own(kind, whole) if self._partition else whole

    def _whole(self, kind: str, own: Any) -> Any:
        return self._partition.whole(kind, own) if self._partition else own


def _nonlinear_solver(real_time: bool) -> MakeSolver:
    from dmpc.nonlinear.sqp import SQP  # linear networks import nothing of it

    return partial(SQP, real_time=real_time)  # type: ignore[return-value]
