"""Calling a user's function point by point, and saying where it failed."""

from typing import Any

import numpy as np

from dmpc._types import Array, Index
from dmpc.dynamics.differences import differences
from dmpc.dynamics.term import DynamicsError, Term
from dmpc.dynamics.tracing import fits


class Call:
    """A term in its place: of subsystem `target`, or of the coupling from `source` to it."""

    __slots__ = ("_function", "source", "target", "term")

    def __init__(self, term: Term, target: str, source: str | None) -> None:
        self.term, self.target, self.source = term, target, source
        self._function: Any = None

    def __call__(self, z: Array) -> Any:
        """f at z, which holds the three signals. It is NaN outside the function's domain."""
        n, a, _ = self.term.sizes
        function, own = self._function or self.term.adapted(), z.copy()  # f may write into it
        self._function = function
        try:
            result = function(own[:n], own[n : n + a], own[n + a :], self.term.params)
        except Exception as error:
            # `math` raises these where NumPy returns NaN or infinity.
            if isinstance(error, OverflowError) or str(error).startswith(_DOMAIN_ERRORS):
                return np.nan
            raise self.error(f"raised {type(error).__name__}: {error}", z) from error
        try:
            array = np.asarray(result)
        except ValueError:
            raise self.error("returned entries of unequal shapes", z) from None
        if array.dtype.kind not in "fiub":
            raise self.error(f"must return real numbers, but returned {result!r:.80}", z)
        if not fits(array.shape, n):
            raise self.error(f"must return shape ({n},), but returned shape {array.shape}", z)
        return array.reshape(n)

    @property
    def where(self) -> str:
        if self.source is None:
            return f"subsystem {self.target!r}"
        return f"coupling from {self.source!r} to {self.target!r}"

    def error(self, what: str, z: Array) -> DynamicsError:
        names = ("x", "u", "d") if self.source is None else ("x", "x_source", "u_source")
        signals = np.split(z, np.cumsum(self.term.sizes[:2]))
        point = ", ".join(
            f"{name} = [{', '.join(f'{entry:.6g}' for entry in signal)}]"
            for name, signal in zip(names, signals, strict=True)
            if len(signal)
        )
        return DynamicsError(f"{self.where}: at {point}, f {what}")


_DOMAIN_ERRORS = ("math domain error", "expected a nonnegative input", "expected a positive input")


class PointByPoint:
    """Stands in for the tape of a function that cannot be traced. Its one datum is the `Call`."""

    def __init__(self, outputs: int, arguments: int) -> None:
        self._outputs = outputs
        self.entries = [(i, j) for i in range(outputs) for j in range(arguments)]

    def __call__(self, arguments: list[Any], data: list[Any], derive: int) -> list[Any]:
        """As `Tape`. Only the first `derive` arguments get derivatives."""
        *columns, calls = np.broadcast_arrays(*arguments, np.asarray(data[0], dtype=object))
        shape, calls = calls.shape, calls.ravel()
        z = np.reshape(columns, (len(columns), -1))

        def evaluate(z: Array, points: Index, probing: bool = True) -> Array:
            values, lines = np.full((len(points), self._outputs), np.nan), z.T.copy()
            for k in np.flatnonzero(np.isfinite(z).all(axis=0)).tolist():
                try:
                    values[k] = calls[points[k]](lines[k])
                except DynamicsError:
                    if not probing:  # a probe may leave a table or a range that f checks
                        raise
            return values.T

        value = evaluate(z, np.arange(len(calls)), probing=False)
        slopes = [differences(evaluate, z, value, j) for j in range(derive)]
        entries = [slopes[j][i] if j < derive else None for i, j in self.entries if derive]
        return [None if a is None else a.reshape(shape) for a in (*value, *entries)]
