"""The `Dual` of a staged problem: each operation is a few passes and a reduction."""

import math

from dmpc._jit.struct import Kernel, method
from dmpc._jit.threads import Parallel
from dmpc.solvers.dual_cg import stopping
from dmpc.solvers.dual_cg.dual import State
from dmpc.solvers.dual_cg.kernels import cholesky, rows, set_up, variables
from dmpc.solvers.dual_cg.loop import RUNNING, iterate

RESUME, COLD, WARM, SHIFTED = range(4)  # how `run` starts


class StagedState(State):
    # What one operation leaves for the next.
    rs: float
    rp: float
    beta: float
    row_curvature: float
    # Of the last z that was evaluated.
    cost: float
    dual_value: float
    violation: float


class StagedDual(rows.Preconditioned):
    """One thread's part of the dual function."""

    state: StagedState

    def run(self: "StagedDual", start: int, until: int) -> int:
        """Start or resume the loop, and evaluate z if the loop ends or `until` is 0."""
        state = self.state
        self.barrier()
        if start != RESUME:
            warm, shift = start != COLD, start == SHIFTED
            state.restart(stopping.amplification_to_keep(state) if warm else 0.0)
            state.beta = 0.0
            self.initialise_rows(warm, shift)
            self.barrier()
            self.multiply_transposed(0.0, True)
            self.collect_from_ghosts()
            self.initialise_variables(warm, shift)
            self.barrier()
        code = iterate(self, state, until)
        if code != RUNNING or until == 0:
            self.update_ghosts()
            self.evaluate_variables()
            self.evaluate_rows()
            self.reduce(2, 1)
            state.cost, state.dual_value = self.sums[0], self.sums[1]
            state.violation = self.maxima[0]
        self.finish()
        return code

    @method
    def preconditioned_gradient(self, step: float) -> tuple[float, float, float]:
        self.update_ghosts()
        self.equality_gradient(step, self.state.beta)
        self.inequality_gradient(step)
        self.reduce(3, 1)
        self.state.rs, rs_before, self.state.rp = self.sums[0], self.sums[1], self.sums[2]
        return self.state.rs, rs_before, math.sqrt(self.maxima[0])

    @method
    def estimate_error(self, state: State) -> None:
        if stopping.estimate_error(state):
            self.find_scales()
            self.reduce(0, 5)
            found = self.maxima
            tol = self.tol / found[4]
            state.tolerance = stopping.tolerance(tol, found[0], found[1], -found[2], -found[3])
            state.error_at_tolerance = state.error

    @method
    def new_direction(self, beta: float, expected_step: float) -> tuple[float, float, float]:
        self.new_row_direction(beta, expected_step)
        if self.inequalities:  # the other rows' s is as the gradient left it
            self.barrier()
        self.multiply_transposed(beta, False)
        self.collect_from_ghosts()
        self.reduce(3, 1)
        state, fastest = self.state, self.maxima[0]
        correction, curvature, state.row_curvature = self.sums[0], self.sums[1], self.sums[2]
        state.beta, slope = beta, state.rs + beta * state.rp + correction
        return slope, curvature + state.row_curvature, 1.0 / fastest if fastest > 0 else math.inf

    @method
    def move(self, step: float) -> tuple[float, float]:
        self.move_variables(step)
        self.reduce(2, 0)
        fall, curvature, of_rows = self.sums[0], self.sums[1], self.state.row_curvature
        return fall + step * of_rows, curvature + of_rows

    @method
    def recentre(self) -> float:
        if not self.has_proximal:
            return 0.0
        self.recentre_variables()
        self.reduce(0, 1)
        return math.sqrt(self.maxima[0])

    # Communication. Threads see each other's memory, so they have no ghosts.

    @method
    def update_ghosts(self) -> None:
        """Bring the neighbours' z."""

    @method
    def collect_from_ghosts(self) -> None:
        """Add the neighbours' parts of Gᵀp."""

    @method
    def reduce(self, sums: int, maxima: int) -> None:
        """Combine at least the first so many sums and maxima."""
        self.all_reduce()

    @property
    def progress(self) -> int:
        return self.state.iteration

    def catch_up(self, first: "StagedDual") -> None:
        self.state.words[:] = first.state.words

    run_compiled = Kernel(run)
    set_up = Kernel(set_up.set_up)
    factorise = Kernel(cholesky.factorise)
    initialise_rows = Parallel(rows.initialise)
    initialise_variables = Parallel(variables.initialise)
    equality_gradient = Parallel(rows.equality_gradient)
    inequality_gradient = Parallel(rows.inequality_gradient)
    new_row_direction = Parallel(rows.new_direction)
    multiply_transposed = Parallel(variables.multiply_transposed)
    move_variables = Parallel(variables.move)
    recentre_variables = Parallel(variables.recentre)
    find_scales = Parallel(variables.find_scales)
    evaluate_variables = Parallel(variables.evaluate)
    evaluate_rows = Parallel(rows.evaluate)
