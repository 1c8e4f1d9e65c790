"""A step's cost and limits, about the steady state at which a terminal design holds."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.augmented import Augmented
from dmpc.design.rows import Limits, joint_rows
from dmpc.linalg.small_blocks import Sparse, block_weight, diagonal
from dmpc.model.parts import Penalty

_ROUNDING = 1e-7  # of a penalty's terms: below it, the penalty counts as zero
_REGULARISATION = 1e-10  # of the KKT matrix of the best steady state, which may not be unique
_REFINEMENTS = 4
_ON_THE_LIMIT = 1e-9  # the least distance to a limit, relative to the value


class Stage(NamedTuple):
    """Weights of a step: on (z, u) before it, and on the z after it."""

    before: Sparse
    after: Sparse

    def under(self, gain: Sparse, closed: Sparse) -> Sparse:
        """The step's cost as a weight on z, for u = gain · z and z⁺ = closed · z."""
        both = with_input(gain)
        return Sparse(both.T @ self.before @ both + closed.T @ self.after @ closed)


def with_input(gain: Sparse) -> Sparse:
    """The matrix that takes z to (z, u)."""
    return Sparse(sparse.vstack([diagonal(np.ones(gain.shape[1])), gain]))


def stage_cost(plant: Augmented, reference: Array) -> tuple[Stage, Array, Array | None]:
    """The weights, the steady state (z, u) of least cost, and the terminal cost's slope there.

    Where all penalties are zero at the `reference`, it is that steady state, and there is no
    slope. A terminal penalty counts as one more cost after each step, which bounds its rise.
    """
    model, n_z = plant.model, plant.A.shape[0]
    parts = [part for part in model.net._joint.values() if isinstance(part, Penalty)]
    joint, weight = joint_rows(model, parts), block_weight([part.weight for part in parts])
    rows = Sparse(joint.x @ plant.x + joint.u @ plant.u)
    kinds = [("terminal" if p.terminal else "before" if p.u else "after") for p in parts]
    kind = np.repeat(np.array(kinds, str), [len(part.target) for part in parts])
    weighted = {k: rows.T @ diagonal(kind == k) @ weight for k in {*kinds}}
    before, after, terminal = (
        weighted.get(k, Sparse(rows.T.shape)) for k in ("before", "after", "terminal")
    )
    outputs = model.C @ plant.x
    own = (plant.x, model.Q), (plant.u, model.R), (plant.moves, plant.S)
    on_both = sum((M.T @ W @ M for M, W in own), before @ rows)
    on_next = Sparse(outputs.T @ model.Qy @ outputs + after @ rows)[:n_z, :n_z]
    stage = Stage(Sparse(on_both), Sparse(on_next + Sparse(terminal @ rows)[:n_z, :n_z]))

    target = np.concatenate([np.zeros(0), *(part.target for part in parts)])
    error = rows @ reference + joint.origin - target
    terms = abs(rows) @ abs(reference) + abs(joint.origin) + abs(target)
    if (np.abs(weight @ error) <= _ROUNDING * (abs(weight) @ terms)).all():
        return stage, reference, None
    F = plant.dynamics
    gradient = before @ error + F.T @ (after @ error)[:n_z]
    shift, multipliers = _best_steady_state(Sparse(on_both + F.T @ on_next @ F), gradient, F)
    # With this slope, the linear parts of the stage cost and of the terminal cost cancel.
    slope = -multipliers - (terminal @ (error + rows @ shift))[:n_z]
    return stage, reference + shift, slope


def _best_steady_state(hessian: Sparse, gradient: Array, dynamics: Sparse) -> tuple[Array, Array]:
    """The (z, u) of least cost with z = A z + B u, and the multipliers of those equations."""
    from scipy.sparse.linalg import splu

    (n_z, size), scale = dynamics.shape, hessian.diagonal().max() or 1.0
    still = diagonal(np.ones(size))[:n_z] - dynamics
    kkt = sparse.block_array([[hessian / scale, still.T], [still, None]])
    signs = np.r_[np.ones(size), -np.ones(n_z)]
    factor = splu(sparse.csc_array(kkt + diagonal(_REGULARISATION * signs)))
    right, solution = np.r_[-gradient / scale, np.zeros(n_z)], np.zeros(size + n_z)
    for _ in range(_REFINEMENTS):
        solution += factor.solve(right - kkt @ solution)
    return solution[:size], scale * solution[size:]


def stage_limits(plant: Augmented, steady: Array, what: str) -> Sparse:
    """Rows such that |rows · (δz, δu)| ≤ 1 keeps every limit about the steady state."""
    limits = Limits(plant.model, soft=True, terminal=True)
    rows = Sparse(limits.rows.x @ plant.x + limits.rows.u @ plant.u)
    values = rows @ steady + limits.rows.origin
    room = np.minimum(limits.upper - values, values - limits.lower)
    varies = abs(rows).sum(axis=1) > 0
    least = _ON_THE_LIMIT * np.abs(values)
    tight = np.where(varies, room <= least, room < -least)
    inside = f"design_terminal: {what} must lie strictly inside all limits, but "
    if tight.any():
        raise ValueError(inside + limits.describe(int(tight.argmax()), values[tight.argmax()]))
    if (plant.du_room <= 0).any():
        part, move = plant.model.signals["u"].describe(plant.moved[plant.du_room.argmin()], "du")
        raise ValueError(f"{inside}{part} has {move} = 0, which is not between du_min and du_max")
    room = np.r_[np.where(varies, room, np.inf), plant.du_room]
    kept = np.isfinite(room)
    return Sparse(diagonal(1 / room[kept]) @ Sparse(sparse.vstack([rows, plant.moves]))[kept])
