"""The right side of all subsystems whose terms have the same form, at many points at once."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.dynamics.calls import PointByPoint
from dmpc.dynamics.differences import differences
from dmpc.dynamics.tape import Tape

Evaluator = Tape | PointByPoint


class Placed(NamedTuple):
    """A term of one subsystem, as an evaluator takes it."""

    arguments: list[int]  # places in the network's signals; the subsystem's state comes first
    data: list[Any]


Member = Mapping[Evaluator, Sequence[Placed]]


class _Summand(NamedTuple):
    """`terms` terms of each subsystem that have one evaluator.

    A subsystem with fewer repeats its last one, and is 0 in `present` there.
    """

    evaluator: Evaluator
    terms: int
    lines: list[Any]  # of each argument in a point: an index for a state, else a slice of `terms`
    data: list[Any]  # each the same for all terms, or (terms, subsystems)
    present: Array | None


class Group:
    """A point of a subsystem holds its n states, and then the signals that its terms read.

    `index` (width, subsystems) has their places among the network's signals. `used` is False
    where a line is only padding.
    """

    def __init__(self, states: Index, members: Sequence[Member]) -> None:
        self.n = self.width = n = len(states)
        self.summands, index, used = [], [states], [np.ones(states.shape, bool)]
        for evaluator in members[0]:
            own = [member[evaluator] for member in members]
            counts = np.array([len(terms) for terms in own])
            most = int(counts.max())
            terms = [[each[min(k, len(each) - 1)] for each in own] for k in range(most)]
            present = np.arange(most)[:, None] < counts
            arguments = np.array([[term.arguments for term in line] for line in terms])
            lines: list[Any] = list(range(n))
            for j in range(n, arguments.shape[2]):
                lines.append(slice(self.width, self.width + most))
                self.width += most
                index.append(arguments[:, :, j])
                used.append(present)
            data = np.array([[term.data for term in line] for line in terms]).transpose(2, 0, 1)
            shared = [a.flat[0] if (a == a.flat[0]).all() else a.copy() for a in data]
            factor = None if present.all() else present.astype(float)
            self.summands.append(_Summand(evaluator, most, lines, shared, factor))
        self.index, self.used = np.concatenate(index), np.concatenate(used)

    def pattern(self, integrated: bool) -> Mask:
        """Where the Jacobian (n, width) can differ from zero."""
        pattern = np.zeros((self.n, self.width), bool)
        for summand in self.summands:
            for i, j in summand.evaluator.entries:
                pattern[i, summand.lines[j]] = True
        if integrated:
            pattern |= np.eye(*pattern.shape, dtype=bool)
            for _ in range(self.n.bit_length()):
                pattern = pattern[:, : self.n] @ pattern
        return pattern


class Points:
    """Points z (width, count) of a group, each of one of its subsystems."""

    def __init__(self, group: Group, z: Array, subsystems: Index) -> None:
        self.group, self.z, self._subsystems = group, z, subsystems

        def own(data: Any) -> Any:
            return data.take(subsystems, axis=1) if isinstance(data, np.ndarray) else data

        self._held = [
            ([z[line] for line in s.lines[group.n :]], list(map(own, s.data)), own(s.present))
            for s in group.summands
        ]

    def take(self, chosen: Index) -> "Points":
        return Points(self.group, self.z.take(chosen, axis=1), self._subsystems[chosen])

    def __call__(self, x: Array, width: int) -> Array:
        """[f, ∂f/∂z[:width]] with the states x, of shape (n, 1 + width, count).

        `width` is 0, n or the group's.
        """
        result = self._evaluate(x, width)
        if width and not np.isfinite(result.sum()):
            self._mend(x, result)
        return result

    def _evaluate(self, x: Array, width: int) -> Array:
        n, result = len(x), np.zeros((len(x), 1 + width, x.shape[1]))
        jacobian = result[:, 1:]
        for summand, (held, data, present) in zip(self.group.summands, self._held, strict=True):
            evaluator, terms, lines, *_ = summand
            values = evaluator([*x, *held], data, len(lines) if width > n else width)
            for i in range(n):
                if values[i] is not None:
                    result[i, 0] += _total(values[i], terms, present)
            for (i, j), value in zip(evaluator.entries, values[n:], strict=False):
                if j < n:
                    jacobian[i, j] += _total(value, terms, present)
                elif width > n:  # the lines of padding are dropped later
                    jacobian[i, lines[j]] = value
        return result

    def _mend(self, x: Array, result: Array) -> None:
        """Take differences where the chain rule gave ∞ or 0 · ∞, as it does for √max(x, 0)."""
        n, finite = self.group.n, np.asarray(np.isfinite(result).all(axis=0))
        for column in np.flatnonzero((finite[0] & ~finite[1:]).any(axis=1)).tolist():
            chosen = np.flatnonzero(finite[0] & ~finite[1 + column])
            z, subsystems = self.z[:, chosen], self._subsystems[chosen]
            z[:n] = x[:, chosen]

            def value(z: Array, points: Index, subsystems: Index = subsystems) -> Array:
                return Points(self.group, z, subsystems[points])._evaluate(z[:n], 0)[:, 0]

            result[:, 1 + column, chosen] = differences(value, z, result[:, 0, chosen], column)


def _total(value: Any, terms: int, present: Array | None) -> Any:
    """The sum over a subsystem's terms, of a value that may be the same for all."""
    if getattr(value, "ndim", 0) < 2:
        return value * (terms if present is None else present.sum(axis=0))
    if present is not None:
        return np.einsum("kp,kp->p", value, present)
    return value[0] if terms == 1 else value.sum(axis=0)
