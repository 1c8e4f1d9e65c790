"""Newton's linear system, solved by a Krylov method with a factorisation as its preconditioner."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from dmpc._jit.kernel import Workspace, kernel
from dmpc._jit.simd import WIDTH, fill, load, maximum, store, total, where
from dmpc._types import Array
from dmpc.linalg import qmr
from dmpc.linalg.krylov import Gmres
from dmpc.solvers.interior_point.matrices import Matrices, inner
from dmpc.solvers.interior_point.passes import RIGID

# Static regularisation, for factorisations that do not pivot. It is the least with which they stay
# stable on the public QP sets, since the Krylov method has to remove it again.
_PRIMAL_SHIFT = (
    1e-9  # the least diagonal entry of H, over the balance, of a variable with no weight
)
_WEIGHTED_SHARE = 1e-4  # of that, for a variable with a weight
_DUAL_SHIFT = 1e-14  # the share by which the diagonal of G H⁻¹ Gᵀ is raised
_QUICK = 0.1  # the share of the error that a step of refinement may leave, before GMRES takes over
_MOST_FOR_GMRES = 4_000_000  # unknowns; beyond it, its bases would set the peak of the memory
_SLOW = 35  # Krylov iterations; couplings alone seldom need more, singular blocks soon do


class Effort(NamedTuple):
    """An iterative solve may end at the deadline, or once ‖weights · residual‖ ≤ tolerance."""

    deadline: float
    weights: Array | float = 1.0
    tolerance: float = 0.0


class Factorisation(Protocol):
    """A way to solve [H Gᵀ; G −E] x = right, exactly or nearly."""

    regularised: bool  # whether it needs H and E shifted away from zero
    exact: bool  # whether only that and rounding keep it from solving the system

    def factor(self, diagonal: Array, with_cost: bool, balance: float = 1.0) -> None:
        """Take the diagonals of H and E. H has P's other entries if `with_cost`."""

    def solve(self, right: Array, out: Array, effort: Effort) -> None:
        """Write the solution to `out`."""


class _Border(NamedTuple):
    column: Array
    corner: float
    response: Array  # the system's solution for `column`
    pivot: float
    weight: float  # of the last row's residual


class KKT:
    """K = [P + Θ, Gᵀ; G, −E] for diagonal Θ and E that change with every iteration.

    Residuals are measured in a norm that weighs primal and dual entries by `balance`, the size of
    the multipliers over that of the variables. After a solve, `image` is [Gᵀb; G a] of its
    solution [a; b].
    """

    def __init__(self, matrices: Matrices, factorisation: Factorisation) -> None:
        self.matrices, self.factorisation = matrices, factorisation
        self.deadline = math.inf
        # Whether the Krylov method does more than remove rounding and regularisation.
        self.iterative = not (factorisation.exact or factorisation.regularised)
        huge = matrices.link.largest(len(matrices.diagonals)) > _MOST_FOR_GMRES
        self._refinement_only = huge and factorisation.exact and not factorisation.regularised
        self.solves = self.krylov_iterations = 0
        self._space, self._gmres = Workspace(), Gmres(matrices.link)
        self.diagonal, self.image = (self._space(k, len(matrices.diagonals)) for k in "di")

    def begin(self) -> None:
        """Start the counts of a new solve."""
        self.solves = self.krylov_iterations = 0
        self._ask_for_noise(False)

    def _ask_for_noise(self, wanted: bool) -> None:
        if hasattr(self.factorisation, "noisy"):
            self.factorisation.noisy = wanted

    def factor(self, balance: float, with_cost: bool, regularisation: float = 1.0) -> None:
        """Factorise for the present `diagonal`, which holds those of P + Θ and E.

        Without `with_cost`, P counts as zero. `regularisation` multiplies the shifts.
        """
        matrices, n = self.matrices, self.matrices.n
        self._weighing = balance, n, matrices.barrier_weight, self.diagonal
        self._crossed = matrices.cross_terms if with_cost else None
        self._border: _Border | None = None
        self._weights: Array | None = None
        diagonal = self.diagonal
        if self.factorisation.regularised:
            diagonal = self._space("regularised", len(diagonal))
            least, h, e = regularisation * _PRIMAL_SHIFT, diagonal[:n], diagonal[n:]
            shares, weight = self.image[:n], matrices.diagonal
            floors = least * balance, least * balance * (_WEIGHTED_SHARE if with_cost else 1.0)
            _regularise(self.diagonal, weight, *floors, regularisation * _DUAL_SHIFT, h, shares)
            if self._crossed:
                h += matrices.coupled * weight * least
            np.add(matrices.squares.rows(shares, e), self.diagonal[n:], out=e)
        self.factorisation.factor(diagonal, with_cost, balance)

    def add_border(self, column: Array, corner: float, weight: float) -> None:
        """Append a dense row and column until the next `factor`. Every rank holds their unknown."""
        link, response = self.matrices.link, self.solve_as_factorised(column)
        pivot = max(corner - inner(link, column, response), _DUAL_SHIFT / 10 * corner)
        self._border = _Border(column, corner, response, pivot, weight / math.sqrt(link.size))

    def solve_as_factorised(self, right: Array) -> Array:
        """The solution with the factorisation's own matrix, without the Krylov method."""
        out = np.empty(len(right))
        self.factorisation.solve(right, out, Effort(self.deadline))
        return out

    def solve_roughly(self, right: Array, out: Array) -> None:
        """As `solve`, for a first guess."""
        self.factorisation.solve(right, out, Effort(self.deadline))
        self.matrices.both(*self._split(out), self.image)

    def solve(self, right: Array, out: Array, tolerance: float) -> None:
        """Solve until the weighted residual is this small, or falls no further.

        With a border, `right` and `out` have one entry more.
        """
        self.solves += 1
        self._tolerance = tolerance
        self._precondition(right, out)
        error = self._residual(right, out, _NOTHING)
        if error > tolerance and self.factorisation.exact and not self._border:
            error = self._refine(right, out, error)
        if not error > tolerance or self._refinement_only:
            return
        residual, link = self._space("scratch", len(right)), self.matrices.link
        self._residual(right, out, residual)
        if not self.iterative:
            self.krylov_iterations += self._gmres.improve(
                self._preconditioned_product,
                *(residual, out, tolerance),
                refining=self.factorisation.exact,
                deadline=self.deadline,
            )
        else:  # many iterations, with a preconditioner that is a fixed symmetric matrix
            _unweigh(*self._weighing, residual, residual)
            count = qmr.improve(
                *(self._product, self._precondition, self._norm(), residual, out, tolerance),
                *(link, self.matrices.cores, self.deadline, self._space),
            )
            self.krylov_iterations += count
            if count > _SLOW:
                self._ask_for_noise(True)
        self.matrices.both(*self._split(out), self.image)

    def _refine(self, right: Array, x: Array, error: float) -> float:
        """Iterative refinement, for as long as it is quick. Returns the error that is left."""
        step = self._space("scratch", len(x))
        while error > self._tolerance:
            self.krylov_iterations += 1
            self.matrices.run(_weighted_residual, *self._weighing, x, self.image, right, self.image)
            _unweigh(*self._weighing, self.image, self.image)
            self._precondition(self.image, step)
            x += step
            before, error = error, self._residual(right, x, _NOTHING)
            if not error < before:
                x -= step
                return self._residual(right, x, _NOTHING)
            if error > _QUICK * before:
                break
        return error

    def _product(self, x: Array, out: Array) -> float:
        self.matrices.both(*self._split(x), out)
        return self.matrices.run(_add_diagonal, self.matrices.n, self.diagonal, x, out)

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x[: self.matrices.n], x[self.matrices.n : len(self.image)]

    def _precondition(self, right: Array, out: Array) -> None:
        size, effort = len(self.image), Effort(self.deadline)
        if not self.factorisation.exact and self.factorisation.regularised:
            effort = Effort(self.deadline, self._split(self._norm())[1], self._tolerance)
        self.factorisation.solve(right[:size], out[:size], effort)
        if border := self._border:
            coupling = inner(self.matrices.link, border.column, out[:size])
            out[size] = (right[size] - coupling) / border.pivot
            out[:size] -= out[size] * border.response

    def _residual(self, right: Array, x: Array, out: Array) -> float:
        """The norm of weights · (right − K x), which is written to `out` if that has room.

        An empty `right` stands for zeros.
        """
        matrices, (a, b), border, size = (
            self.matrices,
            self._split(x),
            self._border,
            len(self.image),
        )
        matrices.both(a, b, self.image)
        image, last = self.image, 0.0
        if self._crossed:
            image[: len(a)] += self._crossed(a)
        if border:
            image = image + x[size] * border.column
            last = inner(matrices.link, border.column, x[:size]) + x[size] * border.corner
            last = border.weight * (right[size:].sum() - last)
            out[size:] = last
        square = self.matrices.run(_weighted_residual, *self._weighing, x, image, right, out)
        return math.sqrt(matrices.link.total(square + last**2))

    def _preconditioned_product(self, weighted: Array, step: Array, out: Array) -> None:
        """step = M⁻¹ (weighted / weights), and out = −weights · K step."""
        right = np.empty(len(weighted)) if self._border else self.image
        _unweigh(*self._weighing, weighted, right)
        if self._border:
            right[-1] = weighted[-1] / self._border.weight
        self._precondition(right, step)
        self._residual(_NOTHING, step, out)

    def _norm(self) -> Array:
        """The weights of the residual's entries."""
        if self._weights is None:
            self._weights, ones = self._space("weights", len(self.image)), self.image
            ones.fill(-1.0)
            self.matrices.run(
                _weighted_residual, *self._weighing, _NOTHING, ones, _NOTHING, self._weights
            )
        return self._weights


_NOTHING = np.zeros(0)


@kernel
def _regularise(
    diagonal: Array,
    weight: Array,
    least: float,
    least_if_weighted: float,
    shift: float,
    h: Array,
    shares: Array,
) -> None:
    """h = max(diagonal, the least that applies), and shares = shift / h."""
    for at in range(0, len(h), WIDTH):
        floor = where(load(weight, at) > 0.0, least_if_weighted, least)
        raised = maximum(load(diagonal, at), floor)
        store(h, at, raised)
        store(shares, at, shift / raised)


@kernel
def _weighted_residual(
    first: int,
    stop: int,
    balance: float,
    n: int,
    barrier_weight: Array,
    diagonal: Array,
    x: Array,
    image: Array,
    right: Array,
    out: Array,
) -> float:
    """‖weights · (right − K x)‖², given the product `image` of x with K off its diagonal.

    The weight is 1 / √balance for a variable, or 0 if it is fixed, and
    √balance / (barrier_weight + balance · e) for a row.
    An empty x or `right` stands for zeros, and an empty `out` is not written.
    """
    square, root = fill(0.0), math.sqrt(balance)
    for at in range(first * WIDTH, stop * WIDTH, WIDTH):
        d, r = load(diagonal, at), 0.0 - load(image, at)
        if len(right):
            r += load(right, at)
        own = d * load(x, at) if len(x) else fill(0.0)
        if at < n:
            r = where(d < RIGID, (r - own) * (1 / root), 0.0)
        else:
            r = (r + own) * root / (barrier_weight[at // WIDTH] + balance * d)
        if len(out):
            store(out, at, r)
        square += r * r
    return total(square)


@kernel
def _add_diagonal(first: int, stop: int, n: int, diagonal: Array, x: Array, image: Array) -> float:
    """Complete image = K x, without the fixed variables' entries. Returns xᵀK x."""
    product = fill(0.0)
    for at in range(first * WIDTH, stop * WIDTH, WIDTH):
        d, value, rest = load(diagonal, at), load(x, at), load(image, at)
        entry = where(d < RIGID, rest + d * value, 0.0) if at < n else rest - d * value
        store(image, at, entry)
        product += entry * value
    return total(product)


@kernel
def _unweigh(
    balance: float, n: int, barrier_weight: Array, diagonal: Array, weighted: Array, out: Array
) -> None:
    """out = weighted / weights."""
    root = math.sqrt(balance)
    for at in range(0, n, WIDTH):
        store(out, at, load(weighted, at) * root)
    for at in range(n, len(diagonal), WIDTH):
        divisor = barrier_weight[at // WIDTH] + balance * load(diagonal, at)
        store(out, at, load(weighted, at) * divisor * (1 / root))
