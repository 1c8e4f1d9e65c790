"""The immutable parts of a network."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Index, Mask
from dmpc.model import checks

NAME_FIELDS = {"x": "states", "u": "inputs", "y": "outputs", "d": "disturbances"}
SELL_ABOVE_BUY = "the bill would not be convex"

# Further terms of terminal rows: (kind, subsystem, lag) → the matrix on that signal at N − lag.
Past = dict[tuple[str, str, int], Array]


@dataclass(frozen=True, kw_only=True)
class Soft:
    """Lets a limit be exceeded by s at the cost linear · s + ½ quadratic · s².

    A linear price above the limit's multiplier is exact: the limit holds whenever it can.
    """

    linear: float = 0.0
    quadratic: float = 0.0

    def __post_init__(self) -> None:
        for name, price in (("linear", self.linear), ("quadratic", self.quadratic)):
            if isinstance(price, bool) or not isinstance(price, Real):
                raise TypeError(f"soft: the {name} price must be a number, got {price!r}")
            if not 0 <= price < math.inf:
                raise ValueError(f"soft: the {name} price must be finite and ≥ 0, got {price!r}")
        if self.linear == self.quadratic == 0:
            raise ValueError("soft: a price must be positive; use soft=None for a hard limit")


class Tap(NamedTuple):
    """The part of A, B and E that acts `lag` steps late."""

    lag: int
    A: Array | None
    B: Array | None
    E: Array | None


class SampledDelay(NamedTuple):
    """A dead time that sampling has spread over several steps.

    The taps add up to the matrices of the subsystem or coupling that holds them. `steps` is the
    dead time of each own input, rounded down, which is how late it acts through D.
    """

    taps: tuple[Tap, ...]
    steps: Index | None = None


class Subsystem(NamedTuple):
    """A subsystem's own data. A weight is a diagonal (1-D) or a matrix; `None` is the default.

    With `f`, the matrices A, B and E are zero and only give the sizes.
    """

    A: Array
    B: Array
    C: Array | None
    E: Array | None
    Q: Array | None
    R: Array | None
    P: Array | None
    S: Array | None
    Qy: Array | None
    x_min: Array
    x_max: Array
    u_min: Array
    u_max: Array
    du_min: Array | None
    du_max: Array | None
    y_min: Array | None
    y_max: Array | None
    soft: Soft | None
    x_op: Array | None
    u_op: Array | None
    y_op: Array | None
    d_op: Array | None
    x_price: Array | None = None
    u_price: Array | None = None
    states: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None
    disturbances: tuple[str, ...] | None = None
    units: dict[str, str] | None = None
    D: Array | None = None
    delay: Array | SampledDelay | None = None
    f: Any = None
    measurable: bool = True

    @property
    def n_x(self) -> int:
        return len(self.A)

    @property
    def n_u(self) -> int:
        return self.B.shape[1]

    @property
    def n_y(self) -> int:
        return len(self.A if self.C is None else self.C)

    @property
    def n_d(self) -> int:
        return 0 if self.E is None else self.E.shape[1]

    @property
    def output_matrix(self) -> Array:
        """C, or the identity where none was given."""
        return np.eye(self.n_x) if self.C is None else self.C

    @property
    def state_weight(self) -> Array:
        """Q with its default."""
        return checks.constant(float(self.Qy is None), self.n_x) if self.Q is None else self.Q

    @property
    def input_weight(self) -> Array:
        """R with its default."""
        return checks.constant(1.0, self.n_u) if self.R is None else self.R

    @property
    def terminal_weight(self) -> Array:
        """P with its default."""
        return self.state_weight if self.P is None else self.P

    def operating_point(self, signal: str) -> Array:
        """The operating point of "x", "u", "y" or "d", with its default."""
        given = getattr(self, f"{signal}_op")
        if given is not None:
            return given
        point = checks.constant(0.0, getattr(self, f"n_{signal}"))
        if signal == "y" and self.x_op is not None:
            point = self.output_matrix @ self.x_op
        if signal == "y" and self.D is not None and self.u_op is not None:
            point = point + self.D @ self.u_op
        return point

    def names(self, signal: str) -> tuple[str, ...] | None:
        """The user's names of "x", "u", "y" or "d". Without C, outputs are named as the states."""
        names: tuple[str, ...] | None = getattr(self, NAME_FIELDS[signal])
        return self.states if names is None and signal == "y" and self.C is None else names

    def label(self, signal: str, k: int) -> str:
        """An entry's name, or else a label such as `x[0]`."""
        names = self.names(signal)
        return f"{signal}[{k}]" if names is None else names[k]

    def unit(self, signal: str, k: int) -> str | None:
        """An entry's unit, if it was given."""
        if self.units is None:
            return None
        unit = self.units.get(self.label(signal, k))
        return self.unit("x", k) if unit is None and signal == "y" and self.C is None else unit


class Neighbor(NamedTuple):
    """The sizes of a subsystem that another rank or agent describes."""

    n_x: int
    n_u: int
    n_d: int = 0

    def names(self, signal: str) -> None:
        """A neighbour's signals have no names."""


class Coupling(NamedTuple):
    """How one subsystem's state, input and disturbance act on another's next state."""

    A: Array | None
    B: Array | None
    E: Array | None = None
    delay: float | SampledDelay | None = None
    f: Any = None


class Constraint(NamedTuple):
    """Rows lower ≤ Σ x[j] x_j + Σ u[j] u_j ≤ upper."""

    x: dict[str, Array]
    u: dict[str, Array]
    lower: Array
    upper: Array
    soft: Soft | None
    terminal: bool
    past: Past | None = None

    @property
    def with_input(self) -> Mask:
        """The rows that hold at t = 0 … N−1, because they have an input."""
        if not self.u:
            return np.zeros(len(self.lower), bool)
        return np.asarray(np.hstack([*self.u.values()]).any(axis=1))

    def reduced_to(self, x: dict[str, Array], u: dict[str, Array]) -> Constraint:
        """The constraint on these terms alone, without limits on the rows that this empties."""
        used = np.hstack([*x.values(), *u.values()]).any(axis=1)
        lower, upper = np.where(used, self.lower, -np.inf), np.where(used, self.upper, np.inf)
        lower.flags.writeable = upper.flags.writeable = False
        return self._replace(x=x, u=u, lower=lower, upper=upper)


class Penalty(NamedTuple):
    """The cost ½ |Σ x[j] x_j + Σ u[j] u_j − target|² in the norm of `weight`."""

    x: dict[str, Array]
    u: dict[str, Array]
    weight: Array
    target: Array
    terminal: bool
    past: Past | None = None


class Meter(NamedTuple):
    """The flow Σ x[j] x_j + Σ u[j] u_j + base at t = 0 … N−1, with its tariff and limits."""

    x: dict[str, Array]
    u: dict[str, Array]
    base: float
    buy: float
    sell: float | None
    peak: float
    lower: Array
    upper: Array
    soft: Soft | None

    @property
    def selling(self) -> float:
        """`sell` with its default."""
        return self.buy if self.sell is None else self.sell

    @property
    def terminal(self) -> bool:
        return False

    @property
    def past(self) -> None:
        return None

    @property
    def with_input(self) -> Mask:
        """As for a constraint: the row holds at t = 0 … N−1."""
        return np.ones(1, bool)


Member = Subsystem | Neighbor
Joint = Constraint | Penalty | Meter
