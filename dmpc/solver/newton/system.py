"""Newton's linear system, solved by a regularised factorisation and Krylov refinement."""

import math

import numpy as np

from dmpc._types import Array
from dmpc.solver.newton.direct import Effort, Factorisation
from dmpc.solver.newton.form import Matrices

RIGID = 1e40  # a diagonal entry that holds its unknown at zero
_PRIMAL_SHIFT = 1e-9
_DUAL_SHIFT = 1e-14
_PROXIMAL = 1e-15
_REFINEMENTS = 12


class System:
    """[P + Θ, Gᵀ; G, −E] for diagonal Θ and E that change with every iteration.

    The factorisation has no pivoting, so it takes a matrix that is shifted just far enough to be
    stable. Refinement then removes the shift but for a trace, which acts as a proximal term.
    """

    def __init__(self, matrices: Matrices, factorisation: Factorisation) -> None:
        self.matrices, self.magnitudes = matrices, matrices.mapped(np.abs)
        self.squares = matrices.mapped(np.square)
        self.factorisation = factorisation
        self._coupled = np.diff(matrices.off_diagonal.indptr) > 0
        self.deadline = math.inf

    def factor(self, theta: Array, e: Array, balance: float, curved: bool, caution: float) -> None:
        """Take new diagonals. `balance` is the size of multipliers over that of variables.

        Without `curved`, P counts as zero. `caution` multiplies the shifts.
        """
        diagonal = self.matrices.diagonal * curved
        self._curved = curved
        self._h = diagonal + theta + _PROXIMAL * balance
        self._e = e + _PROXIMAL / balance
        h = np.maximum(
            self._h, np.where(diagonal > 0, 1e-4, 1) * (caution * _PRIMAL_SHIFT * balance)
        )
        if curved and self.matrices.off_diagonal.nnz:
            h += self._coupled * diagonal * (caution * _PRIMAL_SHIFT)
        shift = self.squares.rows(caution * _DUAL_SHIFT / h)
        self.factorisation.factor(h, self._e + shift, curved)
        root = math.sqrt(balance)
        self._weights = np.concatenate([(theta < RIGID) / root, root / (1 + balance * e)])

    def solve(self, f: Array, g: Array, tolerance: float) -> tuple[Array, Array, float]:
        """The solution for the right-hand side [f; g], and the weighted norm of its residual.

        Refinement is by generalised conjugate residuals, and ends at `tolerance` or in a stall.
        """
        n, link = len(f), self.matrices.link
        effort = Effort(self.deadline, self._weights[n:], tolerance)
        solution, image = self._approximate(f, g, effort)
        residual = self._weights * np.concatenate([f, g]) - image
        error = math.sqrt(link.total(residual @ residual))
        basis: list[tuple[Array, Array]] = []
        slow = 0
        while error > tolerance and len(basis) < _REFINEMENTS and slow < 3:
            plain = np.divide(
                residual, self._weights, out=np.zeros(len(residual)), where=self._weights > 0
            )
            step, image = self._approximate(plain[:n], plain[n:], effort)
            for earlier, earlier_image in basis:
                overlap = link.total(earlier_image @ image)
                step -= overlap * earlier
                image -= overlap * earlier_image
            square, along = link.reduce([image @ image, image @ residual])[0]
            if not 0 < square < math.inf:
                break
            basis.append((step / math.sqrt(square), image / math.sqrt(square)))
            solution += along / square * step
            residual -= along / square * image
            error, before = math.sqrt(link.total(residual @ residual)), error
            slow = slow + 1 if error > 0.8 * before else 0
        return solution[:n], solution[n:], error

    def solve_as_factorised(self, f: Array, g: Array) -> tuple[Array, Array]:
        """The solution with the factorisation's own matrix, without refinement."""
        return self.factorisation.solve(f, g, Effort(self.deadline))

    def _approximate(self, f: Array, g: Array, effort: Effort) -> tuple[Array, Array]:
        """The shifted system's solution, and its weighted product with the true matrix."""
        matrices = self.matrices
        a, b = self.factorisation.solve(f, g, effort)
        top = self._h * a + matrices.columns(b)
        if self._curved and matrices.off_diagonal.nnz:
            top += matrices.off_diagonal @ a
        image = np.concatenate([top, matrices.rows(a) - self._e * b])
        return np.concatenate([a, b]), self._weights * image
