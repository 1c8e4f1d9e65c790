"""Dealing a whole problem out to the ranks, and putting their answers together."""

import zlib
from dataclasses import replace

import numpy as np

from dmpc._types import Array, Index
from dmpc.comm.halo import Halo
from dmpc.comm.link import Link
from dmpc.comm.partition import partition
from dmpc.linalg.block_diagonal import incidence
from dmpc.qp.general import QP, Outcome
from dmpc.qp.separable import Separable


def check_same(link: Link, qp: QP, *further: object) -> None:
    """Refuse ranks that were given different problems or arguments."""
    if link.size == 1:
        return
    code = 0
    vectors = qp.q, qp.lb, qp.ub, qp.upper, qp.variable_block, qp.row_block
    for part in (qp.P.data, qp.P.indices, qp.G.data, qp.G.indices, *vectors, *further):
        exact = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        code = zlib.crc32(exact, code)
    codes = link.gather_json(code)
    if len(set(codes)) > 1:
        other = next(rank for rank, seen in enumerate(codes) if seen != codes[0])
        raise ValueError(
            f"every rank must give solve the same problem and arguments, but ranks 0 and {other} "
            "differ; is a random generator unseeded?"
        )


class Partition:
    """One rank's blocks and row blocks, as `qp`. Every rank finds the same partition.

    `variables` and `rows` are their places in the whole problem, and `blocks` their labels there.
    """

    def __init__(self, qp: Separable, link: Link) -> None:
        self._link = link
        self._variable_rank, self._row_rank = _ranks(qp, link.size)
        self.variables = np.flatnonzero(self._variable_rank == link.rank)
        self.rows = np.flatnonzero(self._row_rank == link.rank)
        self.blocks, own_labels = np.unique(qp.variable_block[self.variables], return_inverse=True)
        self.qp = qp if link.size == 1 else self._cut(qp, own_labels)

    def _cut(self, qp: Separable, own_labels: Index) -> Separable:
        link, own, rows = self._link, self.variables, self.rows
        row, column = qp.G.nonzero()
        user, owner = self._row_rank[row], self._variable_rank[column]
        lent = (owner == link.rank) & (user != link.rank)
        borrowed = (user == link.rank) & (owner != link.rank)
        ghosts = np.unique(column[borrowed])
        columns = np.concatenate([own, ghosts])
        place = np.zeros(len(qp.q), np.int64)
        place[columns] = np.arange(len(columns))
        neighbours = np.union1d(user[lent], owner[borrowed]).tolist()
        halo = Halo(
            link,
            {rank: place[np.unique(column[lent & (user == rank)])] for rank in neighbours},
            {rank: place[ghosts[self._variable_rank[ghosts] == rank]] for rank in neighbours},
        )
        ghost_labels = np.unique(qp.variable_block[ghosts], return_inverse=True)[1]
        terms = (term for term in qp.terms if self._variable_rank[term.variables[0]] == link.rank)
        return replace(
            qp,
            P=qp.P[own][:, own],
            G=qp.G[rows][:, columns],
            variable_block=np.concatenate([own_labels, len(self.blocks) + ghost_labels]),
            row_block=np.unique(qp.row_block[rows], return_inverse=True)[1],
            constant=qp.constant if link.rank == 0 else 0.0,
            halo=halo,
            terms=tuple(term._replace(variables=place[term.variables]) for term in terms),
            **{name: getattr(qp, name)[own] for name in ("q", "lb", "ub")},
            **{k: getattr(qp, k)[rows] for k in ("lower", "upper", "compliance", "structural")},
        )

    def own(self, z: Array, multipliers: Array) -> tuple[Array, Array]:
        """This rank's part of z, and of the multipliers of all rows and then all bounds."""
        bounds = len(self._row_rank) + self.variables
        return z[self.variables], multipliers[np.append(self.rows, bounds)]

    def join(self, outcome: Outcome) -> Outcome:
        """The outcome of the whole problem, on every rank."""
        by_variable, by_row = self._variable_rank, self._row_rank
        proof, ray = outcome.certificate, outcome.ray
        if proof is not None:
            rows, bounds = self._whole(proof.rows, by_row), self._whole(proof.bounds, by_variable)
            proof = proof._replace(rows=rows, bounds=bounds)
        return outcome._replace(
            z=self._whole(outcome.z, by_variable),
            multipliers=self._whole(outcome.multipliers, by_row),
            certificate=proof,
            ray=None if ray is None else self._whole(ray, by_variable),
        )

    def _whole(self, own: Array, ranks: Index) -> Array:
        values = np.empty(len(ranks))
        values[np.argsort(ranks, kind="stable")] = np.concatenate(self._link.gather(own))
        return values


def _ranks(qp: QP, size: int) -> tuple[Index, Index]:
    """The rank of each variable and of each row."""
    if size == 1:
        return np.zeros(len(qp.q), np.int64), np.zeros(len(qp.upper), np.int64)
    graph = incidence(qp.G, qp.row_block, qp.variable_block).tocoo()
    first = graph.shape[1]
    work = np.bincount(qp.row_block, np.diff(qp.G.indptr)).astype(np.int64)
    weights = np.concatenate([np.bincount(qp.variable_block), work])
    ranks = partition(graph.col, first + graph.row, weights, size)
    return ranks[qp.variable_block], ranks[first + qp.row_block]
