"""Running the chosen method on one rank's part of a general problem."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.linalg import block_diagonal as blocks
from dmpc.qp.general import QP, Outcome
from dmpc.qp.separable import Separable
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.dual_cg.dual import State
from dmpc.solvers.dual_cg.general_dual import GeneralDual
from dmpc.solvers.dual_cg.loop import iterate
from dmpc.solvers.dual_gradient.history import Recorder
from dmpc.solvers.dual_gradient.lagrangian import Lagrangian
from dmpc.solvers.dual_gradient.method import dual_gradient
from dmpc.solvers.dual_gradient.step_sizes import StepSizes
from dmpc.solvers.hand_over import run_or_hand_over
from dmpc.solvers.interior_point.general import InteriorPoint
from dmpc.solvers.settings import Settings

# Work is counted in entries of a sparse product.
_SECONDS = 3e-9  # for one entry
_OVERHEAD, _PER_LINE = 100_000, 30  # of an iteration in Python, and of each row and variable in it
_BREAK_EVEN = 400, 10_000  # iterations; the estimate of the fill-in is not trusted beyond these


def solve_general(
    whole: Separable,
    qp: Separable,
    names: Sequence[str],
    settings: Settings,
    budget: Budget,
    start: tuple[Array, Array] | None,
    record: Recorder | None,
) -> Outcome:
    """Solve this rank's part `qp`. The `whole` problem guides the choices, so that ranks agree.

    `start` is z, and the signed multipliers of the rows followed by those of the bounds.
    """
    method = settings.method
    if method == "newton" or (method == "auto" and not _suits_dual_methods(whole)):
        return _interior_point(
            qp, settings, budget, start and (start[0], start[1][: len(qp.upper)])
        )
    if method not in ("auto", "dg-fast", "dg", "dg-central"):
        raise ValueError(f"method={method!r} takes only a controller's problem")
    lagrangian = Lagrangian(qp, names)
    lam = np.zeros(len(lagrangian.floor)) if start is None else lagrangian.paper.inward(start[1])
    if method in ("dg", "dg-central"):
        step = StepSizes(lagrangian)._by_row(central=method == "dg-central")
        return dual_gradient(lagrangian, step, lam, method, settings.tol, budget, None, record)

    with np.errstate(over="ignore", invalid="ignore"):
        dual, state = GeneralDual(lagrangian, lam, settings.tol, record), State()
        work = _OVERHEAD * (1 + len(whole.custom)) + whole.G.nnz + _PER_LINE * sum(whole.G.shape)
        run_until = partial(iterate, dual, state)
        run = partial(run_or_hand_over, run_until, state, budget, qp.halo.link, work * _SECONDS)
        status = run(cache(partial(_break_even, whole, work)) if method == "auto" else None)
        if status is None:
            outcome = _interior_point(qp, settings, budget, None)
            # It takes only quadratic costs. With others it still tells infeasibility.
            if not whole.terms or outcome.status == Status.INFEASIBLE:
                return outcome
            if budget.log:
                budget.log.note("back to dual CG: the limits can hold, and a cost is not quadratic")
            status = run(None)
        status = Status.SOLVED if dual.finish() else status or Status.MAX_ITER
        return lagrangian.outcome(status, dual.z, dual.lam, budget.iterations, "dg-fast")


def _interior_point(
    qp: QP, settings: Settings, budget: Budget, start: tuple[Array, Array] | None
) -> Outcome:
    return InteriorPoint(qp).solve(qp, settings.tol, budget, None, start)


def _suits_dual_methods(whole: Separable) -> bool:
    """Whether the local problems are small and strongly convex, or nothing else takes them."""
    if whole.terms:
        return True
    small = np.bincount(blocks.components(whole.P)).max() <= blocks.DENSE
    return bool(small and blocks.definiteness(whole.P).min() > 0)


def _break_even(qp: QP, work: float) -> float:
    """The iterations of dual CG that cost as much as an interior-point solve, by its fill-in."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    m = len(qp.upper)
    kkt = sparse.block_array([[qp.P, qp.G.T], [qp.G, sparse.eye_array(m)]], format="csr")
    position = np.argsort(reverse_cuthill_mckee(kkt, symmetric_mode=True))
    widths = position - np.minimum.reduceat(position[kkt.indices], kkt.indptr[:-1])
    # A row far wider than the median is eliminated last. A solve takes some twenty factorisations,
    # and a good ordering needs a tenth of this profile's operations.
    operations = float(np.minimum(widths, 10 * np.median(widths)) @ widths.astype(float))
    return float(np.clip(2 * operations / work, *_BREAK_EVEN))
