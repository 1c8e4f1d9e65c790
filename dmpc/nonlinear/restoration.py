"""The problem of least violation, for when a linearisation is infeasible."""

from dataclasses import replace

import numpy as np

from dmpc.nonlinear.program import Program
from dmpc.nonlinear.stages import Point
from dmpc.qp.staged import ALWAYS, SLACK, STATE

_SLACK_WEIGHT = 1e-10  # on the scale of the violations; it makes the minimum unique


def least_violation(program: Program, point: Point) -> Program:
    """The dynamics and input limits, with the squared violation of all other limits as the cost.

    Each violation is relative to the size of its row's terms and limits at `point`.
    """
    qp, steps = program.qp, program.qp.steps
    limited = np.isfinite(qp.lb).any(axis=1) | np.isfinite(qp.ub).any(axis=1)
    states = np.flatnonzero(limited & (qp.role == STATE))
    count, sizes = len(states), abs(point.z).max(axis=1)
    order = np.argsort(np.append(qp.row_block, qp.variable_block[states]), kind="stable")

    def rows(old: np.ndarray, new: np.ndarray | float, wide: bool = False) -> np.ndarray:
        """Lines for the problem's rows and for the states' limits, sorted by block."""
        shape = (steps,) if wide else old.shape[1:]
        parts = np.broadcast_to(old, (len(old), *shape)), np.broadcast_to(new, (count, *shape))
        return np.concatenate(parts)[order]

    is_dynamics = np.zeros(len(qp.lower), bool)
    is_dynamics[program.dynamics_rows] = True
    is_cost = qp.compliance[:, :1] > 0
    lower = rows(np.where(is_cost, -np.inf, qp.lower), qp.lb[states], wide=True)
    upper = rows(np.where(is_cost, np.inf, qp.upper), qp.ub[states], wide=True)
    limits = np.nan_to_num(abs(np.hstack([lower, upper])), posinf=0.0).max(axis=1)
    size = np.maximum(rows(abs(qp.G) @ sizes.repeat(2), sizes[states]), limits)
    compliance = np.where(rows(is_dynamics, False), 0.0, np.where(size > 0, size, 1.0) ** 2)

    lengths = rows(np.diff(qp.row_start), 1)
    row_start = np.append(0, lengths.cumsum())
    first = rows(qp.row_start[:-1], len(qp.column) + np.arange(count))
    entries = (first - row_start[:-1]).repeat(lengths) + np.arange(row_start[-1])
    lb, ub, own = qp.lb.copy(), qp.ub.copy(), sizes[: qp.owned]
    lb[states], ub[states] = -np.inf, np.inf
    weight = _SLACK_WEIGHT * (qp.role == SLACK) / np.where(own > 0, own, 1.0) ** 2
    relaxed = replace(
        qp,
        centre=point.z[: qp.owned, 1:],
        price=np.zeros((qp.owned, 1)),
        lb=lb,
        ub=ub,
        offset=rows(qp.offset, 0.0),
        lower=lower,
        upper=upper,
        weight=weight[:, None],
        last_weight=weight,
        compliance=compliance[:, None],
        value=np.concatenate([qp.value, np.ones((count, qp.value.shape[1]))])[entries],
        row_start=row_start,
        column=np.append(qp.column, 2 * states)[entries].astype(np.int32),
        row_block=rows(qp.row_block, qp.variable_block[states]),
        window=rows(qp.window, ALWAYS),
        structural=np.ones(len(order), bool),
    )
    return Program(relaxed, order.argsort()[program.dynamics_rows], program.stages)
