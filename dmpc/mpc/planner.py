"""From a state and targets to a plan, for one version of the network."""

from functools import cached_property
from time import perf_counter

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.horizon.conflicts import Conflict, conflicts
from dmpc.horizon.horizon import Horizon
from dmpc.horizon.share import Share
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan
from dmpc.problem.problem import Problem
from dmpc.qp.general import Certificate
from dmpc.qp.stacking import Stacking
from dmpc.qp.status import Status
from dmpc.solvers.staged import StagedSolver

AT_REST = Targets()


class Planner:
    """Its vectors are the user's: whole ones, or with `local=True` the rank's own."""

    _horizon: Horizon

    def __init__(
        self, net: Network, options: Options, link: Link, previous: "Planner | None" = None
    ) -> None:
        self.net, self._options, self._link = net, options, link
        self._share: Share | None = None
        if link.size > 1 and not options.local:
            self._share = Share(net, link, previous._share if previous else None)
        self._horizon = horizon = Horizon(
            self._share.net if self._share else net,
            options.horizon,
            options.terminal == "equality",
            link,
            previous._horizon if previous else None,
        )
        self.signals = (self._share or horizon).signals
        self.solver: StagedSolver = StagedSolver(
            horizon.aim(AT_REST) if horizon.has_point else horizon.qp,
            options.settings,
            options.thread_count,
            previous.solver if previous else None,
            horizon.row_map,
        )
        self._past = np.zeros(horizon.qp.owned)
        self._targets = AT_REST
        self._rows = horizon.inputs, horizon.states
        if self._share:
            self._lines = [int(n[0]) for n in link.gather(np.array([horizon.qp.owned]))]
            first = sum(self._lines[: link.rank])
            self._rows = (
                self._share.whole("u", first + horizon.inputs),
                self._share.whole("x", first + horizon.states),
            )

    def plan(self, x: Array, u_prev: Array | None, targets: Targets, started: float) -> Plan:
        horizon, solver, link, share = self._horizon, self.solver, self._link, self._share
        if share:
            x, u_prev = share.own("x", x), None if u_prev is None else share.own("u", u_prev)
        changed = targets is not self._targets and not _equal(targets, self._targets)
        if link.total(changed) if link.size > 1 else changed:
            self._targets = _UNKNOWN
            solver.update_vectors(horizon.aim(share.own_targets(targets) if share else targets))
            self._targets = targets
        self._past[horizon.states] = x
        if horizon.has_moves:
            u_prev = horizon.resting_input if u_prev is None else u_prev
            self._past[horizon.inputs] = u_prev
        if not self._options.warm_start:
            solver.forget()

        solution = solver.solve(self._past, self._options.settings.deadline(started))

        signals = solution.iterate.z.copy()
        failed = solution.status is not Status.SOLVED
        if failed:
            signals[horizon.inputs] = np.nan_to_num(signals[horizon.inputs])
        if horizon.has_moves or failed:
            signals[horizon.inputs, 1] = horizon.admissible(signals[horizon.inputs, 1], u_prev)
        if share:
            signals = link.join(signals, self._lines)
        plan = Plan(self.net, solution, signals, self._rows)
        if solution.certificate is not None:
            plan.conflicts = self._conflicts(solution.certificate)
        if link.size > 1:
            plan._count(link.traffic)
        plan.solve_time = perf_counter() - started
        return plan

    def first_input(self, plan: Plan) -> Array:
        return plan._signals[:, 1][self._rows[0]]

    def resting_input(self) -> Array:
        """The input assumed where no previous one is known."""
        own = self._horizon.resting_input
        return self._share.whole("u", own) if self._share else own

    @cached_property
    def weighs_outputs(self) -> bool:
        """Whether an output reference can matter; other ranks may be the ones to use it."""
        parts = self.net._subsystems.values()
        return self._options.local or any(part.Qy is not None for part in parts)

    def admissible(self, u: Array, u_prev: Array | None) -> Array:
        """The input nearest to u that keeps the input and rate limits."""
        if not self._share:
            return self._horizon.admissible(u, u_prev)
        share = self._share
        before = None if u_prev is None else share.own("u", u_prev)
        return share.whole("u", self._horizon.admissible(share.own("u", u), before))

    def problem(self, x: Array, u_prev: Array | None, targets: Targets) -> Problem:
        """The whole problem in the paper's form. It leaves the solver as it is."""
        horizon, flat = self._whole
        past = np.zeros(horizon.qp.owned)
        past[horizon.states] = x
        past[horizon.inputs] = horizon.resting_input if u_prev is None else u_prev
        return Problem._from_share(
            flat.qp(horizon.aim(targets), past), self.net.names, horizon.names
        )

    @cached_property
    def _whole(self) -> tuple[Horizon, Stacking]:
        horizon = self._horizon
        if self._share:
            horizon = Horizon(self.net, horizon.steps, horizon.pinned, Link())
        elif self._link.size > 1:
            raise ValueError("problem() shows the whole problem, which no rank has with local=True")
        return horizon, Stacking(horizon.qp)

    def _conflicts(self, certificate: Certificate) -> tuple[Conflict, ...]:
        own = [vars(found) for found in conflicts(self._horizon, certificate)]
        everyone = (fields for rank in self._link.gather_json(own) for fields in rank)
        found = [Conflict(**fields | {"steps": tuple(fields["steps"])}) for fields in everyone]
        return tuple(sorted(found, key=lambda c: (c.limit in ("u_min", "u_max"), c.shortfall)))


_UNKNOWN = Targets(np.zeros(0))  # equal to no real targets: setting them was interrupted


def _equal(a: Targets, b: Targets) -> bool:
    return all(
        p is q or (p is not None and q is not None and p.shape == q.shape and (p == q).all())
        for p, q in zip(a, b, strict=True)
    )
