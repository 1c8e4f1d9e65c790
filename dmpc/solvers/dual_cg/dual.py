"""The dual function of a staged problem, as the loop in `ascent` sees it."""

import math

import numpy as np

from dmpc._jit.struct import (
    Bundle,
    Floats,
    Ints,
    Kernel,
    Offsets,
    Singles,
    Truths,
    operation,
)
from dmpc.comm.halo import Halo
from dmpc.solvers.dual_cg import metric, rows, variables
from dmpc.solvers.dual_cg.derive import derive
from dmpc.solvers.dual_cg.loop import RUNNING, ascend, restart
from dmpc.solvers.dual_cg.products import TOL
from dmpc.solvers.dual_cg.team import SUMS, linger, meet

RESUME, COLD, WARM, SHIFTED = range(4)  # how `run` starts
COST, DUAL_VALUE, VIOLATION = 0, 1, SUMS  # where `run` leaves its measurements in the tally

_ENERGY, _ALONG, _ROW_CURVATURE, _BETA = range(4)  # what `kept` carries between operations


class StagedDual(Bundle):
    """One thread's view: all threads share the arrays, and each works on its own ranges."""

    steps: int
    stride: int
    owned: int
    mirrored: int  # own and ghost variables
    row_count: int
    large: int  # whether a thread's share outgrows its cache, so that fetching ahead pays
    inequalities: int
    damped: int  # whether any rank has a proximal term
    windows: Floats  # (3, stride) of 0 and 1
    limits: Floats  # the tolerance, and the caution that hard equality rows call for
    pitch: Ints  # of `centre` and `offset`: the stride, or 0 while all their runs are zero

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
    variable_block: Ints
    cut_run: Ints
    past: Floats
    # (variables, stride)
    z: Floats
    cuts: Floats  # see `variables`
    pull_rate: Floats
    centre: Floats
    anchor: Floats

    # One entry a row.
    lower: Floats
    upper: Floats
    compliance: Floats
    window: Ints
    structural: Truths
    row_block: Ints
    row_metric: Floats
    row_caution: Floats
    signature: Floats  # changes with any weight that the row touches
    place: Ints
    # One entry a place: first the tiles' rows, then the inequalities.
    row_at: Ints
    busy: Ints
    # (places, stride)
    lam: Floats
    s: Floats
    p: Floats
    projected: Floats  # of the inequalities: the projected gradient step, and the gradient
    slope: Floats
    offset: Floats

    # G by rows and by columns. A shift is the slot at which an entry's run starts.
    row_start: Ints
    column: Offsets
    value: Floats
    row_shift: Offsets
    column_start: Ints
    column_shift: Offsets
    column_value: Floats
    tiles: Ints
    factors: Singles
    exact: int  # whether the blocks are cut from all equality rows, and not by subsystem
    lone: int  # whether there is just one block
    lone_factors: Floats
    dense_row: Floats

    threads: int
    yield_address: int
    seats: Floats
    # The thread's own.
    thread: int
    first_variable: int
    stop_variable: int
    first_tile: int
    stop_tile: int
    first_equality: int
    stop_equality: int
    first_inequality: int
    stop_inequality: int
    scratch: Floats
    spare_run: Ints
    tally: Floats
    kept: Floats
    memory: Floats

    def run(self: "StagedDual", start: int, until: int) -> int:
        """Start or resume the loop, and measure z if the loop ends or `until` is 0."""
        self.wait()  # ends the helpers' lingering
        if start != RESUME:
            keep, shift = start != COLD, start == SHIFTED
            restart(self.memory, keep)
            self.kept[_BETA] = 0.0
            self.start_rows(keep, shift)
            self.wait()
            self.lift(0.0, True)
            self.collect()
            self.start_variables(keep, shift)
            self.wait()
        code = ascend(self, self.memory, until)
        if code != RUNNING or until == 0:
            self.share()
            self.measure_variables()
            self.measure_rows()
            self.combine(2, 1)
        self.wait()  # no helper may still be writing when this returns
        if self.thread:
            linger(self)
        return code

    @operation
    def gradient(self, step: float) -> tuple[float, float, float]:
        self.share()
        self.equality_gradient(step, self.kept[_BETA])
        self.inequality_gradient(step)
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
        return max(self.limits[TOL] * scale / tally[variables.CAUTION], rounding)

    @operation
    def turn(self, beta: float, reach: float) -> tuple[float, float, float]:
        self.turn_rows(beta, reach)
        if self.inequalities:  # the other rows' s is as the gradient left it
            self.wait()
        self.lift(beta, False)
        self.collect()
        self.combine(3, 1)
        tally, kept = self.tally, self.kept
        kept[_ROW_CURVATURE], kept[_BETA] = tally[2], beta
        slope = kept[_ENERGY] + beta * kept[_ALONG] + tally[0]
        return slope, tally[1] + tally[2], 1.0 / tally[SUMS] if tally[SUMS] > 0 else math.inf

    @operation
    def move(self, step: float) -> tuple[float, float]:
        self.move_variables(step)
        self.combine(2, 0)
        of_rows = self.kept[_ROW_CURVATURE]
        return self.tally[0] + step * of_rows, self.tally[1] + of_rows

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

    derive = Kernel(derive)
    factorise = Kernel(metric.factorise)
    start_rows = Kernel(rows.start)
    start_variables = Kernel(variables.start)
    equality_gradient = Kernel(rows.equality_gradient)
    inequality_gradient = Kernel(rows.inequality_gradient)
    turn_rows = Kernel(rows.turn)
    lift = Kernel(variables.lift)
    move_variables = Kernel(variables.move)
    move_anchors = Kernel(variables.move_anchors)
    survey = Kernel(variables.survey)
    measure_variables = Kernel(variables.measure)
    measure_rows = Kernel(rows.measure)
    run_compiled = Kernel(run)


class RankDual(StagedDual):
    """One rank's share. Python runs the loop, and calls MPI between the passes."""

    halo: Halo

    def join(self, halo: Halo) -> None:
        self.halo = halo = halo.narrowed(np.diff(self.column_start[: self.mirrored + 1]) > 0)
        self._z, self._rates = (a.reshape(-1, self.stride) for a in (self.z, self.pull_rate))
        self._border = np.unique(np.concatenate([np.zeros(0, int), *halo.exports.values()]))
        early, last = self.windows.reshape(3, -1)[1:]
        at = self._border[:, None]
        self._border_give = self.give[at] * early + self.last_give[at] * last

    def share(self) -> None:
        self.halo.share(self._z)

    def collect(self) -> None:
        before = self._rates[self._border]
        self.halo.collect(self._rates)
        after, cuts = self._rates[self._border], self.cuts.reshape(-1, self.stride)
        change = self._border_give * (after * after - before * before)
        self.tally[1] += change.sum(where=cuts[self.cut_run[self._border]] == 0)

    def combine(self, sums: int, maxima: int) -> None:
        added, maximised = self.tally[:sums], self.tally[SUMS : SUMS + maxima]
        added[:], maximised[:] = self.halo.link.reduce(added, maximised)
