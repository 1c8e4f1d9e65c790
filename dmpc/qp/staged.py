"""The staged form: a quadratic program with one sparsity pattern repeated along a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.comm.halo import Halo

ALWAYS, EARLY, LAST = range(3)  # a row's window: every stage, all but the last, the last alone
INPUT, STATE, SLACK = range(3)  # a variable's role; SLACK is any that is not the plant's


@dataclass(frozen=True)
class StagedQP:
    """One rank's share of a problem in variables z[v, t], for the stages t = 1 … `steps`:

        minimise    Σ ½ weight (z − centre)² + price · z + Σ dist(row, [lower, upper])² / (2 e)
        subject to  lb ≤ z ≤ ub,

        row[r, t] = Σ_v G[r, 2v] z[v, t] + G[r, 2v + 1] z[v, t − 1] − offset[r, t].

    z[:, 0] is the given past. A row with compliance e = 0 is hard. Dense weights, move costs,
    soft limits and coupled costs are all rows, so the Hessian is diagonal.

    Vectors and matrices have a line for each own variable, row or entry of G, and either a column
    for each stage or one column for all. Nobody writes into them: a changed problem is made with
    `dataclasses.replace`, so that solvers can tell by identity what has stayed.

    A row is hard at all stages or at none, and infinite limits lift it for a stage. A row that is
    hard and `structural` is a line of the dynamics: it has exactly one STATE at stage t, which it
    defines. Only the entries of such rows may differ from stage to stage.

    Variables past `owned` are ghosts; they appear only in G and `variable_block`.
    """

    steps: int

    # Vectors.
    centre: Array
    price: Array
    lb: Array
    ub: Array
    offset: Array
    lower: Array
    upper: Array

    # Matrices.
    weight: Array
    last_weight: Array  # (owned,); it takes the place of `weight` at the last stage
    compliance: Array
    value: Array  # the entries of G

    # The pattern.
    row_start: Index  # G in compressed rows
    column: NDArray[np.int32]
    role: Index  # the accuracy of z[INPUT, 1] is what a solve promises
    variable_block: Index
    row_block: Index  # ascending
    window: Index
    structural: Mask  # rows that can always be met, which no conflict blames
    halo: Halo
    names: Sequence[str]  # of the own blocks of variables, for messages

    @property
    def owned(self) -> int:
        return len(self.weight)

    @property
    def time_varying(self) -> bool:
        """Whether any matrix differs from stage to stage."""
        return max(self.weight.shape[1], self.compliance.shape[1], self.value.shape[1]) > 1

    @cached_property
    def G(self) -> sparse.csr_array:
        """G at the first stage."""
        shape = len(self.lower), 2 * len(self.variable_block)
        # A copy, because SciPy sorts a matrix's entries in place.
        return sparse.csr_array((self.value[:, 0], self.column, self.row_start), shape, copy=True)

    def weights(self) -> Array:
        """The weight of each own variable at each stage."""
        return along_horizon(self.weight, self.last_weight, self.steps)

    def present(self) -> Mask:
        """Whether each row's window covers each stage."""
        window = self.window[:, None]
        return np.where(np.arange(self.steps) < self.steps - 1, window != LAST, window != EARLY)


def along_horizon(early: Array, last: Array, steps: int) -> Array:
    """A column a stage: those of `early`, which has one or `steps`, but `last` at the end."""
    return np.where(np.arange(steps) < steps - 1, early, last[:, None])


class Iterate:
    """A primal-dual point of a staged problem.

    `z` is (owned, steps + 1), with the past in column 0. `multipliers` is (rows, steps): positive
    where the upper limit binds, and negative for the lower.
    """

    def __init__(self, z: Array, multipliers: Array) -> None:
        self.z, self._multipliers = z, multipliers

    @property
    def multipliers(self) -> Array:
        return self._multipliers

    def multipliers_of(self, rows: Index) -> Array:
        """A copy of these rows' multipliers."""
        return self.multipliers[rows]

    def copy(self) -> "Iterate":
        """A point that outlives the solver's next call."""
        return Iterate(self.z.copy(), self.multipliers.copy())

    def shifted(self, qp: StagedQP) -> "Iterate":
        """The point one stage later, with the last stage of each row and variable held."""
        z, multipliers = np.empty_like(self.z), np.empty((len(qp.window), qp.steps))
        z[:, 0] = self.z[:, 1]
        self.write(qp, True, z[:, 1:], multipliers)
        return Iterate(z, multipliers)

    def write(self, qp: StagedQP, shift: bool, z: Array, multipliers: Array) -> None:
        """Copy the stages, `shifted` if asked, into arrays with a column a stage."""
        own = self.multipliers
        if not shift:
            z[:], multipliers[:] = self.z[:, 1:], own
            return
        z[:, :-1], z[:, -1] = self.z[:, 2:], self.z[:, -1]
        multipliers[:, :-1], multipliers[:, -1] = own[:, 1:], own[:, -1]
        ending = np.flatnonzero(qp.window != ALWAYS)
        multipliers[ending, -2:] = own[ending, -2:]


class RowMap(NamedTuple):
    """How the rows of a problem descend from those of an earlier one with another pattern."""

    origin: Index  # each row's counterpart there, or −1
    intact: Mask  # whether the two rows are equal
