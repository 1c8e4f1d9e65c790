"""The parts of a network whose dead time and feedthrough are written as delay lines.

A delay line is a shift register: slot 1 holds a signal's value one step ago, and each further
slot what the one before it held. Each subsystem has lines of its own for what it receives late.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dmpc._types import Array
from dmpc.model import checks
from dmpc.model.dead_time import feedthrough_lags, taps
from dmpc.model.layout import Layout
from dmpc.model.parts import Coupling, Joint, Subsystem
from dmpc.model.structure import Structure

# The most slots in one subsystem. Solvers treat a subsystem as a dense block, at a cost that is
# cubic in its size, so longer lines are cut into hidden subsystems.
BLOCK_SLOTS = 16

Net = TypeVar("Net", bound=Structure)
Line = tuple[str, str, int]  # a slot without its lag
_MATRIX = {"x": "A", "u": "B", "d": "E"}


class Slot(NamedTuple):
    """Entry `k` of the signal `kind` of the subsystem `source`, `lag` steps ago."""

    source: str
    kind: str
    k: int
    lag: int


class DelayLines(Generic[Net]):
    """Finds the slots, places each among some subsystem's states, and writes the matrices."""

    def __init__(
        self, net: Net, apart: bool, layouts: Mapping[str, Layout], points: Mapping[str, Array]
    ) -> None:
        self._net, self._layouts, self._points = net, layouts, points
        self.owner: dict[str, str] = {}
        self.place: dict[tuple[str, Slot], tuple[str, int]] = {}  # by (the subsystem fed, slot)
        self._hosted: dict[str, list[Slot]] = defaultdict(list)
        self._late: dict[str, list[tuple[Slot, Array]]] = {}  # the columns by which slots act
        self._blocks: dict[str, dict[str, dict[str, Array]]] = defaultdict(dict)
        self._lengths: dict[str, dict[Line, int]] = {}  # of the lines that feed each subsystem
        fixed = _read_by_functions(net)
        for name, part in net._subsystems.items():
            terms: dict[str, Any] = {name: part, **net._incoming[name]}
            if part.D is not None and name in fixed:
                raise ValueError(
                    f"subsystem {name!r}: D does not work together with a nonlinear coupling f"
                )
            if part.D is not None or any(term.delay is not None for term in terms.values()):
                self._late[name] = self._late_columns(terms)
                read = [*_feedthrough(name, part), *(slot for slot, _ in self._late[name])]
                self._lengths[name] = {slot[:3]: slot.lag for slot in sorted(read)}
        self._longest = self._lines_for_rows()
        for name in self._lengths:
            self._allot(name, apart or name in fixed)

    def network(self) -> Net:
        """The network with these lines in place of its dead time and D."""
        net, hosted = self._net.copy(), self._hosted.keys()
        for name in self._late:
            self._write(name)
        for name, sources in self._net._incoming.items():
            if name in self._late or not hosted.isdisjoint(sources):
                self._write_prompt(name, name, net._subsystems[name])
                for source, coupling in sources.items():
                    self._write_prompt(name, source, coupling)
        for name, blocks in self._blocks.items():
            own, before = blocks.pop(name, {}), self._net._incoming.get(name, {})
            make = self._grown if name in self._net._subsystems else self._host
            net._subsystems[name], net._incoming[name] = make(name, own), {}
            for source, block in blocks.items():
                A, B, E = map(block.get, "ABE")
                f = before[source].f if source in before else None
                net._incoming[name][source] = Coupling(A, B, E, None, f)
        for name, joint in net._joint.items():
            if joint.past or not hosted.isdisjoint(joint.x):
                net._joint[name] = self._rewritten(joint)
        return net

    def _rewritten(self, joint: Any) -> Any:
        """A constraint, penalty or meter on the states with slots."""
        x = {name: _padded(M, (len(M), self._size(name))) for name, M in joint.x.items()}
        for slot, column in _past(joint).items():
            host, k = self.place[self._longest[slot[:3]], slot]
            x.setdefault(host, np.zeros((len(column), self._size(host))))[:, k] += column
        return joint._replace(x=x, past=None) if joint.past else joint._replace(x=x)

    def _late_columns(self, terms: Mapping[str, Any]) -> list[tuple[Slot, Array]]:
        return [
            (Slot(source, kind, k, int(tap.lag)), M[:, k])
            for source, term in terms.items()
            if term.delay is not None
            for tap in taps(term)
            for kind, key in _MATRIX.items()
            if tap.lag and (M := getattr(tap, key)) is not None
            for k in np.flatnonzero(M.any(axis=0)).tolist()
        ]

    def _lines_for_rows(self) -> dict[Line, str]:
        """Lengthen or add the lines that terminal rows read, and say whose each is."""
        lines = [(n, line, name) for name, own in self._lengths.items() for line, n in own.items()]
        longest = {line: name for _, line, name in sorted(lines)}
        for joint in self._net._joint.values():
            for slot in _past(joint):
                name = longest.setdefault(slot[:3], slot.source)
                own = self._lengths.setdefault(name, {})
                own[slot[:3]] = max(own.get(slot[:3], 0), slot.lag)
                self._late.setdefault(name, [])
        return longest

    def _slots(self, name: str) -> list[Slot]:
        lengths = self._lengths[name].items()
        return [Slot(*line, lag + 1) for line, length in lengths for lag in range(length)]

    def _allot(self, name: str, apart: bool) -> None:
        """Place a subsystem's slots. Those that D reads must be among its own states."""
        slots, read = self._slots(name), _feedthrough(name, self._net._subsystems[name])
        apart, placed, host = apart or len(slots) > BLOCK_SLOTS, 0, name
        for slot in slots:
            if slot.source in self._net._neighbors and (
                len(self._points[slot.kind]) < self._layouts[slot.kind].size
            ):
                raise ValueError(
                    f"coupling from {slot.source!r} to {name!r}: delay does not work where the "
                    "source is only a neighbour"
                )
            if apart and slot not in read:
                if placed % BLOCK_SLOTS == 0:
                    host = f"{name} (dead time {placed // BLOCK_SLOTS + 1})"
                    while host in self._net or host in self._net._neighbors:
                        host += "'"
                    self.owner[host] = name
                placed += 1
            chosen = name if slot in read else host
            self.place[name, slot] = chosen, self._size(chosen)
            self._hosted[chosen].append(slot)
        for host in (name, *(self.place[name, slot][0] for slot in slots)):
            self._blocks.setdefault(host, {})

    def _size(self, name: str, kind: str = "x") -> int:
        own = self._layouts[kind].spans.get(name, (0, 0))[1]
        return own + (len(self._hosted.get(name, ())) if kind == "x" else 0)

    def _block(self, target: str, source: str, kind: str) -> Array:
        """The matrix by which a signal of `source` acts on `target`, to be filled."""
        blocks = self._blocks[target].setdefault(source, {})
        if _MATRIX[kind] not in blocks:
            blocks[_MATRIX[kind]] = np.zeros((self._size(target), self._size(source, kind)))
        return blocks[_MATRIX[kind]]

    def _write(self, name: str) -> None:
        """The shifts of a subsystem's lines, and how their slots act on it."""
        for slot in self._slots(name):
            host, row = self.place[name, slot]
            before = slot._replace(lag=slot.lag - 1)
            source, k = self.place[name, before] if before.lag else (slot.source, slot.k)
            self._block(host, source, "x" if before.lag else slot.kind)[row, k] = 1.0
        for slot, column in self._late[name]:
            host, k = self.place[name, slot]
            self._block(name, host, "x")[: len(column), k] += column

    def _write_prompt(self, target: str, source: str, part: Subsystem | Coupling) -> None:
        """What acts without delay."""
        self._blocks[target].setdefault(source, {})
        prompt = [tap[1:] for tap in taps(part) if not tap.lag]
        if isinstance(part, Subsystem):
            prompt.append((part.A, None, None))
        for matrices in prompt:
            for kind, M in zip("xud", matrices, strict=True):
                if M is not None:
                    self._block(target, source, kind)[: len(M), : M.shape[1]] += M
        if source != target and part.f is None and not self._blocks[target][source]:
            del self._blocks[target][source]

    def _rest(self, name: str) -> Array:
        """The operating point of a subsystem's slots."""
        spans = {kind: layout.spans for kind, layout in self._layouts.items()}
        slots = self._hosted[name]
        return np.array([self._points[s.kind][spans[s.kind][s.source][0] + s.k] for s in slots])

    def _host(self, name: str, own: Mapping[str, Array]) -> Subsystem:
        """A hidden subsystem. It has no input, output, weight or limit."""
        n, rest = self._size(name), self._rest(name)
        blank: dict[str, Any] = dict.fromkeys(Subsystem._fields) | {"measurable": True}
        return Subsystem(**blank)._replace(
            A=own.get("A", checks.zeros(n, n)),
            B=checks.zeros(n, 0),
            C=checks.zeros(0, n),
            Q=checks.constant(0.0, n),
            x_min=checks.constant(-math.inf, n),
            x_max=checks.constant(math.inf, n),
            u_min=checks.constant(0.0, 0),
            u_max=checks.constant(0.0, 0),
            x_op=rest if rest.any() else None,
        )

    def _grown(self, name: str, own: Mapping[str, Array]) -> Subsystem:
        """One of the user's subsystems, with the slots that it hosts after its states."""
        part, n = self._net._subsystems[name], self._size(name)
        if name not in self._late and name not in self._hosted:
            return part
        B = own.get("B", checks.zeros(n, part.n_u))
        E = None if part.E is None else own.get("E", checks.zeros(n, part.n_d))
        new = part._replace(B=B, E=E, D=None, delay=None)
        if name not in self._hosted:
            return new
        C = _padded(part.output_matrix, (part.n_y, n))
        for slot, column in _feedthrough(name, part).items():
            C[:, self.place[name, slot][1]] = column
        point = np.concatenate([part.operating_point("x"), self._rest(name)])
        hidden = tuple(f"{s.source}.{s.kind}[{s.k}](t-{s.lag})" for s in self._hosted[name])
        return new._replace(
            A=own["A"],
            C=C,
            Q=_padded(part.state_weight, (n,) * part.state_weight.ndim),
            P=None if part.P is None else _padded(part.P, (n,) * part.P.ndim),
            x_min=_padded(part.x_min, (n,), -math.inf),
            x_max=_padded(part.x_max, (n,), math.inf),
            x_op=point if part.x_op is not None or point.any() else None,
            x_price=None if part.x_price is None else _padded(part.x_price, (n,)),
            states=part.states and part.states + hidden,
            outputs=part.names("y"),
        )


def _feedthrough(name: str, part: Subsystem) -> dict[Slot, Array]:
    """The slots that a subsystem's outputs read, and the columns of D by which they do."""
    if part.D is None:
        return {}
    lags, used = feedthrough_lags(part).tolist(), np.flatnonzero(part.D.any(axis=0)).tolist()
    return {Slot(name, "u", k, lags[k]): part.D[:, k] for k in used}


def _past(joint: Joint) -> dict[Slot, Array]:
    """The same for terminal rows."""
    return {
        Slot(source, kind, k, lag): M[:, k]
        for (kind, source, lag), M in (joint.past or {}).items()
        for k in np.flatnonzero(M.any(axis=0)).tolist()
    }


def _read_by_functions(net: Structure) -> set[str]:
    """The subsystems whose state is given to a user's function, and so cannot grow."""
    found = {name for name, part in net._subsystems.items() if part.f is not None}
    for target, sources in net._incoming.items():
        for source, coupling in sources.items():
            if coupling.f is not None:
                found |= {source, target}
    return found


def _padded(array: Array, shape: tuple[int, ...], fill: float = 0.0) -> Array:
    padded = np.full(shape, fill)
    padded[tuple(map(slice, array.shape))] = array
    return padded
