"""Each term's tape and its place among a network's signals, and the groups that they form."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.dynamics.calls import Call, PointByPoint
from dmpc.dynamics.group import Evaluator, Group, Member, Placed
from dmpc.dynamics.tape import Tape, affine
from dmpc.dynamics.term import Term
from dmpc.dynamics.tracing import Tracer

Terms = Mapping[str, Mapping[str | None, Term]]

# An operation of a tape costs about a tenth of a plain call with its differences, whatever the
# number of points. So a large function at few points is not traced.
_NODES_A_POINT, _FEWEST_NODES, _MOST_NODES = 10, 1_000, 50_000
_AGREEMENT = 1e-9  # between a tape and a plain call, relative to the terms that f sums up


class Places(NamedTuple):
    """Where a subsystem's signals lie among the network's."""

    x: range
    u: range
    d: range


def signals_of(call: Call, places: Mapping[str, Places]) -> list[int]:
    """The places of a function's three signals."""
    own = places[call.target]
    signals = own if call.source is None else (own.x, *places[call.source][:2])
    return [k for signal in signals for k in signal]


class Placement:
    """Traces all functions but those in `refused`, to which it adds."""

    def __init__(
        self,
        terms: Terms,
        places: Mapping[str, Places],
        point: Array,
        steps: int,
        refused: dict[int, str],
    ) -> None:
        self._terms, self._places, self._point, self._steps = terms, places, point, steps
        self.refused, self._tracer = refused, Tracer(refused)
        self._uses = Counter(id(term.function) for own in terms.values() for term in own.values())
        self._traced: dict[Tape, dict[int, list[tuple[Call, Placed]]]] = defaultdict(dict)
        self._point_by_point = cache(PointByPoint)

    def groups(self) -> Iterator[tuple[Group, float]]:
        """The groups, each with its period. It may be called once.

        Subsystems share a group if they have the same tapes, and numbers of terms that differ
        little: padding costs less than another group's overhead.
        """
        order: dict[Evaluator, int] = defaultdict(lambda: len(order))
        alike: dict[Any, tuple[list[range], list[Member]]] = {}
        for target, own in self._terms.items():
            member: dict[Evaluator, list[Placed]] = defaultdict(list)
            for source, term in own.items():
                for evaluator, placed in self._place(term, target, source):
                    member[evaluator].append(placed)
            sizes = sorted((order[key], _size_class(key, len(member[key]))) for key in member)
            x = self._places[target].x
            states, members = alike.setdefault((term.period, len(x), *sizes), ([], []))
            states.append(x)
            members.append(member)
        for (period, *_), (states, members) in alike.items():
            yield Group(np.array(states).T, members), period

    def differing(self, signals: Array, k: int) -> set[int]:
        """The ids of the functions that disagree with their tapes, at a k-th term and column."""
        found, column = set(), signals[:, k % signals.shape[1]]
        for tape, traces in self._traced.items() if np.isfinite(column).all() else ():
            calls, placed = zip(*(terms[k % len(terms)] for terms in traces.values()), strict=True)
            plain = np.empty((len(calls), len(tape.program.outputs)))
            for line, call in zip(plain, calls, strict=True):
                line[:] = call(column[signals_of(call, self._places)])
            z = column[np.array([term.arguments for term in placed])]
            agree = _agree(tape, z, np.array([term.data for term in placed]), plain)
            found |= {id(calls[index].term.function) for index in np.flatnonzero(~agree)}
        return found

    def _place(
        self, term: Term, target: str, source: str | None
    ) -> Iterator[tuple[Evaluator, Placed]]:
        own, giver = self._places[target], self._places[source or target]
        n = len(own.x)
        if any(matrix is not None for matrix in term.matrices):
            places = np.array([*(() if source is None else own.x), *giver.x, *giver.u, *giver.d])
            M, last = np.zeros((n, len(places))), len(places)
            for matrix, signal in zip(term.matrices[::-1], giver[::-1], strict=True):
                last -= len(signal)
                if matrix is not None:
                    M[: len(matrix), last : last + matrix.shape[1]] = matrix
            read = M.any(axis=0) | (np.arange(len(places)) < n)
            data = [*M[M != 0].tolist(), *(-M @ self._point[places]).tolist()]
            yield affine(M[:, read] != 0), Placed(places[read].tolist(), data)
        if term.function is None:
            return
        call = Call(term, target, source)
        signals = signals_of(call, self._places)
        nodes = _NODES_A_POINT * self._uses[id(term.function)] * self._steps
        trace = self._tracer(term, min(max(nodes, _FEWEST_NODES), _MOST_NODES))
        if trace is None:
            yield self._point_by_point(n, len(signals)), Placed(signals, [call])
        else:
            placed = Placed([signals[j] for j in trace.reads], trace.data(term))
            self._traced[trace.tape].setdefault(id(trace), []).append((call, placed))
            yield trace.tape, placed


def _size_class(evaluator: Evaluator, terms: int) -> int:
    """Up to 4 terms make one class, and then up to 8, 16, … Plain calls are too dear to pad."""
    return max(terms - 1, 3).bit_length() if isinstance(evaluator, Tape) else terms


def _agree(tape: Tape, z: Array, data: Array, plain: Array) -> Any:
    """For each line of z and its data, whether the tape gives that line of `plain`."""
    n, found, taped = plain.shape[1], tape(list(z.T), list(data.T), 1), np.zeros_like(plain)
    for i in range(n):
        if found[i] is not None:
            taped[:, i] = found[i]
    if (same := (plain == taped).all(axis=1)).all():
        return same
    terms = abs(plain)
    for (i, j), slope in zip(tape.entries, found[n:], strict=True):
        terms[:, i] += np.nan_to_num(abs(slope * z[:, j]), posinf=0.0)
    defined = np.isfinite(plain).all(axis=1), np.isfinite(taped).all(axis=1)
    close = (abs(plain - taped) <= _AGREEMENT * terms).all(axis=1)
    return np.where(defined[0] & defined[1], close, defined[0] == defined[1])
