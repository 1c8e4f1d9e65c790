"""What a controller aims at, and what it knows of the future."""

from typing import NamedTuple

from dmpc._types import Array


class Targets(NamedTuple):
    """Arrays of shape (size, columns) with the last column held, or `None` for the default.

    Column 0 of `x_ref`, `y_ref` and `bias` belongs to t = 1, and of the others to t = 0.
    An estimator supplies `load`, which is added to x(t+1), and `bias`, which is added to y.
    """

    x_ref: Array | None = None
    u_ref: Array | None = None
    y_ref: Array | None = None
    d: Array | None = None
    load: Array | None = None
    bias: Array | None = None
