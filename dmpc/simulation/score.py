"""A network's cost and limits, evaluated along a closed-loop trajectory.

Step k counts u(k) and the state x(k+1) that it leads to, as in a plan.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.model import checks
from dmpc.model.matrices import stack
from dmpc.model.network import Network
from dmpc.model.parts import Constraint, Penalty, Soft
from dmpc.model.signals import Signal


class Score(NamedTuple):
    """Each step's cost, and the largest amount by which it exceeds a limit."""

    cost: Array
    violation: Array


def limits(net: Network, kind: str) -> tuple[Array, Array]:
    """The stacked lower and upper limits of "x", "y", "u" or "du"; infinite where there is none."""

    def side(name: str, absent: float) -> Array:
        pairs = [(getattr(p, name), getattr(p, f"n_{kind[-1]}")) for p in net._subsystems.values()]
        return np.concatenate([checks.constant(absent, n) if v is None else v for v, n in pairs])

    return side(f"{kind}_min", -np.inf), side(f"{kind}_max", np.inf)


def model_outputs(net: Network, states: Array) -> Array:
    """y = y_op + C (x − x_op), for a column of `states` at each step."""
    if all(part.C is None and part.y_op is None for part in net._subsystems.values()):
        return states
    x_op, y_op = (Signal(kind, net._subsystems).operating_point[:, None] for kind in "xy")
    return y_op + stack(net).C @ (states - x_op)


def score(
    net: Network, x: Array, y: Array, u: Array, u_prev: Array, references: Mapping[str, Array]
) -> Score:
    """Judge a run. On one rank's share, `x` and `u` continue with the neighbours', or all is NaN.

    `x` and `y` have a column more than `u`. A reference has its signal's shape, or one column.
    """
    parts = list(net._subsystems.values())
    own = u[: net.n_u]
    after = slice(-u.shape[1], None) if u.shape[1] else slice(0)
    terms: dict[str, tuple[Array, Array | float, Sequence[Array | None]]] = {
        "x": (x[: net.n_x, after], references["x"][:, after], [p.state_weight for p in parts]),
        "y": (y[:, after], references["y"][:, after], [p.Qy for p in parts]),
        "u": (own, references["u"], [p.input_weight for p in parts]),
        "du": (np.diff(own, prepend=u_prev[:, None]), 0.0, [p.S for p in parts]),
    }
    total = Score(np.zeros(u.shape[1]), np.zeros(u.shape[1]))
    for kind, (values, reference, weights) in terms.items():
        sizes = [getattr(part, f"n_{kind[-1]}") for part in parts]
        prices = [part.soft if kind in ("x", "y") else None for part in parts]
        _add_cost(total, values - reference, weights, sizes)
        _add_limits(total, values, *limits(net, kind), prices, sizes)

    members: dict = net._subsystems | net._neighbors
    states, inputs = (Signal(kind, members) for kind in "xu")
    if (len(x), len(u)) != (states.size, inputs.size):
        return Score(total.cost * np.nan, total.violation * np.nan)

    def rows(part: Constraint | Penalty) -> Array:
        at = x[:, :-1] if part.u else x[:, 1:]
        on_states = sum(matrix @ at[states.slices[name]] for name, matrix in part.x.items())
        return np.asarray(
            sum((M @ u[inputs.slices[name]] for name, M in part.u.items()), on_states)
        )

    for part in net._joint.values():
        if part.terminal:
            continue
        if isinstance(part, Penalty):
            _add_cost(total, rows(part) - part.target[:, None], [part.weight], [len(part.target)])
        else:
            _add_limits(total, rows(part), part.lower, part.upper, [part.soft], [len(part.lower)])
    return total


def _add_cost(
    total: Score, errors: Array, weights: Sequence[Array | None], sizes: Sequence[int]
) -> None:
    """Add ½ |errors|² in the block-diagonal norm of `weights`."""
    diagonals = [
        checks.constant(0.0, size) if weight is None or weight.ndim == 2 else weight
        for weight, size in zip(weights, sizes, strict=True)
    ]
    total.cost[:] += 0.5 * np.einsum("i,ik,ik->k", np.concatenate(diagonals), errors, errors)
    dense = [weight is not None and weight.ndim == 2 for weight in weights]
    if any(dense):
        matrix = sparse.block_diag([w for w, full in zip(weights, dense, strict=True) if full])
        chosen = errors[np.repeat(dense, sizes)]
        total.cost[:] += 0.5 * np.einsum("ik,ik->k", chosen, matrix @ chosen)


def _add_limits(
    total: Score,
    values: Array,
    lower: Array,
    upper: Array,
    prices: Sequence[Soft | None],
    sizes: Sequence[int],
) -> None:
    """Add what soft limits charge, and note how far any limit is exceeded."""
    excess = np.maximum(np.maximum(lower[:, None] - values, values - upper[:, None]), 0.0)
    np.maximum(total.violation, excess.max(axis=0, initial=0.0), out=total.violation)
    if any(prices):
        pairs = [(soft.linear, soft.quadratic) if soft else (0.0, 0.0) for soft in prices]
        linear, quadratic = np.repeat(pairs, sizes, axis=0).T
        total.cost[:] += linear @ excess + 0.5 * quadratic @ excess**2
