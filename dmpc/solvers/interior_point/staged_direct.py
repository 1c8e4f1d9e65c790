"""A direct factorisation of a staged KKT system, for narrow graphs and few subsystems."""

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.qp.staged import StagedQP
from dmpc.solvers.interior_point.direct import factorise
from dmpc.solvers.interior_point.staged_matrices import StagedMatrices


class StagedDirect:
    """A `Factorisation` in one process. Only the factor is stacked: products go stage by stage."""

    regularised = exact = True

    def __init__(self, qp: StagedQP, matrices: StagedMatrices) -> None:
        pattern = matrices.pattern
        entry, stage = np.nonzero(
            qp.present()[pattern.row] & (np.arange(qp.steps) >= pattern.lag[:, None])
        )
        rows = pattern.row[entry] * pattern.stride + stage
        columns = pattern.variable[entry] * pattern.stride + stage - pattern.lag[entry]
        order = np.lexsort((columns, rows))
        self._entry, self._stage = entry[order], stage[order]
        starts = np.searchsorted(rows[order], np.arange(matrices.m + 1))
        G = sparse.csr_array(
            (np.ones(len(order)), columns[order], starts), (matrices.m, matrices.n)
        )
        self._direct = factorise(sparse.csr_array((matrices.n, matrices.n)), G, matrices)
        self.factor, self.solve = self._direct.factor, self._direct.solve

    def set_entries(self, values: Array) -> None:
        """Take the entries' values, with one column or a column a stage."""
        self._direct.set_entries(values[self._entry, self._stage if values.shape[1] > 1 else 0])
