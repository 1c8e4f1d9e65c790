"""The matrices of a staged problem, as one stage's entries.

Across ranks G is split by columns: a rank holds every entry on its own variables, also those in
other ranks' rows. A product then sends partial sums of rows, so a row that thousands of subsystems
share costs one sum a stage and not a copy of all their variables.
"""

import copy
from functools import cached_property

import numpy as np

from dmpc._jit.cores import Cores
from dmpc._jit.simd import WIDTH
from dmpc._types import Array, Index
from dmpc.comm.halo import Halo
from dmpc.linalg.staged_product import MAGNITUDES, PLAIN, SQUARES, StagedProduct
from dmpc.linalg.vectors import add_up, padded
from dmpc.qp.staged import SLACK, STATE, StagedQP
from dmpc.solvers.interior_point.matrices import Matrices

_FEW = 4.0  # terms in a row that count as one


class Pattern:
    """The entries on a rank's own variables. Rows from `rows` on are ghosts of other ranks' rows.

    `row_halo` mirrors a vector of own and ghost rows.
    """

    def __init__(self, qp: StagedQP, threads: int = 1) -> None:
        self.link, self.steps, self.stride = qp.halo.link, qp.steps, padded(qp.steps)
        self.variables, self.rows = qp.owned, len(qp.lower)
        size = (self.variables + self.rows) * self.stride
        self.cores = Cores(threads if self.link.size == 1 else 1, size)
        row = np.arange(self.rows).repeat(np.diff(qp.row_start))
        variable, lag = np.divmod(qp.column.astype(np.int64), 2)
        self.stage = row, variable, lag  # of the problem's own entries, ghost variables included
        self._own = np.flatnonzero(variable < qp.owned)
        self._sent: dict[int, Index] = {}
        exports, message = {}, {}
        for rank, ghosts in sorted(qp.halo.imports.items()):
            place = np.full(len(qp.variable_block), -1)
            place[ghosts] = np.arange(len(ghosts))
            self._sent[rank] = sent = np.flatnonzero(place[variable] >= 0)
            exports[rank], number = np.unique(row[sent], return_inverse=True)
            message[rank] = np.concatenate([number, place[variable[sent]], lag[sent]])
        parts, imports, self.all_rows = [np.array(self.stage)[:, self._own]], {}, self.rows
        for rank, received in self.link.swap(message).items() if message else ():
            number, place, lags = received.reshape(3, -1)
            parts.append(np.array([self.all_rows + number, qp.halo.exports[rank][place], lags]))
            imports[rank] = self.all_rows + np.arange(number.max(initial=-1) + 1)
            self.all_rows += len(imports[rank])
        self.row, self.variable, self.lag = np.concatenate(parts, axis=1)
        self.row_halo = Halo(self.link, exports, imports)
        self.barrier_weight = _barrier_weight(qp, row, variable)
        self.block, self.is_state = qp.variable_block[: qp.owned], qp.role == STATE
        self.is_dynamics = qp.structural & ~qp.compliance.any(axis=1)  # of the own rows

    def with_noise(self, rows: Index, blocks: Index) -> "Pattern":
        """The pattern with one more variable for each of these rows, after all others."""
        twin, count = copy.copy(self), len(rows)
        twin.variables = self.variables + count
        twin.row, twin.lag = np.append(self.row, rows), np.pad(self.lag, (0, count))
        twin.variable = np.append(self.variable, self.variables + np.arange(count))
        twin.block, twin.is_state = np.append(self.block, blocks), np.pad(self.is_state, (0, count))
        twin.barrier_weight = np.insert(self.barrier_weight, self.variables, np.ones(count))
        return twin

    def local_values(self, value: Array) -> Array:
        """The values of this rank's entries, from those of every rank's own problem."""
        if not self._sent:
            return value
        arrived = self.link.swap({rank: value[sent].ravel() for rank, sent in self._sent.items()})
        received = (part.reshape(-1, value.shape[1]) for part in arrived.values())
        return np.concatenate([value[self._own], *received])

    def products(self, row: Index, chosen: Index, rows: int) -> tuple[StagedProduct, StagedProduct]:
        """Products with the chosen entries and their transpose, if they stand in these rows."""
        return (
            StagedProduct((row, self.variable, self.lag), chosen, rows, self.stride, self.cores),
            StagedProduct(
                (self.variable, row, self.lag),
                chosen,
                self.variables,
                self.stride,
                self.cores,
                True,
            ),
        )


def _barrier_weight(qp: StagedQP, row: Index, variable: Index) -> Array:
    """By own variable and row. A meter's flow and peak have the weight of its sum."""
    slack = np.pad(qp.role == SLACK, (0, len(qp.variable_block) - qp.owned))[variable]
    terms = np.bincount(row[~slack], minlength=len(qp.lower))
    rows, variables = np.maximum(terms * ~qp.structural / _FEW, 1.0), np.ones(qp.owned)
    row, variable = row[slack], variable[slack]
    for _ in range(2):  # to the flow and its rows, then to the peak and its rows
        np.maximum.at(variables, variable, rows[row])
        np.maximum.at(rows, row, variables[variable])
    return np.append(variables, rows)


class StagedMatrices(Matrices):
    """Vectors have a run of `stride` entries for each variable and row.

    Past the last stage, variables are fixed at zero and rows have no limits.
    """

    def __init__(self, pattern: Pattern) -> None:
        n, m = pattern.variables * pattern.stride, pattern.rows * pattern.stride
        super().__init__(np.zeros(n + m), n, pattern.link)
        self.pattern, self.cores, self._function = pattern, pattern.cores, PLAIN
        self.values, self.pitch = np.zeros(0), 0
        self.barrier_weight = pattern.barrier_weight.repeat(pattern.stride // WIDTH)
        is_own = pattern.row < pattern.rows
        self._own = pattern.products(pattern.row, np.flatnonzero(is_own), pattern.rows)
        if halo := pattern.row_halo if pattern.row_halo.exports else None:
            # A short vector of the ghost rows, then the own rows that others hold entries of.
            ghosts = pattern.all_rows - pattern.rows
            self._lent = pattern.products(
                pattern.row - pattern.rows, np.flatnonzero(~is_own), ghosts
            )
            self._border = np.unique(np.concatenate(list(halo.exports.values())))
            self._sums = np.zeros((ghosts + len(self._border), pattern.stride))
            self._ghosts, self._borrowed = self._sums[:ghosts].reshape(-1), self._sums[ghosts:]
            self._halo = Halo(
                self.link,
                {r: ghosts + np.searchsorted(self._border, i) for r, i in halo.exports.items()},
                {r: i - pattern.rows for r, i in halo.imports.items()},
            )

    def set_entries(self, values: Array) -> None:
        """Take the local entries' values, with one column or a column a stage."""
        if values.shape[1] == 1:
            self.values, self.pitch = values.ravel(), 0
        else:
            self.pitch = self.pattern.stride
            self.values = np.zeros(len(values) * self.pitch + 1)
            self.values[:-1].reshape(-1, self.pitch)[:, : values.shape[1]] = values
        for derived in ("magnitudes", "squares", "_column_norms"):
            self.__dict__.pop(derived, None)

    @cached_property
    def _column_norms(self) -> Array:
        """One for each run, which is its largest."""
        pattern, runs = self.pattern, self.values[: len(self.pattern.row) * (self.pitch or 1)]
        squares = np.square(runs).reshape(len(pattern.row), self.pitch or 1).max(axis=1)
        return np.maximum(add_up(pattern.variable, squares, pattern.variables), 1.0)[:, None]

    def mapped(self, function: np.ufunc) -> "StagedMatrices":
        twin = copy.copy(self)
        twin._function = MAGNITUDES if function is np.abs else SQUARES
        return twin

    def rows(self, z: Array, out: Array | None = None) -> Array:
        out = np.empty(self.m) if out is None else out
        self._own[0](self.values, self.pitch, z, out, self._function)
        if self.pattern.row_halo.exports:
            self._lent[0](self.values, self.pitch, z, self._ghosts, self._function)
            self._borrowed.fill(0.0)
            self._halo.collect(self._sums)
            out.reshape(-1, self.pattern.stride)[self._border] += self._borrowed
        return out

    def columns(self, y: Array, out: Array | None = None) -> Array:
        out = np.empty(self.n) if out is None else out
        if self.pattern.row_halo.exports:
            self._borrowed[:] = y.reshape(-1, self.pattern.stride)[self._border]
            self._halo.share(self._sums)
        self._own[1](self.values, self.pitch, y, out, self._function)
        if self.pattern.all_rows > self.pattern.rows:
            self._lent[1](self.values, self.pitch, self._ghosts, out, self._function, base=out)
        return out
