"""All the functions of a network, evaluated for all subsystems and steps together."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Index
from dmpc.dynamics.calls import Call
from dmpc.dynamics.group import Group, Points
from dmpc.dynamics.integrator import integrate
from dmpc.dynamics.placement import Placement, Places, Terms, signals_of
from dmpc.dynamics.term import DynamicsError

_CHUNK = 50_000  # entries of the Jacobians that are worked on at once; more would leave the cache


class _Chunk(NamedTuple):
    group: Group
    period: float
    members: Index
    lines: tuple[Index, Index]  # of φ's Jacobian, as (state and signal, member) in the result


class Functions:
    """φ(signals): the sum of each subsystem's terms, integrated if they have a period.

    `terms[target][source]` is a coupling's term, and `terms[target][None]` the subsystem's own.
    Matrices act on deviations from `point`. `steps` says how many columns `signals` will have.
    `verify` should go before an evaluation whose result will be used.

    φ has a line for each of the places `states`. Its Jacobian has a line for each entry
    (`rows`, `columns`), also places among the signals; entries that occur twice add up.
    Only the first `derived` signals get derivatives.
    """

    def __init__(
        self, terms: Terms, places: dict[str, Places], point: Array, steps: int, derived: int
    ) -> None:
        self._terms, self._places, self._point = terms, places, point
        self._steps, self._derived, self._checks = steps, derived, 0
        self._arrange({})

    def __call__(self, signals: Array, derive: bool, tolerance: float) -> tuple[Array, Array]:
        """φ and, with `derive`, its Jacobian. They are NaN outside the functions' domain."""
        steps = signals.shape[1]
        values, entries = [signals[:0]], [signals[:0]]
        with np.errstate(all="ignore"):
            for group, period, members, lines in self._chunks:
                n, width = group.n, group.width if derive else 0
                z = signals[group.index[:, members]]
                points = Points(group, z.reshape(group.width, -1), members.repeat(steps))
                if period:
                    low, high = z[:n].min(axis=2), z[:n].max(axis=2)
                    usual = np.array([np.maximum(-low, high), high - low]).repeat(steps, axis=2)
                    result = integrate(points, period, width, tolerance, usual)
                else:
                    result = points(points.z[:n], width)
                values.append(result[:, 0].reshape(-1, steps))
                if derive:
                    entries.append(result.reshape(-1, len(members), steps)[lines])
        return np.concatenate(values), np.concatenate(entries)

    def verify(self, signals: Array) -> bool:
        """Compare each trace with a plain call, at another point each time. True if all agree.

        A function that reads a variable which has changed is traced again. One that differs even
        then is called point by point from now on. Either may change the Jacobian's entries.
        """
        self._checks, attempt = self._checks + 1, 0
        with np.errstate(all="ignore"):
            while differing := self._placement.differing(signals, self._checks):
                reasons = dict.fromkeys(differing, "its plain calls differ from its trace")
                self._arrange(self._placement.refused | reasons if attempt else {})
                attempt += 1
        return attempt == 0

    def undefined(self, signals: Array, value: Array, jacobian: Array) -> DynamicsError | None:
        """The error for the earliest column at which φ or its Jacobian is not finite, if any."""
        if np.isfinite(value).all() and np.isfinite(jacobian).all():
            return None
        places = np.concatenate([self.states, self.rows[: len(jacobian)]])
        column, line = np.argwhere(~np.isfinite(np.concatenate([value, jacobian])).T)[0]
        target = next(name for name in self._terms if int(places[line]) in self._places[name].x)
        calls = list(self._calls(target))
        if not calls:
            return DynamicsError(f"subsystem {target!r}: its state overflows within a period")
        points = [signals[signals_of(call, self._places), column] for call in calls]
        with np.errstate(all="ignore"):
            for call, at in zip(calls, points, strict=True):
                if not np.isfinite(result := call(at)).all():
                    return call.error(f"returned {result}, which is not finite", at)
        what = "has no finite derivative"
        if calls[0].term.period:
            what = (
                "cannot be integrated over the sample period: the solution leaves the function's "
                "domain, grows without bound or chatters on a discontinuity"
            )
        return calls[0].error(what, points[0])

    def untraced(self) -> list[str]:
        """A sentence on each function that is called point by point."""
        reasons, found = self._placement.refused.copy(), []
        for target in self._terms if reasons else ():
            for call in self._calls(target):
                if reason := reasons.pop(id(call.term.function), None):
                    found.append(f"{call.where}: f is called point by point, because {reason}")
        return found

    def _calls(self, target: str) -> Iterator[Call]:
        terms = self._terms[target].items()
        return (Call(term, target, source) for source, term in terms if term.function is not None)

    def _arrange(self, refused: dict[int, str]) -> None:
        self._placement = Placement(self._terms, self._places, self._point, self._steps, refused)
        self._chunks: list[_Chunk] = []
        states, rows, columns = ([np.zeros(0, np.int64)] for _ in range(3))
        for group, period in self._placement.groups():
            (n, width), count = (group.n, group.width), group.index.shape[1]
            i, j = group.pattern(period > 0).nonzero()
            wanted = group.used & (group.index < self._derived)
            pieces = -(-count * self._steps * n * (1 + width) // _CHUNK)
            for members in np.array_split(np.arange(count), min(pieces, count)):
                entry, member = wanted[np.ix_(j, members)].nonzero()
                lines = (i * (1 + width) + 1 + j)[entry], member
                self._chunks.append(_Chunk(group, period, members, lines))
                states.append(group.index[:n, members].ravel())
                rows.append(group.index[i[entry], members[member]])
                columns.append(group.index[j[entry], members[member]])
        self.states: Index = np.concatenate(states)
        self.rows: Index = np.concatenate(rows)
        self.columns: Index = np.concatenate(columns)
