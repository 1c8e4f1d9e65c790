"""All the functions of a network, evaluated for all subsystems and steps together."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Index
from dmpc.dynamics.calls import Call, PointByPoint
from dmpc.dynamics.group import Group, Placed, Points
from dmpc.dynamics.integrator import integrate
from dmpc.dynamics.tape import Tape, affine
from dmpc.dynamics.term import DynamicsError, Term
from dmpc.dynamics.tracing import Tracer

_CHUNK = 60_000  # entries of the Jacobians that are worked on at once; more would leave the cache
# An operation of a tape costs about as much as a tenth of a plain call with its differences,
# whatever the number of points. So a large function at few points is not traced.
_NODES_A_POINT, _FEWEST_NODES, _MOST_NODES = 10, 1_000, 50_000
_AGREEMENT = 1e-9  # between a tape and a plain call, relative to the terms that f sums up


class Places(NamedTuple):
    """Where a subsystem's signals lie among the network's."""

    x: range
    u: range
    d: range


class _Sample(NamedTuple):
    """A traced term, whose plain calls are compared with its tape."""

    call: Call
    placed: Placed


class Functions:
    """φ(signals): the sum of each subsystem's terms, integrated if they have a period.

    `terms[target][source]` is a coupling's term, and `terms[target][None]` the subsystem's own.
    Matrices act on deviations from `point`. `steps` says how many columns `signals` will have.
    `verify` should go before an evaluation whose result will be used.

    φ has a line for each of the places `states`. Its Jacobian has a line for each entry
    (`rows`, `columns`), also places among the signals; entries that occur twice add up.
    Disturbances get derivatives only if `by_disturbances`.
    """

    def __init__(
        self,
        terms: Mapping[str, Mapping[str | None, Term]],
        places: Mapping[str, Places],
        point: Array,
        steps: int,
        by_disturbances: bool,
    ) -> None:
        self._terms, self._places, self._point = terms, places, point
        self._steps, self._by_disturbances = steps, by_disturbances
        self._checks = 0
        self._arrange({})

    def __call__(self, signals: Array, derive: bool, tolerance: float) -> tuple[Array, Array]:
        """φ and, with `derive`, its Jacobian. They are NaN outside the functions' domain."""
        steps = signals.shape[1]
        with np.errstate(all="ignore"):
            value = np.empty((len(self.states), steps))
            jacobian = np.empty((len(self.rows) if derive else 0, steps))
            line = entry = 0
            for group, period, pattern in self._groups:
                n, width, size = group.n, group.width if derive else 0, group.index.shape[1]
                chunks = -(-size * steps * n * (1 + group.width) // _CHUNK)
                for members in np.array_split(np.arange(size), min(chunks, size)):
                    z = signals[group.index[:, members]].reshape(len(group.index), -1)
                    points = Points(group, z, members.repeat(steps))
                    result = (
                        integrate(points, period, width, tolerance)
                        if period
                        else points(z[:n], width)
                    ).reshape(n, 1 + width, -1, steps)
                    lines = value[line : (line := line + n * len(members))]
                    lines.reshape(-1, n, steps)[:] = result[:, 0].swapaxes(0, 1)
                    if derive:
                        found = result[:, 1:][pattern].swapaxes(0, 1)
                        lines = jacobian[entry : (entry := entry + found.size // steps)]
                        lines.reshape(found.shape)[:] = found
        return value, jacobian

    def undefined(self, signals: Array, value: Array, jacobian: Array) -> DynamicsError | None:
        """The error for the earliest column at which φ or its Jacobian is not finite, if any."""
        if np.isfinite(value.sum() + jacobian.sum()):
            return None
        places = np.concatenate([self.states, self.rows[: len(jacobian)]])
        bad = np.argwhere(~np.isfinite(np.concatenate([value, jacobian])).T)
        if not len(bad):
            return None
        z, state = signals[:, bad[0, 0]], int(places[bad[0, 1]])
        target = next(name for name in self._terms if state in self._places[name].x)
        terms = self._terms[target].items()
        calls = [Call(term, target, source) for source, term in terms if term.function is not None]
        if not calls:
            return DynamicsError(f"subsystem {target!r}: its state overflows within a period")
        points = [z[self._arguments(call.term, target, call.source)] for call in calls]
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
        found: dict[int, str] = {}
        for target, own in self._terms.items() if self._tracer.refused else ():
            for source, term in own.items():
                if reason := self._tracer.refused.get(id(term.function)):
                    text = f"{Call(term, target, source).where}: f is called point by point"
                    found.setdefault(id(term.function), f"{text}, because {reason}")
        return list(found.values())

    def _arguments(self, term: Term, target: str, source: str | None) -> list[int]:
        """The places of a function's signals. The states of a dead time may follow a source's."""
        own = self._places[target]
        signals = own if source is None else (own.x, *self._places[source][:2])
        return [k for signal, size in zip(signals, term.sizes, strict=True) for k in signal[:size]]

    def _arrange(self, refused: dict[int, str]) -> None:
        """Trace the functions, and sort the subsystems into groups."""
        self._tracer = Tracer(refused)
        self._uses = Counter(id(t.function) for own in self._terms.values() for t in own.values())
        self._samples: dict[Tape, dict[int, list[_Sample]]] = defaultdict(dict)
        self._point_by_point = cache(PointByPoint)
        order: dict[Any, int] = defaultdict(count().__next__)
        alike: dict[Any, tuple[list[range], list[list[Placed]]]] = {}
        for target, own in self._terms.items():
            placed = [p for source, t in own.items() for p in self._place(t, target, source)]
            placed.sort(key=lambda p: order[p.evaluator, p.derived])
            x, period = self._places[target].x, next(iter(own.values())).period
            form = (len(x), period, *((p.evaluator, p.derived) for p in placed))
            states, members = alike.setdefault(form, ([], []))
            states.append(x)
            members.append(placed)
        self._groups = []
        nothing = np.zeros(0, np.int64)
        lines, rows, columns = [nothing], [nothing], [nothing]
        for (_, period, *_), (states, members) in alike.items():
            group = Group(np.array(states).T, members)
            pattern = group.pattern(period > 0)
            self._groups.append((group, period, pattern))
            for found, which in zip(
                (lines, rows, columns), (slice(group.n), *pattern.nonzero()), strict=True
            ):
                found.append(group.index[which].T.ravel())
        self.states: Index = np.concatenate(lines)
        self.rows: Index = np.concatenate(rows)
        self.columns: Index = np.concatenate(columns)

    def _place(self, term: Term, target: str, source: str | None) -> Iterator[Placed]:
        own, giver = self._places[target], self._places[source or target]
        n, underived = len(own.x), 0 if self._by_disturbances else len(giver.d)
        if any(matrix is not None for matrix in term.matrices):
            arguments = [*(() if source is None else own.x), *giver.x, *giver.u, *giver.d]
            M, last = np.zeros((n, len(arguments))), len(arguments)
            for matrix, signal in zip(term.matrices[::-1], giver[::-1], strict=True):
                last -= len(signal)
                if matrix is not None:
                    M[:, last : last + matrix.shape[1]] = matrix
            data = [*M[M != 0].tolist(), *(-M @ self._point[arguments]).tolist()]
            yield Placed(affine(M != 0), arguments, data, len(arguments) - underived)
        if term.function is None:
            return
        call, arguments = Call(term, target, source), self._arguments(term, target, source)
        derived = len(arguments) - (underived if source is None else 0)
        nodes = _NODES_A_POINT * self._uses[id(term.function)] * self._steps
        trace = self._tracer(term, min(max(nodes, _FEWEST_NODES), _MOST_NODES))
        if trace is None:
            yield Placed(self._point_by_point(n, len(arguments)), arguments, [call], derived)
        else:
            placed = Placed(trace.tape, arguments, trace.data(term), derived)
            self._samples[trace.tape].setdefault(id(trace), []).append(_Sample(call, placed))
            yield placed

    def verify(self, signals: Array) -> bool:
        """Compare each trace with a plain call, at another point each time. True if all agree.

        A function that reads a variable which has changed is traced again. One that differs even
        then is called point by point from now on. Either may change the Jacobian's entries.
        """
        self._checks, attempt = self._checks + 1, 0
        with np.errstate(all="ignore"):
            while differing := {
                id(sample.call.term.function): "its plain calls differ from its trace"
                for tape, traces in self._samples.items()
                for sample in _differing(tape, list(traces.values()), signals, self._checks)
            }:
                self._arrange(self._tracer.refused | differing if attempt else {})
                attempt += 1
        return attempt == 0


def _differing(tape: Tape, traces: list[list[_Sample]], signals: Array, k: int) -> list[_Sample]:
    """Of the k-th term of each trace, those for which the tape and the function disagree."""
    samples = [terms[k % len(terms)] for terms in traces]
    z = signals[:, k % signals.shape[1]][np.array([s.placed.arguments for s in samples])]
    if not np.isfinite(z).all():
        return []
    n = len(tape.program.outputs)
    plain, taped = np.empty((2, len(samples), n))
    for line, sample, point in zip(plain, samples, z, strict=True):
        line[:] = sample.call(point)
    found = tape(list(z.T), list(np.array([s.placed.data for s in samples]).T), 1)
    for i in range(n):
        taped[:, i] = 0.0 if found[i] is None else found[i]
    if (plain == taped).all():
        return []
    terms = abs(plain)
    for (i, j), slope in zip(tape.entries, found[n:], strict=True):
        terms[:, i] += np.nan_to_num(abs(slope * z[:, j]), posinf=0.0)
    undefined = ~np.isfinite(plain + taped).all(axis=1)
    agree = (abs(plain - taped) <= _AGREEMENT * terms).all(axis=1)
    agree |= undefined & (np.isfinite(plain).all(axis=1) == np.isfinite(taped).all(axis=1))
    return [sample for sample, same in zip(samples, agree, strict=True) if not same]
