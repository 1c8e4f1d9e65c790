"""What follows when the central path of a staged problem fails: a proof, or a second attempt.

Both run on a stacked problem, where presolve and phase one are available. A conflict is mostly
local, and a proof for some of the rows and the first stages is a proof for all. So a large problem
is stacked whole only if its suspect parts turn out to be feasible.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.comm.halo import Halo
from dmpc.qp.general import Certificate
from dmpc.qp.stacking import Stacking, common_origin
from dmpc.qp.staged import StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point.general import InteriorPoint
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings
from dmpc.solvers.stacked import Stacked

_SMALL = 20_000  # variables and rows over the horizon, of a problem that is quickly solved stacked
_SUSPECT = (0.3, 1e-2, 1e-4)  # shares of the largest multiplier, from which a row is suspected
_GROWTH = 1.5  # the least factor between the sizes of two parts that are both worth a try


def diagnose(
    qp: StagedQP, settings: Settings, past: Array, failed: Solution, sizes: Array, budget: Budget
) -> Solution:
    """The solution, or why there is none. `sizes` are those of the scaled multipliers."""
    link, every_row = qp.halo.link, np.ones(len(qp.lower), bool)
    a_stage = link.total(qp.owned + len(qp.lower))
    solution = None
    for rows, steps in _suspects(qp, sizes) if a_stage * qp.steps > _SMALL else ():
        if proof := _prove(qp, rows, steps, past, settings.tol, budget):
            solution = failed._replace(status=Status.INFEASIBLE, certificate=proof)
            break
    if solution is None:
        try:
            rows, stacked = every_row, Stacked(qp, settings, past)
        except (ValueError, MemoryError):  # the size check's error, as each rank sees it
            return failed._replace(iterations=budget.iterations)
        solution = stacked.solve(past, None, False, budget)
    solution = solution._replace(iterations=budget.iterations)
    if not (proof := solution.certificate):
        return solution

    # A proof from fewer stages, if there is one: the first conflict is the smallest.
    used = np.flatnonzero(proof.rows.any(axis=0) | proof.bounds.any(axis=0))
    stages, steps = link.largest(used.max(initial=0) + 1), 1
    while steps < stages and 2 * steps <= qp.steps:
        chosen = every_row if a_stage * steps <= _SMALL else rows
        uncounted = Budget(None, budget.deadline, link)
        if earlier := _prove(qp, chosen, steps, past, settings.tol, uncounted):
            return solution._replace(certificate=earlier)
        steps *= 2
    return solution


def _suspects(qp: StagedQP, sizes: Array) -> Iterator[tuple[Mask, int]]:
    """Ever larger parts in which multipliers have diverged: whole blocks of rows, and stages."""
    link, sizes = qp.halo.link, np.nan_to_num(sizes)
    largest, whole, tried = link.largest(sizes.max(initial=0.0)), link.total(sizes.size), 0.0
    for share in _SUSPECT:
        suspect = sizes > share * largest
        rows = np.isin(qp.row_block, qp.row_block[suspect.any(axis=1)])
        steps = int(link.largest(np.flatnonzero(suspect.any(axis=0)).max(initial=0) + 1))
        size = link.total(np.count_nonzero(rows) * steps)
        if _GROWTH * tried < size < whole / _GROWTH:
            tried = size
            yield rows, steps


def _prove(
    qp: StagedQP, rows: Mask, steps: int, past: Array, tol: float, budget: Budget
) -> Certificate | None:
    """A Farkas certificate from these rows and the first stages, if they have one."""
    part, variables = _with_rows(qp, rows)
    stacking = Stacking(part, steps)
    stacked = stacking.qp(part, past[variables], common_origin(part, past[variables]))
    proof = InteriorPoint(stacked).solve(stacked, tol, budget).certificate
    if proof is None:
        return None
    of_rows, of_bounds = np.zeros((len(rows), steps)), np.zeros((qp.owned, steps))
    of_rows[rows], of_bounds[variables], margin = stacking.staged_certificate(proof)
    return Certificate(of_rows, of_bounds, margin)


def _with_rows(qp: StagedQP, rows: Mask) -> tuple[StagedQP, Index]:
    """The problem with only these rows, and the own variables that it keeps."""
    lengths = np.diff(qp.row_start)
    entries = rows.repeat(lengths)
    variable, lag = np.divmod(qp.column[entries], 2)
    kept = np.arange(len(qp.variable_block)) >= qp.owned
    for needed in (variable, *qp.halo.exports.values()):
        kept[needed] = True
    number, own = kept.cumsum() - 1, np.flatnonzero(kept[: qp.owned])
    by_variable = "centre", "price", "lb", "ub", "weight", "last_weight", "role"
    by_row = "offset", "lower", "upper", "compliance", "row_block", "window", "structural"
    tables = qp.halo.exports, qp.halo.imports
    return dataclasses.replace(
        qp,
        **{name: getattr(qp, name)[own] for name in by_variable},
        **{name: getattr(qp, name)[rows] for name in by_row},
        value=qp.value[entries],
        row_start=np.append(0, lengths[rows].cumsum()),
        column=(2 * number[variable] + lag).astype(np.int32),
        variable_block=qp.variable_block[kept],
        halo=Halo(qp.halo.link, *({r: number[i] for r, i in t.items()} for t in tables)),
    ), own
