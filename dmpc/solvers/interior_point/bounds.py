"""The finite limits of a vector v, stored so that the vector unit can stream through them.

v is cut into packs of eight entries. A pack gets a record for its lower limits if any is finite,
and one for its upper limits. Lane by lane a record reads sign · v ≤ limit. A lane with an infinite
limit is idle: its slack stays 1 and its multiplier 0.
"""

import math
from functools import cached_property

import numpy as np

from dmpc._jit.kernel import Workspace, kernel
from dmpc._jit.simd import WIDTH, from_bits, load, store, to_bits, total, where
from dmpc._types import Array, Index, Mask


class Bounds:
    """Entries with equal limits are fixed and have no record, unless their `widths` are positive.

    The records of pack p are those from `start[p]` up to `start[p + 1]`.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        barrier_weight: Array,
        space: Workspace,
        widths: Array | None = None,
    ) -> None:
        packs = len(lower) // WIDTH
        self.start, self.fixed_bits = np.empty(packs + 1, np.int64), np.empty(packs, np.int64)
        widths = np.zeros(0) if widths is None else widths
        self.count = _count_records(
            lower, upper, barrier_weight, widths, self.start, self.fixed_bits
        )
        self.size = WIDTH * int(self.start[-1])
        self.sign, self.limit = space("sign", self.size // WIDTH), space("limit", self.size)
        _fill_records(lower, upper, self.start, self.fixed_bits, self.sign, self.limit)

    @cached_property
    def fixed(self) -> Mask:
        """Whether each entry of v is fixed."""
        return np.unpackbits(self.fixed_bits.astype(np.uint8), bitorder="little").view(bool)

    @cached_property
    def entry(self) -> Index:
        """Each lane's entry of v."""
        pack = np.arange(len(self.fixed_bits)).repeat(np.diff(self.start))
        return (WIDTH * pack[:, None] + np.arange(WIDTH)).ravel()

    @cached_property
    def used(self) -> Mask:
        """Whether each lane has a limit."""
        return self.limit < math.inf

    def at(self, v: Array) -> Array:
        """sign · v in each lane, or 0 in an idle one."""
        return self.sign.repeat(WIDTH) * v[self.entry] * self.used

    def add_up(self, values: Array) -> Array:
        """The transpose of `at`."""
        return self.by_entry(self.sign.repeat(WIDTH) * values)

    def by_entry(self, values: Array | Mask) -> Array:
        """For each entry of v, the sum of its lanes' values."""
        sums = np.bincount(self.entry, values * self.used, WIDTH * len(self.fixed_bits))
        return sums.astype(float, copy=False)


@kernel
def _count_records(
    lower: Array, upper: Array, barrier_weight: Array, widths: Array, start: Index, fixed: Index
) -> float:
    """Fill `start` and the fixed entries' bits. Returns the finite limits' total barrier_weight."""
    count, start[0] = 0.0, 0
    for p in range(len(fixed)):
        low, high = load(lower, p * WIDTH), load(upper, p * WIDTH)
        fixed[p] = to_bits(low == high)
        if len(widths):
            fixed[p] &= to_bits(load(widths, p * WIDTH) == 0.0)
        below, above = to_bits(low > -math.inf) & ~fixed[p], to_bits(high < math.inf) & ~fixed[p]
        start[p + 1] = start[p] + (below != 0) + (above != 0)
        limits = where(from_bits(below), 1.0, 0.0) + where(from_bits(above), 1.0, 0.0)
        count += barrier_weight[p] * total(limits)
    return count


@kernel
def _fill_records(
    lower: Array, upper: Array, start: Index, fixed: Index, sign: Array, limit: Array
) -> None:
    for p in range(len(fixed)):
        below = where(from_bits(fixed[p]), math.inf, 0.0 - load(lower, p * WIDTH))
        above = where(from_bits(fixed[p]), math.inf, load(upper, p * WIDTH))
        if to_bits(below < math.inf):
            sign[start[p]] = -1.0
            store(limit, start[p] * WIDTH, below)
        if to_bits(above < math.inf):
            sign[start[p + 1] - 1] = 1.0
            store(limit, (start[p + 1] - 1) * WIDTH, above)
