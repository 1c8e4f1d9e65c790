"""The preconditioner of a staged KKT system: everything but the couplings of the dynamics.

Each subsystem's own block is solved by Riccati sweeps, and the rows that subsystems share by their
Schur complement. Without couplings, as in a fleet of cars, that is the exact solution.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._jit.kernel import Workspace, empty, load_kernels
from dmpc._jit.simd import WIDTH
from dmpc._types import Array, Index
from dmpc.linalg import qmr, riccati, schur
from dmpc.linalg.envelope import Envelope
from dmpc.solvers.interior_point.kkt import Effort
from dmpc.solvers.interior_point.passes import RIGID
from dmpc.solvers.interior_point.staged_matrices import StagedMatrices
from dmpc.solvers.interior_point.tiling import Tiling

# The weight, over the balance, that stands in for an equality on states. Its inverse and the
# rounding errors that it magnifies are both small enough for one refinement to remove.
_STIFFEST = 1e12
_SCHUR_SHIFT = 1e-14  # the share by which the Schur complement's diagonal is raised, for rounding
# E times the balance, from which a row is so far from its limits that it hardly acts on the
# subsystems. If that holds for all, a Krylov method that runs anyway makes up for S = E.
# A row of a few members acts on each far less than a site's limit does on all its cars together.
_FAR, _FAR_IF_NARROW = 1e4, 3.0
_MOST_CROSS_NUMBERS = 500_000  # in blocks between two shared rows; beyond it they are left out


class RiccatiSchur:
    """A `Factorisation`."""

    regularised = False

    def __init__(self, matrices: StagedMatrices, tiling: Tiling) -> None:
        load_kernels(riccati)
        self._matrices, self._tiling, pattern = matrices, tiling, matrices.pattern
        self._tables = tables = tiling.tables
        self._factors = empty(tables.factor_size)
        n, c, k, rows, ports = tiling.shapes.T
        packs = riccati.scratch_size(n, c, k, rows, pattern.stride)
        packs = np.maximum(packs, schur.scratch_size(n, c, k, ports, pattern.steps))
        self._space, self._scratch_size = Workspace(), WIDTH * int(packs.max(initial=0))
        self._shared = _SharedRows(matrices, tiling) if tiling.shared else None
        self.exact = not tiling.coupled and (self._shared is None or self._shared.exact)
        if not self.exact:
            load_kernels(qmr)

    def set_entries(self, values: Array) -> None:
        """Take the local entries' values, with one column or a column a stage."""
        pattern, pivots, source = self._matrices.pattern, self._tiling.pivots, self._tables.source
        divisors = np.ones((pattern.all_rows, values.shape[1]))
        divisors[pattern.row[pivots]] = -values[pivots]
        lines = np.zeros((values.shape[1], len(values) + 1))
        lines[:, :-1] = (values / divisors[pattern.row]).T
        lines[:, pivots] = 1 / values[pivots].T
        coefficients = empty(len(lines) * len(source))
        lines.take(source, axis=1, out=coefficients.reshape(len(lines), -1), mode="wrap")
        self._stage = coefficients, len(source) if len(lines) > 1 else 0, pattern.steps
        tiles, offsets = self._tables.tiles.ravel(), self._tables.offsets
        self._layout = tiles, offsets, *self._stage, pattern.stride

    def factor(self, diagonal: Array, with_cost: bool, balance: float = 1.0) -> None:
        self._sweep(riccati.factorise, _STIFFEST * balance, diagonal)
        if (shared := self._shared) and shared.begin(diagonal, balance):
            work = self._factors, self._scratch(0), shared.blocks
            schur.add_subsystems(self._layout[0], shared.pairs, *self._stage, *work)
            shared.factor()

    def solve(self, right: Array, out: Array, effort: Effort) -> None:
        self._sweep(riccati.solve, right, out)
        if self._shared and self._shared.solve(right, out):
            self._sweep(riccati.solve, out, out)

    def _sweep(self, kernel: Callable[..., None], *arguments: Any) -> None:
        def part(first: int, stop: int) -> None:
            kernel(first, stop, *self._layout, self._factors, self._scratch(first), *arguments)

        self._matrices.cores.run(part, len(self._tables.tiles))

    def _scratch(self, first: int) -> Array:
        """The scratch of the core that begins at this tile."""
        return self._space(f"{first}", self._scratch_size)


class _SharedRows:
    """The Schur complement S = E + Σ D K⁻¹ Dᵀ, which every rank sums up and factorises whole."""

    def __init__(self, matrices: StagedMatrices, tiling: Tiling) -> None:
        load_kernels(schur)
        self._matrices, pattern, link = matrices, matrices.pattern, matrices.link
        count, steps, stride = tiling.shared, pattern.steps, pattern.stride
        self._products = pattern.products(
            tiling.shared_number[pattern.row], tiling.in_shared, count
        )
        self._sums, self._multipliers = np.zeros((2, count, stride))
        self._own = slice(tiling.first_shared, tiling.first_shared + len(tiling.own_shared))
        self._stride, rows = stride, pattern.variables + tiling.own_shared
        in_a_row = len(rows) > 0 and np.ptp(rows) == len(rows) - 1  # then a view is quicker
        self._rows = slice(rows[0], rows[-1] + 1) if in_a_row else rows

        # A block for each row, and for each pair of rows that have a subsystem in common.
        keys = [_pair_keys(ports, count) for ports in tiling.tables.ports]
        self._kept = np.arange(count) * (count + 1)
        self.exact = tiling.joins_shared_rows
        if self.exact:
            met = np.concatenate([self._kept, *(part.ravel() for part in keys)])
            met = np.unique(np.concatenate(link.gather(np.unique(met[met >= 0]))))
            self.exact = (len(met) - count) * steps**2 <= _MOST_CROSS_NUMBERS
            self._kept = met if self.exact else self._kept
        numbers = (_numbered(part, self._kept) for part in keys)
        self.pairs = np.concatenate([np.zeros(0, np.int64), *numbers])
        self.blocks = np.zeros(len(self._kept) * steps**2)
        broad = link.largest(pattern.barrier_weight.max(initial=1.0)) > 1
        self._far = (_FAR if broad else _FAR_IF_NARROW) if tiling.coupled else math.inf
        self._steps = steps

    @cached_property
    def _layout(self) -> tuple[Envelope, Index, Index]:
        """The factorisation, the places in `blocks` of its entries, and those of the diagonal."""
        count, steps = len(self._sums), self._steps
        down, across = np.divmod(np.arange(steps**2), steps)
        rows = (self._kept // count * steps)[:, None] + down
        columns = (self._kept % count * steps)[:, None] + across
        lower = np.flatnonzero(rows >= columns)
        cholesky = Envelope(columns.ravel()[lower], rows.ravel()[lower], count * steps)
        diagonal = np.flatnonzero(rows == columns).reshape(count, steps)
        return cholesky, lower[cholesky.sequence], diagonal

    def begin(self, diagonal: Array, balance: float) -> bool:
        """Start the sums from E. Returns False if E alone will do."""
        e = self._e = self._runs(diagonal)[self._rows].copy()
        least = -self._matrices.link.largest(-e.min(initial=RIGID))
        self._needed = least < min(self._far / balance, RIGID / 2)
        if self._needed:
            self.blocks.fill(0.0)
            self.blocks[self._layout[2][self._own]] = e[:, : self._steps]
        return self._needed

    def factor(self) -> None:
        cholesky, sequence, diagonal = self._layout
        blocks = self._matrices.link.reduce(self.blocks)[0]
        blocks[diagonal] *= 1 + _SCHUR_SHIFT
        cholesky.factor(blocks[sequence])

    def solve(self, right: Array, out: Array) -> bool:
        """Given the subsystems' own solution in `out`, put the rows' multipliers there.

        Returns whether the rest of `out` has become a new right-hand side for the subsystems.
        """
        own = self._runs(right)[self._rows]
        if not self._needed:
            self._runs(out)[self._rows] = -own / self._e
            return False
        matrices, steps, sums = self._matrices, self._steps, self._sums
        n, entries = matrices.n, (matrices.values, matrices.pitch)
        self._products[0](*entries, out[:n], sums.reshape(-1))
        sums[self._own] -= own
        missed = matrices.link.reduce(sums[:, :steps].ravel())[0]
        self._multipliers[:, :steps] = -self._layout[0].solve(missed).reshape(-1, steps)
        self._products[1](*entries, self._multipliers.reshape(-1), out[:n], base=right[:n])
        out[n:] = right[n:]
        self._runs(out)[self._rows] = -self._multipliers[self._own]
        return True

    def _runs(self, vector: Array) -> Array:
        return vector.reshape(-1, self._stride)


def _pair_keys(ports: Index, count: int) -> Index:
    """By tile, pair of ports a ≥ b and lane: a number for the two rows, negative if idle."""
    a, b = np.tril_indices(ports.shape[1])
    return ports[:, a] * count + ports[:, b]


def _numbered(keys: Index, kept: Index) -> Index:
    """The part of `pairs`, as `schur.add_subsystems` reads it, for the tiles of one shape."""
    place = np.searchsorted(kept, keys).clip(max=len(kept) - 1)
    numbers = np.where(kept[place] == keys, place, -1).reshape(len(keys), -1)
    differs = np.append((numbers[1:] != numbers[:-1]).any(axis=1), True)
    return np.column_stack([differs, numbers]).ravel()
