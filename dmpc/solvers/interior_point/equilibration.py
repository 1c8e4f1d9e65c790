"""Equilibration: units for variables and rows that do not depend on the user's."""

import math

import numpy as np
from scipy import sparse

from dmpc._types import Array, Index
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.linalg.vectors import add_up, entry_rows, peak
from dmpc.solvers.interior_point.matrices import Vectors, anywhere

_REACH = 40  # how many rows away a known unit is passed on
_MEAN_PASSES, _PEAK_PASSES = 4, 8  # geometric means, then Ruiz; more change next to nothing
_SPREAD = np.log(1e10)  # entries this far below the largest say nothing about units
_LARGEST = 1e60  # scaled limits are cut here, so that their products cannot overflow


@np.errstate(all="ignore")  # the logarithm of zero stands for "unknown"
def equilibrate(
    weight: Array, G: sparse.csr_array, compliance: Array, vectors: Vectors, halo: Halo
) -> tuple[Array, Array]:
    """Factors d (with ghosts) and r that bring the entries of dPd, rGd and r²e to 1 or below.

    The cost gives each variable in it a natural unit, and rows pass those on to the others. Parts
    that no cost reaches take theirs from their limits. That start, and so all that follows from
    it, changes with the user's units exactly.
    """
    n, unknown = len(weight), np.full(G.shape[0], np.inf)
    logs = _Logarithms(weight, G, compliance, halo)
    logs.spread(-logs.weight / 2, -logs.compliance / 2)
    logs.spread(_logarithm(1 / vectors.q), unknown)
    limits = np.minimum(_logarithm(vectors.lower), _logarithm(vectors.upper))
    scaled = limits + np.concatenate([-logs.column[:n], logs.row])
    scaled = scaled[np.isfinite(scaled)]
    total, count = halo.link.reduce([scaled.sum(), len(scaled)])[0]
    limits -= total / max(count, 1)
    logs.spread(limits[:n], -limits[n:])
    logs.spread(np.zeros(n), unknown)
    logs.row[~np.isfinite(logs.row)] = 0.0
    for _ in range(_MEAN_PASSES):
        logs.level_means()
    for _ in range(_PEAK_PASSES):
        logs.level_peaks()
    return np.exp(logs.column), np.exp(logs.row)


def normalise(vectors: Vectors, link: Link) -> tuple[Vectors, float]:
    """Divide the vectors by their size, in place, and return them with that size.

    A closed loop takes it to 1e-300 and below, where products would vanish. Vectors that have
    overflowed come back as zeros, with a constant that is NaN.
    """
    q, lower, upper, constant = vectors
    sizes = peak(q), float(lower.max(initial=0.0)), -float(upper.min(initial=0.0))
    size = link.largest(max(sizes) if math.isfinite(sum(sizes)) else math.inf) or 1.0
    if size == math.inf:
        return Vectors(np.zeros(len(q)), np.zeros(len(lower)), np.zeros(len(upper)), math.nan), 1.0
    q /= size
    for side in (lower, upper):
        finite = np.isfinite(side)
        np.clip(np.divide(side, size, out=side), -_LARGEST, _LARGEST, out=side, where=finite)
    constant = min(max(constant / size / size, -_LARGEST), _LARGEST)
    return Vectors(q, lower, upper, constant), size


class _Logarithms:
    """The logarithms of the entries and of the factors. An unknown factor is infinite."""

    def __init__(self, weight: Array, G: sparse.csr_array, compliance: Array, halo: Halo) -> None:
        self._halo, self._n = halo, len(weight)
        self._i, self._j, self._entry = entry_rows(G), G.indices, np.log(np.abs(G.data))
        self.weight, self.compliance = np.log(np.abs(weight)), np.log(compliance)
        self.row, self.column = np.full(G.shape[0], np.inf), np.full(G.shape[1], np.inf)

    def spread(self, columns: Array, rows: Array) -> None:
        """Take these factors where none is known, and pass them on through the rows."""
        own = self.column[: self._n]
        np.copyto(own, columns, where=np.isinf(own))
        np.copyto(self.row, rows, where=np.isinf(self.row))
        for _ in range(_REACH):
            if not anywhere(self._halo.link, np.isinf(own), np.isinf(self.row)):
                break
            self._halo.share(self.column)
            np.copyto(self.row, self._row_means(), where=np.isinf(self.row))
            means = self._column_means()
            found = np.isinf(own) & np.isfinite(means)
            own[found] = means[found]
            if not anywhere(self._halo.link, found):
                break
        self._halo.share(self.column)

    def level_means(self) -> None:
        """Bring geometric means to 1 in each row, then in each column without a weight."""
        means = self._row_means()
        np.copyto(self.row, means, where=np.isfinite(means) & np.isinf(self.compliance))
        means = self._column_means()
        np.copyto(self.column[: self._n], means, where=np.isfinite(means) & np.isinf(self.weight))
        self._halo.share(self.column)

    def level_peaks(self) -> None:
        """One of Ruiz's passes. No entry of a semidefinite P exceeds its diagonal."""
        scaled = self._entry + self.row[self._i] + self.column[self._j]
        rows, columns = self.compliance + 2 * self.row, np.full(len(self.column), -np.inf)
        columns[: self._n] = self.weight + 2 * self.column[: self._n]
        np.maximum.at(rows, self._i, scaled)
        np.maximum.at(columns, self._j, scaled)
        self._halo.collect(columns, np.maximum)
        self.row -= np.where(np.isfinite(rows), rows / 2, 0.0)
        self.column -= np.where(np.isfinite(columns), columns / 2, 0.0)
        self._halo.share(self.column)

    def _row_means(self) -> Array:
        values = self._entry + self.column[self._j]
        return _negated_means(_tally(self._i, values, _peaks(self._i, values, len(self.row))))

    def _column_means(self) -> Array:
        values = self._entry + self.row[self._i]
        peaks = _peaks(self._j, values, len(self.column))
        self._halo.collect(peaks, np.maximum)
        self._halo.share(peaks)
        tally = _tally(self._j, values, peaks)
        self._halo.collect(tally)
        return _negated_means(tally[: self._n])


def _logarithm(values: Array) -> Array:
    """Of the magnitudes, with infinity for zero."""
    return np.where(values != 0, np.log(np.abs(values)), np.inf)


def _peaks(index: Index, values: Array, size: int) -> Array:
    """The largest finite value at each index."""
    peaks = np.full(size, -np.inf)
    np.maximum.at(peaks, index, np.where(np.isfinite(values), values, -np.inf))
    return peaks


def _tally(index: Index, values: Array, peaks: Array) -> Array:
    """The sum and the number of the finite values at each index, as two columns.

    Those far below the peak are left out: a fast mode's e⁻⁹⁰ says nothing about units.
    """
    known, size = np.isfinite(values) & (values > peaks[index] - _SPREAD), len(peaks)
    sums = add_up(index, np.where(known, values, 0.0), size)
    return np.column_stack([sums, add_up(index, known, size)])


def _negated_means(tally: Array) -> Array:
    sums, counts = tally.T
    return np.where(counts > 0, -sums / np.maximum(counts, 1), np.inf)
