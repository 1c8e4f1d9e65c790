"""An agent's assignment as an ordinary network, and its part of a call's schedules."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dmpc._types import Array, Index
from dmpc.agents.decomposition import Assignment, Interface
from dmpc.model.network import Network
from dmpc.model.parts import Coupling, Penalty
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules


class LocalNetwork:
    """An agent's subsystems and hosted rows, and one further part for each of its interfaces.

    The copy of a neighbour's signals is a subsystem x⁺ = u without costs or limits: rows that hold
    at t = 0 … N−1 read its input, and the others its state. An own signal is the row of a penalty.
    `whole` reads the vectors and schedules that the user gives.
    """

    def __init__(self, net: Network, assignment: Assignment, whole: ScheduleReader) -> None:
        own = dict.fromkeys(assignment.subsystems)
        self.net = local = Network(net.dt)
        for name in own:
            local._subsystems[name] = net._subsystems[name]
            local._incoming[name] = {k: c for k, c in net._incoming[name].items() if k in own}
        # No user's name starts with a null character.
        self.parts = [f"\0{k}" for k in range(len(assignment.interfaces))]
        copies: defaultdict[str, dict[str, Interface]] = defaultdict(dict)
        exported = {}
        for name, interface in zip(self.parts, assignment.interfaces, strict=True):
            if interface.owner == assignment.name:
                exported[name] = _as_penalty(interface, net)
                continue
            size = interface.size
            local.add(name, A=np.zeros((size, size)), B=np.eye(size), Q=0, R=0)
            if interface.source:
                local._incoming[interface.target][name] = Coupling(None, interface.effect)
            else:
                copies[interface.target][name] = interface
        for name in assignment.hosted:
            part = net._joint[name]
            x, u = ({k: M for k, M in terms.items() if k in own} for terms in (part.x, part.u))
            for copy, interface in copies[name].items():
                (u if interface.early else x)[copy] = interface.effect
            if part.u and not u:
                u = _no_input(x, local)
            local._joint[name] = part._replace(x=x, u=u)
        local._joint |= exported

        self.reader = ScheduleReader(local)
        self.entries = entries_of(whole, [*own, *assignment.hosted])

    def padded(self, kind: str, whole: Array) -> Array:
        """The agent's entries of a vector, with zeros for the copies."""
        values = np.zeros(self.reader.signals[kind].size)
        values[: len(self.entries[kind])] = whole[self.entries[kind]]
        return values

    def schedules(self, whole: Schedules) -> Schedules:
        """The agent's entries of the schedules, with the defaults for the copies."""
        if not whole:
            return whole
        own, arrays, given = whole.take(self.entries), {}, {}
        for key, columns in own.items():
            if len(columns):
                default = self.reader.default(key)[len(columns) :]
                arrays[key] = np.vstack([columns, default.repeat(columns.shape[1], axis=1)])
                given[key] = np.append(own.given[key], np.zeros(len(default), bool))
        inside = self.net._subsystems
        matrices = {
            key: kept
            for key, by_pair in whole.matrices.items()
            if (kept := {pair: M for pair, M in by_pair.items() if pair[1] in inside})
        }
        return replace(own, arrays=arrays, given=given, matrices=matrices)


def entries_of(reader: ScheduleReader, parts: list[str]) -> dict[str, Index]:
    """For each kind of signal, where the entries of these parts lie."""
    found = {}
    for kind, signal in reader.signals.items():
        spans = [signal.slices[name] for name in parts if name in signal.slices]
        found[kind] = np.array([k for span in spans for k in range(span.start, span.stop)], int)
    return found


def check_schedules(schedules: Schedules, agent_of: dict[str, str]) -> None:
    """Refuse what agents cannot take."""
    for key, by_pair in schedules.matrices.items():
        for source, target in by_pair:
            if agent_of[source] != agent_of[target]:
                raise ValueError(
                    f"agents do not cover a schedule of {key} on a coupling between two of them, "
                    f"as from {source!r} to {target!r}; put both subsystems in one group"
                )


def _as_penalty(interface: Interface, net: Network) -> Penalty:
    u = interface.u
    if interface.early and not u:
        u = _no_input(interface.x | interface.d, net)
    ones = np.ones(interface.size)
    return Penalty(interface.x, u, ones, 0 * ones, interface.terminal)


def _no_input(terms: dict[str, Array], net: Network) -> dict[str, Array]:
    """A term of zeros on inputs, which puts a penalty at t = 0 … N−1."""
    return {k: np.zeros((len(M), net._subsystems[k].n_u)) for k, M in terms.items()}
