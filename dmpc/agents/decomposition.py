"""Which subsystems and rows each agent has, and which signals it has in common with whom."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.agents.message import MAX_BYTES, Fingerprint, digest, size
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.model.parts import Coupling, Joint, Penalty

Groups = Mapping[str, Sequence[str]]


class Interface(NamedTuple):
    """Signals s = Σ x[j] x_j + u[j] u_j + d[j] d_j of one agent's subsystems, which another copies.

    For a coupling they are deviations from the operating point, and `effect` · s is added to the
    next state of the subsystem `target`. Otherwise `effect` · s is added to the rows of `target`.
    """

    owner: str
    reader: str
    source: str  # the coupling's source; empty for a row
    target: str
    x: dict[str, Array]
    u: dict[str, Array]
    d: dict[str, Array]
    effect: Array
    early: bool  # whether it holds at t = 0 … N−1, and not at t = 1 … N
    terminal: bool

    @property
    def size(self) -> int:
        return self.effect.shape[1]

    def other(self, agent: str) -> str:
        return self.reader if agent == self.owner else self.owner


@dataclass
class Assignment:
    """One agent's part of a network. Interfaces are sorted by neighbour, alike at both ends."""

    name: str
    subsystems: list[str] = field(default_factory=list)
    hosted: list[str] = field(default_factory=list)  # constraints, penalties and meters
    interfaces: list[Interface] = field(default_factory=list)

    @property
    def owned(self) -> Mask:
        """For each common signal, whether it is this agent's own, and not its copy."""
        return self.each(lambda interface: interface.owner == self.name)

    def each(self, test: Callable[[Interface], bool]) -> Mask:
        """For each common signal, whether its interface passes the test."""
        passed = np.array([test(interface) for interface in self.interfaces], bool)
        return passed.repeat([interface.size for interface in self.interfaces])

    def borders(self) -> dict[str, list[Interface]]:
        """The interfaces with each neighbour."""
        found = defaultdict(list)
        for interface in self.interfaces:
            found[interface.other(self.name)].append(interface)
        return dict(found)


def decompose(net: Network, agent_of: Mapping[str, str]) -> dict[str, Assignment]:
    """Each agent's assignment. In a neighbourhood, those of the neighbours are incomplete.

    A row is hosted by the member agent whose name sorts first.
    """
    _check_covered(net)
    found = {agent: Assignment(agent) for agent in agent_of.values()}
    for name, agent in agent_of.items():
        found[agent].subsystems.append(name)
    interfaces = [
        interface
        for target, sources in (net._incoming | net._outgoing).items()
        for source, coupling in sources.items()
        if agent_of[source] != agent_of[target]
        for interface in _of_coupling(source, target, coupling, agent_of)
    ]
    for name, part in net._joint.items():
        members = defaultdict(list)
        for member in sorted(part.x | part.u):
            members[agent_of[member]].append(member)
        host = min(members)
        found[host].hosted.append(name)
        early = (
            np.full(len(part.target), bool(part.u))
            if isinstance(part, Penalty)
            else part.with_input
        )
        for agent in members.keys() - {host}:
            interfaces += _of_row(name, part, early, agent, members[agent], host)
    for interface in interfaces:
        found[interface.owner].interfaces.append(interface)
        found[interface.reader].interfaces.append(interface)
    for agent, assignment in found.items():
        assignment.interfaces.sort(key=lambda i: (i.other(agent), *i[:4], i.early))
    return found


def fingerprint(net: Network, border: Sequence[Interface], horizon: int) -> Fingerprint:
    """What both ends of a border compute alike if their networks agree on it.

    Numbers enter a sum that is compared with a tolerance, since two machines that sample the same
    model may round differently.
    """
    structure: list[object] = []
    arrays: list[Array] = []
    for interface in border:
        structure += *interface[:4], interface.early, *map(list, (interface.x, interface.u))
        arrays += *interface.x.values(), *interface.u.values(), *interface.d.values()
        arrays.append(interface.effect)
        if not interface.source:
            part = net._joint[interface.target]
            structure += type(part).__name__, part.terminal
            arrays += _row_numbers(part)
    numbers = np.concatenate([array.ravel() for array in arrays])
    proper = np.isfinite(numbers) & (numbers != 0)
    structure += (
        [array.shape for array in arrays],
        (np.sign(numbers) * (2 - proper)).astype(int).tolist(),
    )
    logarithms = np.log(np.abs(numbers[proper]))
    signature = float(logarithms @ (2 + np.sin(np.arange(len(logarithms)))))
    signals = sum(interface.size for interface in border)
    if size(signals, horizon) > MAX_BYTES:
        raise ValueError(
            f"agents {border[0].owner!r} and {border[0].reader!r} have {signals} signals in common "
            f"over {horizon} steps, which takes {size(signals, horizon):,} bytes; a message may "
            f"have {MAX_BYTES:,}. Shorten the horizon, or change the groups"
        )
    return Fingerprint(horizon, signals, digest(ascii(structure)), signature, float(net.dt))


def _row_numbers(part: Joint) -> Iterator[Array]:
    if isinstance(part, Penalty):
        yield from (part.weight, part.target)
        return
    soft = [part.soft.linear, part.soft.quadratic] if part.soft else []
    tariff = [getattr(part, key, 0.0) for key in ("base", "buy", "selling", "peak")]
    yield from (part.lower, part.upper, np.array(soft + tariff))


def _of_coupling(
    source: str, target: str, coupling: Coupling, agent_of: Mapping[str, str]
) -> Iterator[Interface]:
    """The source's entries that act, or their effects on the target if those are fewer."""
    given = {"x": coupling.A, "u": coupling.B, "d": coupling.E}
    blocks = {kind: M for kind, M in given.items() if M is not None and M.any()}
    if not blocks:
        return
    whole = np.hstack([*blocks.values()])
    rows, columns = whole.any(axis=1), whole.any(axis=0)
    if columns.sum() <= rows.sum():
        effect, signals = whole[:, columns], np.eye(whole.shape[1])[columns]
    else:
        effect, signals = np.eye(len(whole))[:, rows], whole[rows]
    edges = np.cumsum([M.shape[1] for M in blocks.values()])[:-1]
    pieces = dict(zip(blocks, np.hsplit(signals, edges), strict=True))
    x, u, d = ({source: pieces[kind]} if kind in pieces else {} for kind in "xud")
    yield Interface(
        agent_of[source], agent_of[target], source, target, x, u, d, effect, True, False
    )


def _of_row(
    name: str, part: Joint, early: Mask, agent: str, members: Collection[str], host: str
) -> Iterator[Interface]:
    """What an agent's subsystems add to a row that another agent hosts."""
    terms = [{m: table[m] for m in members if m in table} for table in (part.x, part.u)]
    used = np.hstack([M for table in terms for M in table.values()]).any(axis=1)
    for timing in (False, True):
        rows = used & (early == timing)
        if rows.any():
            x, u = ({m: M[rows] for m, M in table.items() if M[rows].any()} for table in terms)
            effect = np.eye(len(rows))[:, rows]
            yield Interface(agent, host, "", name, x, u, {}, effect, timing, part.terminal)


def agents_of(net: Network, groups: Groups | None) -> dict[str, str]:
    """The agent of each subsystem. One that no group names is an agent under its own name."""
    if not isinstance(net, Network):
        raise TypeError(f"net must be a dmpc.Network, got {type(net).__name__}")
    known, agent_of = [*net._subsystems, *net._neighbors], dict[str, str]()
    if not isinstance(groups, Mapping | None):
        raise TypeError(f"groups must be a dict from agent to subsystems, got {groups!r:.80}")
    for agent, members in (groups or {}).items():
        if not isinstance(agent, str) or not agent:
            raise TypeError(f"groups: an agent's name must be a string, got {agent!r:.80}")
        if isinstance(members, str) or not isinstance(members, Collection) or not len(members):
            raise TypeError(f"groups[{agent!r}] must be a list of subsystems, got {members!r:.80}")
        for member in members:
            if member not in net._subsystems and not net._neighbors:
                raise ValueError(f"groups[{agent!r}]: {checks.unknown('subsystem', member, known)}")
            if agent_of.setdefault(member, agent) != agent:
                raise ValueError(
                    f"groups: subsystem {member!r} is in both {agent_of[member]!r} and {agent!r}"
                )
    for name in known:
        if name not in agent_of and name in (groups or {}):
            raise ValueError(f"groups: {name!r} names both a group and a subsystem outside it")
    return {name: agent_of.get(name, name) for name in known}


def _check_covered(net: Network) -> None:
    if not net.dt:
        raise ValueError("the network is continuous (dt=0); pass net.sample(dt) to the agents")
    if not len(net):
        raise ValueError("the network has no subsystem; add one with net.add")
    parts: dict[str, object] = {f"subsystem {k!r}": part for k, part in net._subsystems.items()}
    for target, sources in (net._incoming | net._outgoing).items():
        parts |= {f"the coupling from {k!r} to {target!r}": part for k, part in sources.items()}
    for where, part in parts.items():
        for key, what in (
            ("f", "nonlinear dynamics"),
            ("delay", "dead time"),
            ("D", "feedthrough"),
        ):
            if getattr(part, key, None) is not None:
                raise ValueError(f"agents do not cover {what}, which {where} has ({key}=); use MPC")
        if not getattr(part, "measurable", True):
            raise ValueError(
                f"{where} is a transfer function, whose state needs an observer; agents have none"
            )
