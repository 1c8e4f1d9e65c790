"""Newton's linear system, solved by a regularised factorisation and Krylov refinement."""

import math
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.linalg.kernels import dot
from dmpc.solvers.interior_point.direct import Effort, Factorisation
from dmpc.solvers.interior_point.form import Matrices, inner

RIGID = 1e40  # a diagonal entry that holds its unknown at zero
_PRIMAL_SHIFT = 1e-9
_DUAL_SHIFT = 1e-14
_REFINEMENTS = 12


class _Border(NamedTuple):
    column: Array
    corner: float
    response: Array  # the factorisation's solution for `column`
    pivot: float


class System:
    """[P + Θ, Gᵀ; G, −E] for diagonal Θ and E that change with every iteration.

    The factorisation has no pivoting, so it takes a matrix that is shifted just far enough to be
    stable. Refinement then removes the shift.
    """

    def __init__(self, matrices: Matrices, factorisation: Factorisation) -> None:
        self.matrices, self.magnitudes = matrices, matrices.mapped(np.abs)
        self.squares = matrices.mapped(np.square)
        self._shares = 1 / np.maximum(self.squares.columns(np.ones(matrices.m)), 1.0)
        self.factorisation = factorisation
        self.deadline = math.inf

    def around(self, sizes: Array) -> Array:
        """For each entry of [z; w], its own size or that of the terms of its rows, if more."""
        z, w = np.split(sizes, [self.matrices.n])
        terms = self.magnitudes.rows(z) + w
        return np.append(np.maximum(z, self.magnitudes.columns(terms) * self._shares), terms)

    def factor(self, theta: Array, e: Array, balance: float, curved: bool, caution: float) -> None:
        """Take new diagonals. `balance` is the size of multipliers over that of variables.

        Without `curved`, P counts as zero. `caution` multiplies the shifts.
        """
        matrices, least = self.matrices, caution * _PRIMAL_SHIFT
        diagonal = matrices.diagonal * curved
        self._coupled = curved and matrices.off_diagonal.nnz > 0
        self._h, self._e = diagonal + theta, e
        self._border: _Border | None = None
        h = np.maximum(self._h, np.where(diagonal > 0, 1e-4 * least * balance, least * balance))
        if self._coupled:
            h += matrices.coupled * diagonal * least
        self.factorisation.factor(h, e + self.squares.rows(caution * _DUAL_SHIFT / h), curved)
        root = math.sqrt(balance)
        self._weights = np.concatenate([(theta < RIGID) / root, root / (1 + balance * e)])

    def add_border(self, column: Array, corner: float, weight: float) -> None:
        """Append a dense row and column until the next `factor`. Every rank holds their unknown.

        `weight` is that of the new row's residual.
        """
        link = self.matrices.link
        response = np.concatenate(self.solve_as_factorised(*np.split(column, [self.matrices.n])))
        pivot = max(corner - inner(link, column, response), 1e-15 * corner)
        self._border = _Border(column, corner, response, pivot)
        self._weights = np.append(self._weights, weight / math.sqrt(link.size))

    def solve_as_factorised(self, f: Array, g: Array) -> tuple[Array, Array]:
        """The solution with the factorisation's own matrix, without refinement."""
        return self.factorisation.solve(f, g, Effort(self.deadline))

    def solve(self, right: Array, tolerance: float) -> Array:
        """Refine, by generalised conjugate residuals, until the weighted residual is this small."""
        link, weights, n = self.matrices.link, self._weights, self.matrices.n
        effort = Effort(self.deadline, weights[n : n + self.matrices.m], tolerance)
        solution, image = self._approximate(right, effort)
        residual = weights * right - image
        error = math.sqrt(inner(link, residual, residual))
        basis: list[tuple[Array, Array]] = []
        slow = 0
        while error > tolerance and len(basis) < _REFINEMENTS and slow < 3:
            step, image = self._approximate(np.where(weights > 0, residual / weights, 0), effort)
            for earlier, earlier_image in basis:
                overlap = inner(link, earlier_image, image)
                step -= overlap * earlier
                image -= overlap * earlier_image
            square, along = link.reduce([dot(image, image), dot(image, residual)])[0]
            if not 0 < square < math.inf:
                break
            basis.append((step / math.sqrt(square), image / math.sqrt(square)))
            solution += along / square * step
            residual -= along / square * image
            error, before = math.sqrt(inner(link, residual, residual)), error
            slow = slow + 1 if error > 0.8 * before else 0
        return solution

    def _approximate(self, right: Array, effort: Effort) -> tuple[Array, Array]:
        """The shifted system's solution, and its weighted product with the true matrix."""
        n, m, link = self.matrices.n, self.matrices.m, self.matrices.link
        solution = np.concatenate(self.factorisation.solve(right[:n], right[n : n + m], effort))
        if self._border is None:
            return solution, self._weights * self._product(solution)
        column, corner, response, pivot = self._border
        last = (right[-1] - inner(link, column, solution)) / pivot
        solution -= last * response
        image = np.append(
            self._product(solution) + last * column, inner(link, column, solution) + last * corner
        )
        return np.append(solution, last), self._weights * image

    def _product(self, both: Array) -> Array:
        matrices = self.matrices
        a, b = both[: matrices.n], both[matrices.n :]
        top = self._h * a + matrices.columns(b)
        if self._coupled:
            top += matrices.cross_terms(a)
        return np.concatenate([top, matrices.rows(a) - self._e * b])
