"""What the conjugate-gradient loop asks of a problem, and what it remembers."""

from typing import Protocol

from dmpc._jit.struct import Counter, Struct, method


class State(Struct):
    """The loop's variables, with which it can be stopped and resumed."""

    iteration: Counter
    previous_rs: float  # rᵀs of the last iteration; 0 restarts the directions
    step_size: float  # the last
    pending_step: float  # the step that z has taken and λ has not
    largest_step: float

    residual: float  # a norm of the gradient r
    largest_residual: float
    error: float  # the estimated error in z
    tolerance: float  # the error that is allowed
    error_at_tolerance: float  # the error when the tolerance was last computed
    amplification: float  # error / residual
    earlier_amplification: float  # what the solves before this one have shown

    proximal_move: float  # how far the centres of the proximal terms last moved
    recentred: Counter  # whether they have moved since the last step

    @method
    def restart(self, earlier_amplification: float) -> None:
        """Forget everything but the count of iterations."""
        self.previous_rs = self.step_size = self.pending_step = self.largest_step = 0.0
        self.largest_residual = self.tolerance = self.error_at_tolerance = 0.0
        self.amplification, self.earlier_amplification = 0.0, earlier_amplification
        self.proximal_move, self.recentred = 0.0, 0


class Dual(Protocol):
    """A dual function d, at multipliers λ with the Lagrangian's minimiser z(λ).

    Its gradient is the rows' residual r, W is the preconditioner and p the search direction.
    Every result is already combined over all threads and ranks.
    """

    def preconditioned_gradient(self, step: float) -> tuple[float, float, float]:
        """Set λ ← λ + step · p, where `move` has already taken z; then r = ∇d and s = W⁻¹r.

        A multiplier that the step takes to zero, up to rounding, becomes exactly zero. On an
        inequality row, s is the projected gradient step, and r counts as W s.
        Returns rᵀs, rᵀ(the previous s), and a norm of r in W⁻¹.
        """

    def estimate_error(self, state: State) -> None:
        """Set the state's `error` and `tolerance`, given its `residual`."""

    def new_direction(self, beta: float, expected_step: float) -> tuple[float, float, float]:
        """Set p ← s + beta · p, cut so that no inequality's λ crosses 0 before `expected_step`.

        Storing p may wait for the next gradient. Returns the slope and the curvature (≥ 0) of d
        along p, and the longest step that keeps every sign.
        """

    def move(self, step: float) -> tuple[float, float]:
        """Take z a further `step` along p. Returns the fall in slope, and the curvature there."""

    def recentre(self) -> float:
        """Move the proximal terms' centres to z. Returns how far, or 0 if there are none."""
