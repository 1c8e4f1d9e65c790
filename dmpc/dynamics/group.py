"""The right side of all subsystems whose terms have the same form, at many points at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.dynamics.calls import PointByPoint
from dmpc.dynamics.differences import differences
from dmpc.dynamics.tape import Tape

Evaluator = Tape | PointByPoint


class Placed(NamedTuple):
    """A term of one subsystem. Its arguments begin with the state and end with disturbances."""

    evaluator: Evaluator
    arguments: list[int]  # places in the network's signals
    data: list[Any]
    derived: int  # how many of the arguments need derivatives


class _Summand(NamedTuple):
    """`count` terms of each subsystem that have one evaluator."""

    evaluator: Evaluator
    count: int
    lines: list[int | slice | None]  # of each argument in a point: a state, `count` others, or none
    data: list[Any]  # each the same for all terms, or (count, subsystems)
    derived: int


class Group:
    """A point of a subsystem holds its state and then the signals that its terms read."""

    def __init__(self, states: Index, members: Sequence[Sequence[Placed]]) -> None:
        """`states` is (n, subsystems). The members' terms are sorted alike."""
        self.n = n = len(states)
        places: dict[tuple[Evaluator, int], list[int]] = {}
        for k, term in enumerate(members[0]):
            places.setdefault((term.evaluator, term.derived), []).append(k)
        self.summands, arguments = [], []
        for (evaluator, derived), chosen in places.items():
            terms = [[member[k] for member in members] for k in chosen]
            arguments.append(np.array([[term.arguments for term in line] for line in terms]))
            data = np.array([[term.data for term in line] for line in terms]).transpose(2, 0, 1)
            shared = [a.flat[0] if (a == a.flat[0]).all() else a.copy() for a in data]
            lines: list[Any] = [*range(n), *[None] * (arguments[-1].shape[2] - n)]
            self.summands.append(_Summand(evaluator, len(chosen), lines, shared, derived))
        index, size = [states], n
        for derived in (True, False):  # signals that need no derivative come last
            self.width = size  # after the second pass, the number of those that do
            for summand, where in zip(self.summands, arguments, strict=True):
                for j in summand.evaluator.reads:
                    if j >= n and (j < summand.derived) == derived:
                        summand.lines[j], size = (
                            slice(size, size + summand.count),
                            size + summand.count,
                        )
                        index.append(where[:, :, j])
        self.index = np.concatenate(index)  # (lines, subsystems)

    def pattern(self, integrated: bool) -> Mask:
        """Where the Jacobian (n, width) can differ from zero."""
        pattern = np.zeros((self.n, self.width), bool)
        for summand in self.summands:
            for i, j in summand.evaluator.entries:
                if j < summand.derived:
                    pattern[i, summand.lines[j]] = True
        if integrated:
            pattern |= np.eye(*pattern.shape, dtype=bool)
            for _ in range(self.n.bit_length()):
                pattern = pattern[:, : self.n] @ pattern
        return pattern


class Points:
    """Points z (lines, count) of a group, each of one of its subsystems."""

    def __init__(self, group: Group, z: Array, subsystems: Index) -> None:
        self.group, self.z, self._subsystems = group, z, subsystems
        self._data = [
            [a.take(subsystems, axis=1) if isinstance(a, np.ndarray) else a for a in summand.data]
            for summand in group.summands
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
        n, z = self.group.n, self.z
        result = np.zeros((n, 1 + width, z.shape[1]))
        jacobian = result[:, 1:]
        for (evaluator, count, lines, _, derived), data in zip(
            self.group.summands, self._data, strict=True
        ):
            derived = derived if width > n else width
            arguments = [*x, *(None if line is None else z[line] for line in lines[n:])]
            values = evaluator(arguments, data, derived)
            for i in range(n):
                if values[i] is not None:
                    result[i, 0] += _total(values[i], count)
            for (i, j), value in zip(evaluator.entries, values[n:], strict=False):
                if j < n:
                    jacobian[i, j] += _total(value, count)
                elif j < derived:
                    jacobian[i, lines[j]] = value
        return result

    def _mend(self, x: Array, result: Array) -> None:
        """Take differences where the chain rule gave ∞ or 0 · ∞, as it does for √max(x, 0)."""
        n, finite = self.group.n, np.isfinite(result).all(axis=0)
        for column in np.flatnonzero((finite[0] & ~finite[1:]).any(axis=1)).tolist():
            chosen = np.flatnonzero(finite[0] & ~finite[1 + column])
            z, subsystems = self.z[:, chosen], self._subsystems[chosen]
            z[:n] = x[:, chosen]

            def value(z: Array, points: Index, subsystems: Index = subsystems) -> Array:
                return Points(self.group, z, subsystems[points])._evaluate(z[:n], 0)[:, 0]

            result[:, 1 + column, chosen] = differences(value, z, result[:, 0, chosen], column)


def _total(value: Any, count: int) -> Any:
    """The sum over a subsystem's `count` terms, of a value that may be the same for all."""
    if getattr(value, "ndim", 0) == 2:
        return value[0] if count == 1 else value.sum(axis=0)
    return value if count == 1 else count * value
