"""Flexible GMRES, for vectors that may be spread over ranks, which SciPy's cannot take."""

import math
import time
import warnings
from collections.abc import Callable

import numpy as np

from dmpc._jit.kernel import empty, kernel
from dmpc._jit.simd import WIDTH, fill, load, store, total
from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.linalg.vectors import dot, padded

# Given a residual, it writes a step towards the solution and the change of the residual.
Operator = Callable[[Array, Array, Array], None]

_REFINEMENTS = 12  # iterations with an exact preconditioner, which mostly needs one or two
_SLOW, _SLOW_IN_A_ROW = 0.8, 3  # so slow a fall, so often, shows that rounding has the upper hand
_MOST_ITERATIONS = 300
_BASIS_NUMBERS = 10_000_000  # in each of the two bases, beyond which the method restarts
_REORTHOGONALISE = 1e-3  # if Gram-Schmidt leaves less of a vector, what is left is mostly rounding


class Gmres:
    """Keeps the memory of its bases from one solve to the next."""

    def __init__(self, link: Link) -> None:
        self._link, self._size, self._error = link, -1, math.inf

    def improve(
        self,
        operator: Operator,
        residual: Array,
        x: Array,
        tolerance: float,
        *,
        refining: bool = False,
        deadline: float = math.inf,
    ) -> int:
        """Add to x what brings the norm of its `residual` down to `tolerance`, if that can be done.

        It overwrites the residual with the new one, and returns the number of iterations.
        """
        self._make_room(len(x))
        most, count = _REFINEMENTS if refining else _MOST_ITERATIONS, 0
        while count < most:
            length, before = min(most - count, self._length), self._error
            used, finished = self._cycle(operator, residual, x, tolerance, length, refining)
            count += used
            finished |= refining and count > used and self._error > _SLOW * before
            if finished or self._link.largest(time.perf_counter() >= deadline):
                break
        return count

    def _make_room(self, size: int) -> None:
        if self._link.largest(size != self._size):
            self._size, self._pitch = size, padded(size)
            fitting = int(_BASIS_NUMBERS / max(self._link.largest(size), 1))
            unknowns = int(self._link.total(size))  # further vectors would be rounding errors
            self._length = max(min(fitting, unknowns, _MOST_ITERATIONS), 1)
            self._basis, self._steps = (empty((self._length + 1) * self._pitch) for _ in range(2))
            self._upper = np.zeros(self._length * (self._length + 1))

    def _cycle(
        self,
        operator: Operator,
        residual: Array,
        x: Array,
        tolerance: float,
        length: int,
        refining: bool,
    ) -> tuple[int, bool]:
        """At most `length` iterations. Returns their number, and whether more would be useless."""
        link, size, pitch, basis = self._link, self._size, self._pitch, self._basis
        error = math.sqrt(link.total(dot(residual, residual)))
        if not tolerance < error < math.inf:
            return 0, True
        np.multiply(residual, 1 / error, out=basis[:size])
        # Givens rotations make the Hessenberg matrix triangular, and turn `fit` along with it.
        rotations, fit, slow, k = np.empty(2 * length), np.zeros(length + 1), 0, 0
        fit[0] = error
        while k < length and error > tolerance and slow < _SLOW_IN_A_ROW:
            here, after = slice(k * pitch, k * pitch + size), (k + 1) * pitch
            vector = basis[after : after + size]
            operator(basis[here], self._steps[here], vector)
            column = self._upper[k * (length + 1) :][: k + 2]
            self._orthogonalise(vector, column)
            if not _rotate(column, rotations, fit):
                slow = _SLOW_IN_A_ROW
                break
            k += 1
            slow = slow + 1 if refining and abs(fit[k]) > _SLOW * error else 0
            error = abs(fit[k])
        weights, self._error = np.empty(k + 1), error
        _back_substitute(self._upper, length + 1, rotations, fit, weights)
        _subtract(self._steps, pitch, fit[:k], x)
        finished = error <= tolerance or slow == _SLOW_IN_A_ROW
        if not finished:
            residual.fill(0.0)
            _subtract(basis, pitch, weights, residual)
        return k, finished

    def _orthogonalise(self, vector: Array, column: Array) -> None:
        """Classical Gram-Schmidt. `column` gets the overlaps, and the norm of what is left."""
        link, overlaps = self._link, np.empty(len(column))
        column.fill(0.0)
        for _ in range(2):
            _overlaps(self._basis, self._pitch, vector, overlaps)
            sums = link.reduce(overlaps)[0]
            column[:-1] += sums[:-1]
            left = link.total(_subtract(self._basis, self._pitch, sums[:-1], vector))
            if not left < _REORTHOGONALISE**2 * sums[-1]:
                break
        column[-1] = math.sqrt(left)
        if left > 0:
            vector *= 1 / column[-1]


def gmres(apply: Callable[[Array], Array], b: Array, link: Link, tol: float) -> Array:
    """The x for which apply(x) is nearest to b, to the relative `tol`, or with a warning."""

    def operator(residual: Array, step: Array, change: Array) -> None:
        step[:], change[:] = residual, -apply(residual)

    x, size = np.zeros(len(b)), math.sqrt(link.total(float(b @ b)))
    if not 0 < size < math.inf:
        return b
    if Gmres(link).improve(operator, b.copy(), x, tol * size) == _MOST_ITERATIONS:
        warnings.warn(
            f"the ranks did not settle the steady state in {_MOST_ITERATIONS} rounds, so an offset "
            "may remain; use fewer ranks, or give each rank the whole network",
            RuntimeWarning,
            stacklevel=2,
        )
    return x


_CHUNK = 1024  # entries of a vector that stay in the first-level cache while the basis streams by


@kernel
def _overlaps(basis: Array, pitch: int, vector: Array, out: Array) -> None:
    """out[j] = basis[j] · vector, where the basis has a vector every `pitch` entries."""
    whole = len(vector) // WIDTH * WIDTH
    for j in range(len(out)):
        out[j] = 0.0
        for at in range(whole, len(vector)):
            out[j] += basis[j * pitch + at] * vector[at]
    for first in range(0, whole, _CHUNK):
        for j in range(len(out)):
            sums = fill(0.0)
            for at in range(first, min(first + _CHUNK, whole), WIDTH):
                sums += load(basis, j * pitch + at) * load(vector, at)
            out[j] += total(sums)


@kernel
def _subtract(basis: Array, pitch: int, weights: Array, vector: Array) -> float:
    """vector −= Σ weights[j] · basis[j]. Returns its squared norm."""
    whole, squares = len(vector) // WIDTH * WIDTH, fill(0.0)
    for first in range(0, whole, _CHUNK):
        stop = min(first + _CHUNK, whole)
        for j in range(len(weights)):
            for at in range(first, stop, WIDTH):
                store(vector, at, load(vector, at) - weights[j] * load(basis, j * pitch + at))
        for at in range(first, stop, WIDTH):
            squares += load(vector, at) * load(vector, at)
    square = total(squares)
    for at in range(whole, len(vector)):
        for j in range(len(weights)):
            vector[at] -= weights[j] * basis[j * pitch + at]
        square += vector[at] ** 2
    return square


@kernel
def _rotate(column: Array, rotations: Array, fit: Array) -> bool:
    """Apply the earlier rotations to a new column, and one more that clears its last entry."""
    k = len(column) - 2
    for j in range(k):
        cos, sin, a, b = rotations[2 * j], rotations[2 * j + 1], column[j], column[j + 1]
        column[j], column[j + 1] = cos * a + sin * b, cos * b - sin * a
    pivot = math.sqrt(column[k] ** 2 + column[k + 1] ** 2)
    if not 0 < pivot < math.inf:
        return False
    cos, sin = column[k] / pivot, column[k + 1] / pivot
    rotations[2 * k], rotations[2 * k + 1], column[k] = cos, sin, pivot
    fit[k], fit[k + 1] = cos * fit[k], -sin * fit[k]
    return True


@kernel
def _back_substitute(upper: Array, pitch: int, rotations: Array, fit: Array, left: Array) -> None:
    """Turn `fit` into the steps' weights, and set `left` to minus the residual in the basis."""
    count = len(left) - 1
    left[count] = -fit[count]
    for j in range(count - 1, -1, -1):
        left[j], left[j + 1] = -rotations[2 * j + 1] * left[j + 1], rotations[2 * j] * left[j + 1]
        fit[j] /= upper[j * pitch + j]
        for i in range(j):
            fit[i] -= upper[j * pitch + i] * fit[j]
