"""The tables of a network's parts, which the rest of the library reads."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any, Self

from dmpc._numbers import unknown
from dmpc.model.parts import Coupling, Joint, Member, Meter, Neighbor, Past, Subsystem
from dmpc.model.period import period


class Structure:
    """What a `Network` holds, without the calls that change or convert it."""

    def __init__(self, dt: float) -> None:
        self._dt = period(dt)
        self._subsystems: dict[str, Subsystem] = {}
        self._neighbors: dict[str, Neighbor] = {}
        self._incoming: dict[str, dict[str, Coupling]] = {}  # target → source → coupling
        self._outgoing: dict[str, dict[str, Coupling]] = {}  # the same, into neighbours
        self._joint: dict[str, Joint] = {}
        # Copies share the inner dicts of `_incoming`, so that a controller can see by identity
        # what has changed. Only these targets' dicts may be changed in place.
        self._unshared: set[str] = set()
        self._known_plain = False  # True spares the search of `_plain`
        self._origin: Any = None  # the system that `from_statespace` split, and how

    @property
    def dt(self) -> float:
        """The sample period, `True`, or 0 for continuous time."""
        return self._dt

    @property
    def names(self) -> tuple[str, ...]:
        """The subsystems' names, in the order in which vectors are stacked."""
        return tuple(self._subsystems)

    @property
    def n_x(self) -> int:
        """The number of states."""
        return sum(part.n_x for part in self._subsystems.values())

    @property
    def n_u(self) -> int:
        """The number of inputs."""
        return sum(part.n_u for part in self._subsystems.values())

    @property
    def n_y(self) -> int:
        """The number of outputs. A subsystem without C puts out its state."""
        return sum(part.n_y for part in self._subsystems.values())

    @property
    def n_d(self) -> int:
        """The number of measured disturbances."""
        return sum(part.n_d for part in self._subsystems.values())

    def __len__(self) -> int:
        return len(self._subsystems)

    def __contains__(self, name: object) -> bool:
        return name in self._subsystems or name in self._joint

    def copy(self) -> Self:
        """An independent network with the same contents."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._known_plain = self._plain
        twin._subsystems = self._subsystems.copy()
        twin._neighbors = self._neighbors.copy()
        twin._incoming = self._incoming.copy()
        twin._outgoing = self._outgoing.copy()
        twin._joint = self._joint.copy()
        twin._unshared, self._unshared = set(), set()
        return twin

    __copy__ = copy

    def neighbourhood(self, *names: str) -> Self:
        """All that the agent of these subsystems reads: themselves, and what touches them.

        Of the subsystems at the other end of a coupling or in a shared row, only the names and
        sizes are left.

        Parameters
        ----------
        *names
            One subsystem, or the several that one agent controls.
        """
        if len(names) == 1 and not isinstance(names[0], str):
            names = tuple(names[0])
        if not names:
            raise TypeError("neighbourhood needs the name of a subsystem")
        for name in names:
            if name not in self._subsystems:
                raise ValueError(unknown("subsystem", name, self._subsystems))
        net, own = self.copy(), set(names)
        net._subsystems = {name: part for name, part in self._subsystems.items() if name in own}
        net._incoming = {name: self._incoming[name] for name in net._subsystems}
        net._outgoing = {
            target: {name: coupling for name, coupling in sources.items() if name in own}
            for target, sources in (self._incoming | self._outgoing).items()
            if target not in own and not own.isdisjoint(sources)
        }
        net._joint = {
            name: part
            for name, part in self._joint.items()
            if any(member in part.x or member in part.u for member in own)
        }
        terms = (members for part in net._joint.values() for members in (part.x, part.u))
        others = set(net._outgoing).union(*net._incoming.values(), *terms) - own
        net._neighbors = {
            name: Neighbor(part.n_x, part.n_u, part.n_d)
            for name, part in (self._subsystems | self._neighbors).items()
            if name in others
        }
        net._origin = None
        return net

    @property
    def _members(self) -> Mapping[str, Member]:
        if not self._neighbors:
            return self._subsystems
        # A ChainMap lists its last table first, and stacked vectors begin with the subsystems.
        tables: list[Any] = [self._neighbors, self._subsystems]
        return ChainMap(*tables)

    @property
    def _meters(self) -> dict[str, Meter]:
        return {name: part for name, part in self._joint.items() if isinstance(part, Meter)}

    @property
    def _plain(self) -> bool:
        """Whether there are parts, and none has an `f`, dead time or feedthrough."""
        if not self._known_plain and self._subsystems:
            self._known_plain = (
                all(part.f is None and part.delay is None for part in self._dynamics())
                and not self._reads_the_past()
            )
        return self._known_plain

    @property
    def _nonlinear(self) -> bool:
        """Whether any subsystem or coupling has an `f`."""
        return not self._plain and any(part.f is not None for part in self._dynamics())

    @property
    def _delayed(self) -> bool:
        """Whether any subsystem or coupling has dead time or feedthrough."""
        return not self._plain and (
            any(part.delay is not None for part in self._dynamics()) or self._reads_the_past()
        )

    def _reads_the_past(self) -> bool:
        return any(part.D is not None for part in self._subsystems.values()) or any(
            part.past for part in self._joint.values()
        )

    def _add_past(self, name: str, past: Past) -> None:
        """Let a terminal constraint or penalty also read signals from before t = N."""
        part: Any = self._joint[name]
        self._joint[name], self._known_plain = part._replace(past=past or None), False

    def _dynamics(self) -> Iterator[Subsystem | Coupling]:
        yield from self._subsystems.values()
        for sources in (*self._incoming.values(), *self._outgoing.values()):
            yield from sources.values()
