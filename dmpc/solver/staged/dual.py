"""The dual function of a staged problem, as the loop in `ascent` sees it."""

import math

import numpy as np

from dmpc._types import Index
from dmpc.distributed.halo import Halo
from dmpc.solver.ascent import ascend, restart
from dmpc.solver.staged import metric, rows, variables
from dmpc.solver.staged.bundle import Bundle, Floats, Ints, Offsets, Singles, kernel, operation
from dmpc.solver.staged.simd import WIDTH, advance, load, store
from dmpc.solver.staged.team import SUMS, meet

RESUME, COLD, WARM, SHIFTED = range(4)  # how `run` starts
COST, DUAL_VALUE, VIOLATION = 0, 1, SUMS  # where `run` leaves its measurements in the tally

_ENERGY, _ALONG, _ROW_CURVATURE = range(3)  # what `kept` carries between operations


class StagedDual(Bundle):
    """One thread's view: all threads share the arrays, and each works on its own ranges."""

    steps: int
    stride: int
    owned: int
    variables: int
    damped: int  # whether any rank has a proximal term
    windows: Floats  # (3, stride) of 0 and 1
    limits: Floats  # the tolerance, and the caution that hard equality rows call for

    # One entry a variable.
    weight: Floats
    last_weight: Floats
    damping: Floats  # the weight of the proximal term
    last_damping: Floats
    give: Floats  # 1 / (weight + damping)
    last_give: Floats
    unit: Floats  # √(weight + damping)
    price: Floats
    lb: Floats
    ub: Floats
    role: Ints
    past: Floats
    # (variables, stride)
    z: Floats
    pull: Floats
    pull_rate: Floats
    centre: Floats
    anchor: Floats

    # One entry a row: first the tiles' rows, then the inequalities.
    lower: Floats
    upper: Floats
    compliance: Floats
    window: Ints
    row_metric: Floats
    row_caution: Floats
    busy: Ints
    # (rows, stride)
    lam: Floats
    s: Floats
    p: Floats
    slope: Floats
    offset: Floats

    # G by rows and by columns. A shift is the slot at which an entry's run starts.
    row_start: Ints
    row_column: Offsets
    row_shift: Offsets
    row_value: Floats
    column_start: Ints
    column_shift: Offsets
    column_value: Floats
    tiles: Ints
    factors: Singles
    dense_row: Floats

    # The thread's own.
    thread: int
    threads: int
    yield_address: int
    seats: Floats
    first_variable: int
    stop_variable: int
    first_tile: int
    stop_tile: int
    first_equality: int
    stop_equality: int
    first_inequality: int
    stop_inequality: int
    scratch: Floats
    tally: Floats
    kept: Floats
    memory: Floats

    @operation
    def run(self, start: int, until: int) -> int:
        """Start or resume the loop, and measure where it stops."""
        if start != RESUME:
            keep, shift = start != COLD, start == SHIFTED
            restart(self.memory, keep)
            self.start_rows(keep, shift)
            self.wait()
            self.lift(True)
            self.collect()
            self.start_variables(keep, shift)
            self.wait()
        code = ascend(self, self.memory, until)
        self.share()
        self.measure()
        self.combine(2, 1)
        return code

    @operation
    def gradient(self, step: float) -> tuple[float, float, float]:
        self.share()
        self.row_gradient(step)
        self.combine(3, 1)
        self.kept[_ENERGY], self.kept[_ALONG] = self.tally[0], self.tally[2]
        return self.tally[0], self.tally[1], math.sqrt(self.tally[SUMS])

    @operation
    def allowance(self) -> float:
        """The tolerance times the smallest range of an input, in the norm of the cost.

        An input without a range has its largest planned value instead. The plan as a whole
        caps this, so that very wide limits do not excuse a poor answer.
        """
        self.survey()
        self.combine(0, 5)
        tally = self.tally
        plan = max(tally[variables.INPUT_SIZE], 1e-4 * tally[variables.ANY_SIZE])
        faintest = max(-tally[variables.FAINTEST], 1e-6 * plan)
        scale = min(-tally[variables.NARROWEST], faintest, 20 * plan)
        rounding = 1e-13 * tally[variables.ANY_SIZE]
        return max(self.limits[0] * scale / tally[variables.CAUTION], rounding)

    @operation
    def turn(self, beta: float, reach: float) -> tuple[float, float, float]:
        self.turn_rows(beta, reach)
        self.wait()
        self.lift(False)
        self.collect()
        self.combine(3, 1)
        tally, kept = self.tally, self.kept
        slope = kept[_ENERGY] - tally[2] + beta * kept[_ALONG] + tally[0]
        return slope, tally[1], 1.0 / tally[SUMS] if tally[SUMS] > 0 else math.inf

    @operation
    def move(self, step: float) -> tuple[float, float]:
        self.move_variables(step)
        self.combine(2, 0)
        return self.tally[0], self.tally[1]

    @operation
    def recentre(self) -> float:
        if not self.damped:
            return 0.0
        self.move_anchors()
        self.combine(0, 1)
        return math.sqrt(self.tally[SUMS])

    # How shares meet. Threads see each other's memory, so they need only wait.

    @operation
    def share(self) -> None:
        """Bring the neighbours' z."""

    @operation
    def collect(self) -> None:
        """Add the neighbours' parts of `pull_rate`."""

    @operation
    def wait(self) -> None:
        """Let the other threads finish their pass. The tally stays as it is."""
        if self.threads > 1:
            meet(self, False)

    @operation
    def combine(self, sums: int, maxima: int) -> None:
        """Combine the first so many sums and maxima of all tallies."""
        if self.threads > 1:
            meet(self, True)

    # The passes over memory.

    @kernel
    def start_rows(self, keep: bool, shift: bool) -> None:
        rows.start_rows(self, self.first_equality, self.stop_equality, keep, shift)
        rows.start_rows(self, self.first_inequality, self.stop_inequality, keep, shift)

    @kernel
    def start_variables(self, keep: bool, shift: bool) -> None:
        variables.start_variables(self, keep, shift)

    @kernel
    def row_gradient(self, step: float) -> None:
        rows.equality_gradient(self, step)
        rows.inequality_gradient(self, step)

    @kernel
    def turn_rows(self, beta: float, reach: float) -> None:
        rows.turn_rows(self, beta, reach)
        self.kept[_ROW_CURVATURE] = self.tally[1]

    @kernel
    def lift(self, multipliers: bool) -> None:
        variables.lift(self, self.lam if multipliers else self.p)

    @kernel
    def move_variables(self, step: float) -> None:
        variables.move_variables(self, step)
        self.tally[0] += step * self.kept[_ROW_CURVATURE]
        self.tally[1] += self.kept[_ROW_CURVATURE]

    @kernel
    def move_anchors(self) -> None:
        variables.move_anchors(self)

    @kernel
    def survey(self) -> None:
        variables.survey(self)

    @kernel
    def measure(self) -> None:
        variables.measure_variables(self)
        rows.measure_rows(self, self.first_equality, self.stop_equality)
        rows.measure_rows(self, self.first_inequality, self.stop_inequality)

    @kernel
    def factorise(self, tile: int) -> None:
        metric.factor_tile(self, advance(self.tiles, tile * metric.TILE_COLUMNS))

    @kernel
    def copy_factors(self, other: "StagedDual", blocks: Index) -> None:
        """A column of `blocks` holds a block's first entry here and there, and its length."""
        for k in range(blocks.shape[1]):
            here, there = advance(self.factors, blocks[0, k]), advance(other.factors, blocks[1, k])
            for at in range(0, blocks[2, k] * WIDTH, WIDTH):
                here[at] = there[at]

    @kernel
    def copy_multipliers(self, other: "StagedDual", slots: Index) -> None:
        """A column of `slots` holds a row's slot here and there."""
        for k in range(slots.shape[1]):
            for t in range(0, self.stride, WIDTH):
                lam = load(other.lam, slots[1, k] * self.stride + t)
                store(self.lam, slots[0, k] * self.stride + t, lam)

    @kernel
    def run_compiled(self, start: int, until: int) -> int:
        return self.run(start, until)


class RankDual(StagedDual):
    """One rank's share. Python runs the loop, and calls MPI between the passes."""

    halo: Halo

    def join(self, halo: Halo) -> None:
        self.halo = halo
        self._z, self._rates = (a.reshape(-1, self.stride) for a in (self.z, self.pull_rate))
        self._border = np.unique(np.concatenate([np.zeros(0, int), *halo.exports.values()]))
        early, last = self.windows.reshape(3, -1)[1:]
        at = self._border[:, None]
        self._border_give = self.give[at] * early + self.last_give[at] * last
        self._border_bounds = self.lb[at], self.ub[at]

    def share(self) -> None:
        self.halo.share(self._z)

    def collect(self) -> None:
        before = self._rates[self._border]
        self.halo.collect(self._rates)
        after, z, (lb, ub) = self._rates[self._border], self._z[self._border], self._border_bounds
        change = self._border_give * (after * after - before * before)
        self.tally[1] += change.sum(where=(lb < z) & (z < ub))

    def combine(self, sums: int, maxima: int) -> None:
        added, maximised = self.tally[:sums], self.tally[SUMS : SUMS + maxima]
        added[:], maximised[:] = self.halo.link.reduce(added, maximised)
