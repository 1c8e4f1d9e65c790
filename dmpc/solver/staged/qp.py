"""A quadratic problem in which one stage repeats along a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dmpc._types import Array, Index, Mask
from dmpc.distributed.halo import Halo

ALWAYS, EARLY, LAST = range(3)  # a row's window: every stage, all but the last, the last alone
INPUT, STATE, SLACK = range(3)  # a variable's role


@dataclass(frozen=True)
class StagedQP:
    """One rank's share of a problem in variables z[v, t], for the stages t = 1 … `steps`:

        minimise    Σ ½ weight (z − centre)² + price · z + Σ dist(row, [lower, upper])² / (2 e)
        subject to  lb ≤ z ≤ ub,

        row[r, t] = Σ_v G[r, 2v] z[v, t] + G[r, 2v + 1] z[v, t − 1] − offset[r, t].

    z[:, 0] is the given past. A row with compliance e = 0 is hard. Dense weights, move costs,
    soft limits and coupled costs are all rows, so the local problem is always a clip.
    Variables past `owned` are ghosts; they appear only in `G` and `variable_block`.
    """

    steps: int
    weight: Array
    last_weight: Array  # takes the place of `weight` at the last stage
    price: Array
    lb: Array
    ub: Array
    role: Index  # the accuracy of z[INPUT, 1] is what a solve promises
    variable_block: Index
    row_start: Index  # G in compressed rows, with `column` and `value`
    column: NDArray[np.int32]
    value: Array
    lower: Array
    upper: Array
    compliance: Array
    window: Index
    row_block: Index  # ascending
    structural: Mask
    halo: Halo
    names: Sequence[str]  # of the own blocks of variables, for messages

    @property
    def owned(self) -> int:
        return len(self.weight)

    @cached_property
    def G(self) -> sparse.csr_array:
        shape = len(self.lower), 2 * len(self.variable_block)
        # A copy, because SciPy sorts a matrix's entries in place.
        return sparse.csr_array((self.value, self.column, self.row_start), shape, copy=True)


class Aim(NamedTuple):
    """The vectors that references and disturbances set: a column a stage, or one for all."""

    centre: Array  # (owned, steps or 1)
    offset: Array  # (rows, steps or 1)
