"""What `Agents` and `Agent` have in common: the user's arguments going in, a plan coming out."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.agents.decomposition import Assignment, Groups
from dmpc.agents.local_network import check_schedules
from dmpc.agents.node import Node
from dmpc.horizon.targets import Targets
from dmpc.model.naming import check_order
from dmpc.model.network import Network
from dmpc.model.reader import ScheduleReader
from dmpc.mpc.arguments import Arguments
from dmpc.mpc.memory import Memory
from dmpc.mpc.options import Options
from dmpc.mpc.plan import Plan, SolveError, SolveWarning, explain
from dmpc.qp.staged import Iterate
from dmpc.qp.status import Status
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings, positive_integer

_MOST_ROUNDS = 10**9  # a message numbers its round with 32 bits


class AgentPlan(Plan):
    """The `Plan` of agents. Its `rounds`, `messages` and `bytes` are the busiest agent's.

    Attributes
    ----------
    disagreement : float
        The largest gap left between neighbours, as a share of the signal's range.
    silent : tuple of str
        The agents that a neighbour has not heard in this step.
    """

    disagreement = 0.0
    silent: tuple[str, ...] = ()


class AgentController:
    """A controller whose work is done by nodes: all of a network's, or a single one."""

    _net: Network
    _reader: ScheduleReader

    def __init__(self, horizon: int, rounds: int, tol: float, terminal: str | None) -> None:
        self._options = Options(
            horizon,
            Settings("auto", tol),
            terminal,
            on_failure="raise",
            warm_start=True,
            local=False,
            observer=None,
            offset_free=False,
            threads=1,
        )
        self._rounds = positive_integer("rounds", rounds)
        if self._rounds > _MOST_ROUNDS:
            raise ValueError(f"rounds must be at most {_MOST_ROUNDS:,}, got {rounds!r}")
        self._nodes: dict[str, Node] = {}
        self._groups: Groups | None = None
        self._plan: AgentPlan | None = None
        self._memory = Memory()

    @property
    def horizon(self) -> int:
        """The number of planned steps, N."""
        return self._options.horizon

    @property
    def network(self) -> Network:
        """A copy of the model. To change it, edit the copy and pass it to `update`."""
        return self._net.copy()

    @property
    def plan(self) -> AgentPlan | None:
        """The latest step's `Plan`, which also has `disagreement` and `silent`."""
        return self._plan

    @property
    def dropped(self) -> Counter[str]:
        """How many messages that arrived were not used, by reason."""
        return sum((node.dropped for node in self._nodes.values()), Counter())

    def _previous_input(self) -> Array:
        """The input that the next step takes as the previous one."""
        return self._resting_input() if self._memory.u_prev is None else self._memory.u_prev

    @property
    def _paid(self) -> dict[str, float]:
        """The peaks that the next step takes as paid."""
        return self._memory.paid_by(self._net._meters)

    def _install(
        self, net: Network, found: Mapping[str, Assignment], own: Mapping[str, Assignment]
    ) -> None:
        """Build the nodes of the `own` agents, which continue from those of the same name."""
        if self._nodes:
            check_order(self._net._subsystems, net._subsystems, "the agents' memory")
        reader = ScheduleReader(net)
        nodes = {name: Node(net, part, reader, self._options) for name, part in own.items()}
        step = max((node.step for node in self._nodes.values()), default=-1)
        for name, node in nodes.items():
            node.step = step
            if name in self._nodes:
                node.adopt(self._nodes[name])
        u_prev, paid, self._nodes = self._memory.u_prev, self._memory.paid, nodes
        old, new = self._reader.signals if u_prev is not None else {}, reader.signals
        self._net, self._reader = net, reader
        self._arguments = Arguments(net, reader, self._options)
        self._agent_of = {name: agent for agent, part in found.items() for name in part.subsystems}
        if u_prev is not None:
            self._memory = Memory(
                u_prev=new["u"].remap(old["u"], u_prev, self._resting_input()),
                paid=None if paid is None else new["meter"].remap(old["meter"], paid, np.zeros(1)),
            )

    def _read(self, x: Any, u_prev: Any, keywords: Mapping[str, Any]) -> tuple[Any, ...]:
        """The state, the previous input, the peaks paid and the targets. It changes nothing."""
        x, u_prev, paid, targets = self._arguments.read(self._memory, x, u_prev, keywords, False)
        check_schedules(targets.schedules, self._agent_of)
        return x, u_prev, paid, targets

    def _assemble(
        self, status: Status, their_values: Mapping[str, Array], targets: Targets, started: float
    ) -> AgentPlan:
        """The nodes' plans as one, each judged by what it has as its neighbours' plans."""
        nodes, signals, steps = self._nodes.values(), self._reader.signals, self.horizon
        n_u, n_x = signals["u"].size, signals["x"].size
        z = np.zeros((n_u + n_x, steps + 1))
        flows, prices = (np.full((signals[kind].size, steps), np.nan) for kind in ("meter", "row"))
        cost = violation = 0.0
        for node in nodes:
            part, own = node.problem.plan(their_values[node.name]), node.entries
            z[own["u"], 1:], z[n_u + own["x"]] = part.inputs, part.states
            flows[own["meter"]], prices[own["row"]] = part.flows, part.shadow_prices
            cost, violation = cost + part.cost, max(violation, part.violation)
        conflicts = tuple(found for node in nodes for found in node.problem.conflicts)
        failures = [node.status for node in nodes if not node.has_plan]
        status = next(filter(None, failures), Status.INFEASIBLE if conflicts else status)
        rounds = max(node.round for node in nodes)
        solution = Solution(status, Iterate(z, prices), rounds, "admm", cost, violation)
        plan = AgentPlan(self._net, solution, z, (np.arange(n_u), n_u + np.arange(n_x)))
        plan._targets, plan._flows = targets, flows
        plan._multipliers = prices if status is Status.SOLVED else np.nan * prices
        plan.conflicts = conflicts
        plan.unbounded = tuple(text for node in nodes for text in node.problem.unbounded)
        plan.disagreement = max(n.consensus.disagreement(their_values[n.name]) for n in nodes)
        plan.silent = tuple(sorted({name for node in nodes for name in node.silent}))
        plan.rounds, plan.messages = rounds, max(node.sent for node in nodes)
        plan.bytes = max(node.sent_bytes for node in nodes)
        plan.solve_time = perf_counter() - started
        self._plan = plan
        return plan

    def _apply(self, plan: AgentPlan, paid: Array | None) -> Array:
        """The plan's first input, remembered as applied."""
        for node in self._nodes.values():
            if not node.has_plan and node.status is not Status.TIME_LIMIT:
                raise SolveError(f"agent {node.name!r}: {explain(plan)}", plan)
        u = plan.inputs[:, 0].copy()
        assert plan._flows is not None
        paid = np.fmax(plan._flows[:, 0], 0.0 if paid is None else paid)
        self._memory = Memory(u_prev=u.copy(), paid=paid)
        if plan.conflicts:
            warnings.warn(
                f"{explain(plan)}\nThe input keeps its own limits and exceeds the others little.",
                SolveWarning,
                stacklevel=3,
            )
        return u

    def _resting_input(self) -> Array:
        u = np.zeros(self._reader.signals["u"].size)
        for node in self._nodes.values():
            u[node.entries["u"]] = node.problem.resting_input()
        return u
