"""All of a network's agents in one process, on simulated links."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.agents.base import AgentController
from dmpc.agents.decomposition import Groups, agents_of, decompose
from dmpc.agents.links import Links, Medium
from dmpc.agents.node import Node
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.mpc.memory import Memory
from dmpc.qp.status import Status


class Agents(AgentController):
    """A controller for each subsystem, all in this process. It steps like an `MPC`.

    The agents run the code of an `Agent` and exchange the same messages, over simulated links.

    Parameters
    ----------
    net, horizon
        A discrete linear network, and the number of steps N to plan.
    rounds
        The most rounds of messages in a step. Running out of them is a step's normal end.
    links
        How messages are lost and delayed. By default, none is.
    groups
        For an agent with several subsystems, their names. Any other subsystem is an agent of its
        own name.
    tol
        The error allowed in the input of a plan that is called solved, as a share of its range.
    terminal
        "equality" puts x(N) on its reference.

    Examples
    --------
    >>> net = Network(dt=1)
    >>> for name in ("a", "b"):
    ...     net.add(name, A=1, B=1)
    >>> net.constrain("supply", u={"a": 1, "b": 1}, upper=1)
    >>> Agents(net, horizon=1, rounds=200).step([-3, -4]).round(3)
    array([0.25, 0.75])
    """

    def __init__(
        self,
        net: Network,
        horizon: int,
        *,
        rounds: int = 10,
        links: Links | None = None,
        groups: Groups | None = None,
        tol: float = 1e-4,
        terminal: str | None = None,
    ) -> None:
        super().__init__(horizon, rounds, tol, terminal)
        if not isinstance(links, Links | None):
            raise TypeError(f"links must be a dmpc.Links, got {links!r:.80}")
        self._links = links or Links()
        self.update(net, groups=groups)
        for pair in self._links.down or ():
            for name in pair:
                if name not in self._nodes:
                    raise ValueError(f"down: {checks.unknown('agent', name, self._nodes)}")
            if pair[1] not in self._nodes[pair[0]].borders:
                raise ValueError(
                    f"down: agents {pair[0]!r} and {pair[1]!r} exchange no messages; the "
                    f"neighbours of {pair[0]!r} are {[*self._nodes[pair[0]].borders]!r:.200}"
                )
        self.reset()

    @property
    def neighbours(self) -> dict[str, tuple[str, ...]]:
        """For each agent, those that it exchanges messages with."""
        return {name: tuple(node.borders) for name, node in self._nodes.items()}

    def step(self, x: Any, *, u_prev: Any = None, **schedules: Any) -> Array:
        """The input to apply now. The arguments are those of `MPC.step`.

        Returns
        -------
        array
            All subsystems' inputs, each within its own limits. `plan` says how good they are.
        """
        started, nodes = perf_counter(), self._nodes
        x, u_prev, paid, targets = self._read(x, u_prev, schedules)
        step = max(node.step for node in nodes.values()) + 1
        for node in nodes.values():
            node.step = step - 1  # an interrupted step may have left some behind
            node.begin(x, u_prev, paid, targets.schedules)
            node.solve()
        for _ in range(self._rounds):
            if self._solved() or not all(node.has_plan for node in nodes.values()):
                break
            sent = [
                (a, b, data) for a, node in nodes.items() for b, data in node.messages().items()
            ]
            for sender, receiver, data in self._medium.exchange(step, sent):
                if message := nodes[receiver].admit(sender, data):
                    nodes[receiver].hear(sender, message)
            for node in nodes.values():
                node.solve()
        for node in nodes.values():
            node.finish()
        status = Status.SOLVED if self._solved() else Status.MAX_ITER
        theirs = {name: self._neighbours_values(node) for name, node in nodes.items()}
        return self._apply(self._assemble(status, theirs, targets, started), paid)

    def reset(self) -> None:
        """Forget all that earlier steps have left, and start the links again from step 0."""
        for node in self._nodes.values():
            node.forget()
            node.step = -1
            node.dropped.clear()
        self._plan, self._memory, self._medium = None, Memory(), Medium(self._links)

    def update(self, net: Network, *, groups: Groups | None = None) -> None:
        """Take over a changed network. Neighbours whose couplings stay keep what they agreed.

        Parameters
        ----------
        net
            Subsystems may join and leave; vectors follow its order from now on.
        groups
            New groups. Left out, those in use stay, without the subsystems that have left.
        """
        if groups is None and self._groups and isinstance(net, Network):
            kept = {agent: [k for k in names if k in net] for agent, names in self._groups.items()}
            groups = {agent: names for agent, names in kept.items() if names}
        found = decompose(net, agents_of(net, groups))
        if net._neighbors:
            raise ValueError(
                f"the network only names its neighbour {next(iter(net._neighbors))!r}; Agents need "
                "the whole network, and a neighbourhood is for one Agent"
            )
        self._install(net.copy(), found, found)
        self._groups = {agent: list(names) for agent, names in (groups or {}).items()}
        if hasattr(self, "_medium"):
            self._medium.clear()

    def __repr__(self) -> str:
        return f"Agents(agents={len(self._nodes)}, horizon={self.horizon}, rounds={self._rounds})"

    def _solved(self) -> bool:
        """Seen from outside. Separate processes need more rounds to find the same out."""
        return all(node.converged for node in self._nodes.values())

    def _neighbours_values(self, node: Node) -> Array:
        """The common signals as the neighbours have them now, heard or not."""
        values = np.empty_like(node.consensus.values)
        for name, border in node.borders.items():
            other = self._nodes[name]
            values[border.lines] = other.consensus.values[other.borders[node.name].lines]
        return values
