"""Dead time and feedthrough, written as hidden states of a network that has neither."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.model.delay_lines import DelayLines, Net
from dmpc.model.keywords import KEYWORDS
from dmpc.model.layout import Layout
from dmpc.model.schedules import Schedules
from dmpc.model.structure import Structure


def expand(
    net: Net,
    apart: bool = False,
    previous: Expansion[Net] | None = None,
    points: Mapping[str, Array] | None = None,
) -> Expansion[Net] | None:
    """The equivalent network without dead time and D, or None if `net` has neither.

    With `apart`, only D adds states to a subsystem. Parts that equal those of `previous` are the
    very same objects. `points` are the operating points of "x", "u" and "d" followed by the
    neighbours', which a delayed coupling from a neighbour needs.
    """
    return Expansion(net, apart, previous, points) if net._delayed else None


class Expansion(Generic[Net]):
    """A network with hidden states. Its u, y and d, its rows and its meters are the user's.

    `states` and `hidden` are positions in its state; `known` marks the hidden states that are
    past inputs and disturbances. `slots` says what each holds. `owner` has the subsystem that
    each hidden subsystem feeds.
    """

    def __init__(
        self,
        net: Net,
        apart: bool,
        previous: Expansion[Net] | None,
        points: Mapping[str, Array] | None,
    ) -> None:
        if not net.dt:
            raise ValueError("the network is continuous; net.sample(dt) turns dead time into steps")
        members = net._members
        layouts = {kind: Layout(kind, members) for kind in "xud"}
        self._points = points or {k: Layout(k, net._subsystems).operating_point for k in "xud"}
        lines = DelayLines(net, apart, layouts, self._points)
        self.network, self.owner = lines.network(), lines.owner
        if previous is not None:
            _reuse(self.network, previous.network)

        layout = Layout("x", self.network._subsystems)
        places = sorted((layout.spans[host][0] + k, key) for key, (host, k) in lines.place.items())
        self.hidden: Index = np.array([place for place, _ in places], np.int64)
        self.states: Index = np.setdiff1d(np.arange(layout.size), self.hidden)
        self.slots = [slot for _, (_, slot) in places]
        self.known: Mask = np.array([slot.kind != "x" for slot in self.slots], bool)
        # Positions in x, u and d joined, and in the hidden states followed by those.
        sizes = [0, *(len(self._points[kind]) for kind in "xu")]
        offset = dict(zip("xud", np.cumsum(sizes).tolist(), strict=True))
        self._signal = np.array(
            [offset[s.kind] + layouts[s.kind].spans[s.source][0] + s.k for s in self.slots], int
        )
        number = {key: k for k, (_, key) in enumerate(places)}
        self._source = np.array(
            [
                number.get((target, slot._replace(lag=slot.lag - 1)), len(places) + signal)
                for (_, (target, slot)), signal in zip(places, self._signal.tolist(), strict=True)
            ],
            int,
        )

    def start(
        self, x: Array | None = None, u: Array | None = None, d: Array | None = None
    ) -> Array:
        """The hidden states after these signals have been constant. None is the operating point."""
        return self._joined(x, u, d)[self._signal]

    def advance(self, in_transit: Array, x: Array, u: Array, d: Array | None = None) -> Array:
        """The hidden states at t + 1, from those and the signals at t."""
        return np.concatenate([in_transit, self._joined(x, u, d)])[self._source]

    def join(self, x: Array, in_transit: Array) -> Array:
        """The whole state."""
        z = np.empty((len(self.states) + len(self.hidden), *x.shape[1:]))
        z[self.states], z[self.hidden] = x, in_transit
        return z

    def pad(self, values: Array, fill: float = 0.0) -> Array:
        """An array by the user's states, with `fill` for the hidden ones."""
        return self.join(values, np.array(fill))

    def adopt(self, old: Expansion[Any] | None, in_transit: Array | None) -> Array:
        """The hidden states after an update. A line that has grown holds its oldest value."""
        values = self.start()
        if old is None or in_transit is None:
            return values
        remembered = dict(zip(old.slots, in_transit.tolist(), strict=True))
        longest = {slot[:3]: slot.lag for slot in sorted(remembered)}
        for k, slot in enumerate(self.slots):
            if slot[:3] in longest:
                values[k] = remembered[slot._replace(lag=min(slot.lag, longest[slot[:3]]))]
        return values

    def schedules(self, given: Schedules) -> Schedules:
        """The same for the network with hidden states."""
        on_states = [key for key in given.arrays if KEYWORDS[key].signal == "x"]
        if not on_states and not given.matrices:
            return given
        arrays, masks, members = given.arrays.copy(), given.given.copy(), self.network._members
        for key in on_states:
            arrays[key] = self.pad(arrays[key], KEYWORDS[key].absent or 0.0)
            masks[key] = self.pad(masks[key]) > 0  # type: ignore[arg-type]
        if "x_ref" in arrays:
            arrays["x_ref"][self.hidden] = self.start()[:, None]
        matrices: dict[str, dict[tuple[str, str], Array]] = {key: {} for key in given.matrices}
        for key, by_pair in given.matrices.items():
            for (source, target), M in by_pair.items():
                part = self.network._incoming[target].get(source) or members[target]
                shape = (
                    members[target].n_x,
                    getattr(members[source], "n_x" if key == "A" else "n_u"),
                )
                constant = getattr(part, key)
                whole = np.zeros((*shape, M.shape[2]))
                whole[:] = 0.0 if constant is None else constant[..., None]
                whole[: len(M), : M.shape[1]] = M
                matrices[key][source, target] = whole
        return replace(given, arrays=arrays, given=masks, matrices=matrices)

    def _joined(self, *signals: Array | None) -> Array:
        pairs = zip("xud", signals, strict=True)
        return np.concatenate([self._points[kind] if v is None else v for kind, v in pairs])


def _reuse(new: Structure, old: Structure) -> None:
    for table in ("_subsystems", "_incoming", "_joint"):
        mine, theirs = getattr(new, table), getattr(old, table)
        for name, part in mine.items():
            if name in theirs and _equal(part, theirs[name]):
                mine[name] = theirs[name]


def _equal(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, dict):
        return list(a) == list(b) and all(map(_equal, a.values(), b.values()))
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    return bool(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b)
