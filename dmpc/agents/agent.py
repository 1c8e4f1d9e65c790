"""One agent in a process of its own."""

from __future__ import annotations

import os
import warnings
import weakref
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from time import perf_counter
from typing import Any, NoReturn, Self

from dmpc._types import Array
from dmpc.agents.base import AgentController
from dmpc.agents.decomposition import Assignment, Groups, agents_of, decompose
from dmpc.agents.mailbox import Mailbox
from dmpc.agents.node import Node
from dmpc.agents.transport import Transport
from dmpc.comm.link import CommunicationError
from dmpc.model import checks
from dmpc.model.keywords import KEYWORDS
from dmpc.model.network import Network
from dmpc.model.schedules import Schedules
from dmpc.qp.status import Status
from dmpc.solvers.settings import positive_number

# Parts of the time limit. A solver looks at the clock between iterations, and the operating system
# may wake the process late.
_FOR_ROUNDS = 0.75
_FOR_SOLVES = 0.85
_LONGEST_WAIT = 1 / 3  # of the time left, so that a silent neighbour leaves time for the others
_LONGEST_STEP = 86_400.0  # seconds


class MismatchError(CommunicationError, ValueError):
    """A neighbour's horizon, period or couplings differ. `plan` was made without it."""

    plan: Any = None


class Agent(AgentController):
    """The controller of one subsystem or group, which talks to its neighbours over TCP.

    It needs pyzmq. Use it in a `with` block, or call `close`.

    Parameters
    ----------
    net
        A discrete linear network, of which it reads only `net.neighbourhood(name)`.
    name
        Its subsystem, or its group.
    horizon
        The number of steps N to plan, the same for all agents.
    addresses
        "tcp://HOST:PORT" for this agent, which binds that alone, and for each neighbour.
    keys
        The folder with its secret key and its neighbours' public keys, from `dmpc keys`.
    rounds, time_limit
        The most rounds of messages in a step, and the seconds within which a step returns.
        Running out of either is a step's normal end.
    groups
        For an agent with several subsystems, their names.
    tol
        The error allowed in the input of a plan that is called solved, as a share of its range.
    terminal
        "equality" puts x(N) on its reference.
    """

    def __init__(
        self,
        net: Network,
        name: str,
        horizon: int,
        *,
        addresses: Mapping[str, str],
        keys: str | os.PathLike[str],
        rounds: int = 10,
        time_limit: float = 1.0,
        groups: Groups | None = None,
        tol: float = 1e-4,
        terminal: str | None = None,
    ) -> None:
        super().__init__(horizon, rounds, tol, terminal)
        self._name, self._time_limit = name, positive_number("time_limit", time_limit)
        if self._time_limit > _LONGEST_STEP:
            raise ValueError(
                f"time_limit must be at most {_LONGEST_STEP:,.0f} s, got {time_limit!r}"
            )
        if not isinstance(keys, str | os.PathLike):
            raise TypeError(f"keys must be the folder that `dmpc keys` wrote, got {keys!r:.80}")
        net, found = self._neighbourhood(net, groups)
        self._transport = Transport(name, addresses, Path(keys))
        self._close = weakref.finalize(self, self._transport.close)
        try:
            peers = self._transport.look_up(found[name].borders(), addresses)
            self._install(net, found, {name: found[name]})
            self._transport.open(peers)
        except BaseException:
            self._close()
            raise
        self._addresses, self._groups, self._mailbox = dict(addresses), groups, Mailbox()

    @property
    def neighbours(self) -> tuple[str, ...]:
        """The agents that it exchanges messages with."""
        return tuple(self._node.borders)

    @property
    def current_step(self) -> int:
        """The number of the latest step, on which neighbours agree; −1 before the first."""
        return self._node.step

    @property
    def dropped(self) -> Counter[str]:
        """How many messages and connections were refused, by reason."""
        return self._node.dropped + self._transport.dropped

    def step(self, x: Any, *, u_prev: Any = None, **schedules: Any) -> Array:
        """The input to apply now. Neighbours must call it at about the same time.

        The arguments are those of `MPC.step`, for the agent's own subsystems and hosted rows.

        Returns
        -------
        array
            Its own inputs, within their limits. `plan` says how good they are.

        Raises
        ------
        CommunicationError
            If a neighbour's horizon, period or couplings do not match. It is a `ValueError` too.
        """
        started, node = perf_counter(), self._node
        self._check_open()
        x, u_prev, paid, targets = self._read(x, u_prev, schedules)
        self._check_hosted(targets.schedules)
        for name, border in node.borders.items():
            if not border.answered:
                self._transport.redial(name)
        node.begin(x, u_prev, paid, targets.schedules)
        self._mailbox.begin(node)
        status = self._negotiate(started)
        plan = self._assemble(status, {node.name: node.consensus.their_values}, targets, started)
        for name, border in node.borders.items():
            if border.mismatch:
                error = MismatchError(
                    f"agent {node.name!r} does not match its neighbour {name!r}, which "
                    f"{border.mismatch}"
                )
                error.plan = plan
                raise error
        return self._apply(plan, paid)

    def update(
        self,
        net: Network,
        *,
        addresses: Mapping[str, str] | None = None,
        groups: Groups | None = None,
    ) -> None:
        """Take over a changed network, as when a neighbour is plugged in or leaves.

        Parameters
        ----------
        net
            Both ends of a coupling or row that changes must update between the same two steps.
        addresses
            Those of new neighbours, or of ones that have moved. Their keys are read again.
        groups
            New groups. Left out, those in use stay.
        """
        self._check_open()
        groups = self._groups if groups is None else groups
        net, found = self._neighbourhood(net, groups)
        addresses = {**self._addresses, **(addresses or {})}
        if addresses[self._name] != self._transport.address:
            raise ValueError(f"agent {self._name!r} cannot move from {self._transport.address}")
        peers = self._transport.look_up(found[self._name].borders(), addresses)
        self._install(net, found, {self._name: found[self._name]})
        self._transport.connect(peers)
        self._addresses, self._groups = addresses, groups

    def close(self) -> None:
        """Give up the address and the connections. The neighbours then find this agent silent."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Agent holds sockets and cannot be copied; build it in its own process")

    def __repr__(self) -> str:
        return f"Agent({self._name!r}, horizon={self.horizon}, address={self._transport.address!r})"

    @property
    def _node(self) -> Node:
        return self._nodes[self._name]

    def _negotiate(self, started: float) -> Status:
        """The rounds of one step."""
        node, mailbox, transport = self._node, self._mailbox, self._transport
        end, deadline = (started + part * self._time_limit for part in (_FOR_ROUNDS, _FOR_SOLVES))
        self._receive(started, end)
        node.solve(deadline)
        while node.has_plan and node.round < self._rounds and perf_counter() < end:
            if node.termination.solved or (node.round and mailbox.exhausted(node)):
                break
            transport.send(node.messages())
            self._wait(end)
            mailbox.deliver(node)
            node.solve(deadline)
        node.finish(deadline)
        if node.has_plan:
            transport.send(node.messages(closing=True))
        transport.unsent.clear()
        if node.termination.solved and node.near_convergence:
            return Status.SOLVED
        return Status.TIME_LIMIT if perf_counter() >= end else Status.MAX_ITER

    def _wait(self, end: float) -> None:
        """Receive until the round is complete, or the node has moved to a later step."""
        node, now = self._node, perf_counter()
        until = now + _LONGEST_WAIT * (end - now)
        self._receive(now, end)
        while node.round and perf_counter() < until:
            connecting = node.round == 1 and self._transport.unsent
            if self._mailbox.complete(node) and not connecting:
                break
            self._receive(until, end)

    def _receive(self, until: float, end: float) -> None:
        """Wait for messages until that time, and read those that are there until the `end`."""
        node = self._node
        for sender, data in self._transport.receive(until):
            if sender and (message := node.admit(sender, data)):
                self._mailbox.put(node, sender, message)
            if perf_counter() >= end:
                break

    def _neighbourhood(
        self, net: Network, groups: Groups | None
    ) -> tuple[Network, dict[str, Assignment]]:
        name, agent_of = self._name, agents_of(net, groups)
        own = [member for member, agent in agent_of.items() if agent == name]
        if not own:
            if name in agent_of:
                raise ValueError(f"subsystem {name!r} belongs to the agent {agent_of[name]!r}")
            raise ValueError(checks.unknown("agent", name, dict.fromkeys(agent_of.values())))
        for member in (groups or {}).get(name, own):
            if member not in net._subsystems:
                raise ValueError(f"the network does not describe {member!r}, of agent {name!r}")
        net = net.neighbourhood(*own)
        return net, decompose(net, {k: agent_of[k] for k in net._members})

    def _check_open(self) -> None:
        if not self._close.alive:
            raise ValueError(f"agent {self._name!r} is closed")

    def _check_hosted(self, schedules: Schedules) -> None:
        for key, given in schedules.given.items():
            kind = KEYWORDS[key].signal
            for entry in set(given.nonzero()[0].tolist()) - set(self._node.entries[kind].tolist()):
                row = self._reader.signals[kind].locate(entry)[0]
                part = self._net._joint[row]
                host = min(self._agent_of[member] for member in part.x | part.u)
                warnings.warn(
                    f"{key} of {row!r} has no effect at agent {self._name!r}; give it to the "
                    f"host, {host!r}",
                    stacklevel=3,
                )
