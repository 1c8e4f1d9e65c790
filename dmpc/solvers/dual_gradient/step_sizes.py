"""The constants from which the paper takes its step sizes."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg import block_diagonal as blocks
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian


class StepSizes:
    """What `Problem.step_sizes` returns. Each constant is computed when it is first read."""

    # Across ranks, `L` and `W` need only the neighbours, and all ranks must read them together.
    def __init__(self, lagrangian: Lagrangian) -> None:
        self._lagrangian, self._qp = lagrangian, lagrangian.qp
        self._labels = self._qp.variable_block[: lagrangian.size]
        self._graph = blocks.incidence(self._qp.G, self._qp.row_block, self._qp.variable_block)

    @cached_property
    def sigma(self) -> Array:
        """σ_i, the constant of strong convexity of each block's cost."""
        minimise = self._lagrangian.minimise
        peaks = blocks.largest_eigenvalues(minimise.inverse, blocks.components(self._qp.P))
        for index, factors in minimise.large:
            peaks[index] = blocks.lanczos(factors.solve, len(index))
        return 1 / self._by_block(peaks)

    @cached_property
    def L(self) -> Array:
        """L_i = ‖G_:i‖² / σ_i for each block of variables."""
        return self._by_block(self._column_norms()) / self.sigma

    @cached_property
    def W(self) -> Array:
        """W_j for each row block: the sum of L_i over the blocks that it touches."""
        every = np.zeros(self._graph.shape[1])
        every[self._qp.variable_block] = self._lagrangian.widen(self.L[self._labels])
        return self._graph @ every

    @cached_property
    def L_d(self) -> float:
        """L_d = ‖G‖² / min σ_i."""
        lagrangian, link = self._lagrangian, self._lagrangian.link
        norm = blocks.lanczos(
            lambda z: lagrangian.transposed_product(lagrangian.product(z)),
            lagrangian.size,
            link.total,
            seed=link.rank,
        )
        return norm * link.largest(1 / self.sigma.min(initial=np.inf))

    @property
    def omega(self) -> int:
        """ω, the largest degree in the bipartite graph of blocks and row blocks."""
        return int(max(self._graph.sum(axis=k).max(initial=0) for k in (0, 1)))

    def _by_row(self, central: bool) -> Array:
        """Each row's step: 1/W_j, or 1/L_d if `central`."""
        labels = self._qp.row_block
        weights = np.full(len(labels), self.L_d) if central else self.W[labels]
        return 1 / np.where(weights > 0, weights, np.inf)

    def _by_block(self, values: Array) -> Array:
        peaks = np.full(self._labels.max(initial=-1) + 1, np.finfo(float).tiny)
        np.maximum.at(peaks, self._labels, values)
        return peaks

    def _column_norms(self) -> Array:
        """‖G_:i‖² at each own variable: the largest eigenvalue of G_:iᵀ G_:i."""
        n, labels = self._lagrangian.size, self._labels
        split = blocks.split_rows(self._qp.G, self._qp.variable_block).tocsc()
        own, foreign = split[:, :n], self._foreign_gram(split)
        # One long row would fill the Gram matrix of a large block, so that is never formed.
        small = own @ sparse.diags_array(1.0 * (np.bincount(labels)[labels] <= blocks.DENSE))
        norms = blocks.largest_eigenvalues(sparse.csr_array(small.T @ small + foreign), labels)
        for index, gram in blocks.large_blocks(foreign, labels):
            norms[index] = _squared_norm(own[:, index], gram)
        return norms

    def _foreign_gram(self, split: sparse.csc_array) -> sparse.csr_array:
        """What the neighbours' rows add to each G_:iᵀ G_:i."""
        halo, n = self._qp.halo, self._lagrangian.size
        pieces = {r: (split[:, i].T @ split[:, i]).tocoo() for r, i in halo.imports.items()}
        sent = {rank: np.concatenate([p.row, p.col, p.data]) for rank, p in pieces.items()}
        gram = sparse.csr_array((n, n))
        for rank, triples in halo.link.swap(sent).items():
            *places, values = triples.reshape(3, -1)
            rows, columns = halo.exports[rank][np.array(places, dtype=np.int64)]
            gram += sparse.csr_array((values, (rows, columns)), shape=(n, n))
        return gram

    def __repr__(self) -> str:
        weights = f"W from {self.W.min():.4g} to {self.W.max():.4g}, " if len(self.W) else ""
        return f"<StepSizes: {weights}L_d = {self.L_d:.4g}, omega = {self.omega}>"


def _squared_norm(columns: sparse.csc_array, gram: sparse.csr_array) -> float:
    return blocks.lanczos(lambda v: columns.T @ (columns @ v) + gram @ v, columns.shape[1])
