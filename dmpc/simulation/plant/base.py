"""What all kinds of plant share: the interface, a linear step, and checks against the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.model.network import Network
from dmpc.model.period import period
from dmpc.model.sampling import hold

Map = Callable[[Array, Array, Array, float], Any]  # of (x, u, d, t)

_DENSE_PRODUCT = 10_000  # entries up to which a dense product is quicker than a sparse one
_DENSE_HOLD = 300  # states up to which forming exp(A dt) is quicker than applying it


@dataclass
class DeadTime:
    """The signals under way in a network with dead time or feedthrough."""

    expansion: Any
    in_transit: Array


class Plant(NamedTuple):
    """The next state and the output. Without `output`, the model's C gives the output."""

    advance: Map
    output: Map | None
    layout: Network  # names the states: the model, unless the plant has another number of them
    dead_times: tuple[DeadTime, ...] = ()  # `advance` moves them on
    # Fills the dead times as if (x, u, d) had held for ever; `None` is the operating point.
    settle: Callable[[tuple[Array, ...] | None], None] = lambda resting: None


def linear_step(matrix: Any, hold_for: float | None = None) -> Callable[[Array], Array]:
    """(x, v) ↦ matrix · (x, v). With `hold_for` that is x', and the result x after that time."""
    matrix = sparse.csr_array(matrix)
    n_x, width = matrix.shape
    if hold_for is None:
        return (matrix.toarray() if n_x * width <= _DENSE_PRODUCT else matrix).dot
    if n_x <= _DENSE_HOLD:
        transition, integral = hold(matrix[:, :n_x].toarray(), hold_for)
        return np.hstack([transition, integral @ matrix[:, n_x:]]).dot
    from scipy.sparse.linalg import expm_multiply

    square = sparse.vstack([matrix * hold_for, sparse.csr_array((width - n_x, width))], "csr")
    return lambda joined: expm_multiply(square, joined)[:n_x]


def check_period(plant: Any, model: float) -> None:
    if plant is None:
        raise ValueError(
            f"plant: its dt=None is ambiguous; build it with dt={model}, or dt=0 if continuous"
        )
    plant = period(plant)
    if not plant and model is True:
        raise ValueError(
            "plant: it is continuous, but the controller's model has dt=True; give it a period"
        )
    stated = plant and plant is not True and model is not True
    if stated and not math.isclose(plant, model, rel_tol=1e-7):
        raise ValueError(
            f"plant: its period is dt={plant}, but the controller's model has dt={model}; "
            "sample both with one period"
        )


def check_sizes(n_x: int, n_y: int, model: Network, observed: bool) -> None:
    if observed and n_y != model.n_y:
        raise ValueError(f"plant: it has {n_y} outputs, but the observer measures {model.n_y}")
    if not observed and n_x != model.n_x:
        hint = (
            ". The model keeps its dead time and feedthrough outside its state, while a system "
            "such as net.to_statespace() has states for them: pass the Network itself as the plant"
        )
        raise ValueError(
            f"plant: it has {n_x} states, but the controller's model has {model.n_x}; "
            "only a controller with an observer can run a plant of another size"
            + hint
            * (model._delayed and n_x > model.n_x)
        )
