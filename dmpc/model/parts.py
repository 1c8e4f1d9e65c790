"""The immutable parts of a network, and the checks that make them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.model import checks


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


def _soft(where: str, value: Any) -> Soft | None:
    if value is None or isinstance(value, Soft):
        return value
    try:
        return Soft(quadratic=value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{where}: {error}") from None


class Subsystem(NamedTuple):
    """A subsystem's own data. A weight is a diagonal (1-D) or a matrix; `None` is the default."""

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
        if signal == "y" and self.x_op is not None:
            return self.output_matrix @ self.x_op
        return checks.constant(0.0, getattr(self, f"n_{signal}"))


def make_subsystem(name: str, fields: Mapping[str, Any]) -> Subsystem:
    """Check the arguments of `Network.add`."""
    where = f"subsystem {name!r}"
    given = fields.get
    A = checks.matrix(where, "A", fields["A"], None, None)
    n_x = len(A)
    if A.shape[1] != n_x or n_x == 0:
        raise ValueError(f"{where}: A must be square and not empty, got shape {A.shape}")
    B, C, E = given("B"), given("C"), given("E")
    B = checks.matrix(where, "B", np.zeros((n_x, 0)) if B is None else B, n_x, None)
    C = None if C is None else checks.matrix(where, "C", C, None, n_x)
    E = None if E is None else checks.matrix(where, "E", E, n_x, None)
    n_u, n_y, n_d = B.shape[1], n_x if C is None else len(C), 0 if E is None else E.shape[1]
    if n_u == 0:
        for key in ("u_min", "u_max", "du_min", "du_max"):
            if fields[key] is not None and np.size(fields[key]):
                raise ValueError(f"{where}: {key} is given, but without B it has no input")

    weights = [
        None if fields[key] is None else checks.weight(where, key, fields[key], size)
        for key, size in (("Q", n_x), ("R", n_u), ("P", n_x), ("S", n_u), ("Qy", n_y))
    ]
    limits: list[Array | None] = []
    for low, high, size, always in (
        ("x_min", "x_max", n_x, True),
        ("u_min", "u_max", n_u, True),
        ("du_min", "du_max", n_u, False),
        ("y_min", "y_max", n_y, False),
    ):
        if always or fields[low] is not None or fields[high] is not None:
            limits += checks.limits(where, (low, high), fields[low], fields[high], size)
        else:
            limits += (None, None)
    points = [
        None if fields[key] is None else checks.vector(where, key, fields[key], size)
        for key, size in (("x_op", n_x), ("u_op", n_u), ("y_op", n_y), ("d_op", n_d))
    ]
    return Subsystem._make((A, B, C, E, *weights, *limits, _soft(where, given("soft")), *points))


class Neighbor(NamedTuple):
    """The sizes of a subsystem that another rank describes."""

    n_x: int
    n_u: int
    n_d: int = 0


class Coupling(NamedTuple):
    """How one subsystem's state, input and disturbance act on another's next state."""

    A: Array | None
    B: Array | None
    E: Array | None = None


class Constraint(NamedTuple):
    """Rows lower ≤ Σ x[j] x_j + Σ u[j] u_j ≤ upper."""

    x: dict[str, Array]
    u: dict[str, Array]
    lower: Array
    upper: Array
    soft: Soft | None
    terminal: bool

    def reduced_to(self, x: dict[str, Array], u: dict[str, Array]) -> "Constraint":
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


def make_constraint(
    name: str, fields: Mapping[str, Any], members: Mapping[str, Subsystem | Neighbor]
) -> Constraint:
    """Check the arguments of `Network.constrain`."""
    where = f"constraint {name!r}"
    x, u, rows = _terms(where, fields, members)
    if fields["lower"] is None and fields["upper"] is None:
        raise ValueError(f"{where}: give lower, upper or both")
    lower, upper = checks.limits(where, ("lower", "upper"), fields["lower"], fields["upper"], rows)
    return Constraint(x, u, lower, upper, _soft(where, fields["soft"]), bool(fields["terminal"]))


def make_penalty(
    name: str, fields: Mapping[str, Any], members: Mapping[str, Subsystem | Neighbor]
) -> Penalty:
    """Check the arguments of `Network.penalize`."""
    where = f"penalty {name!r}"
    x, u, rows = _terms(where, fields, members)
    weight = checks.weight(where, "weight", fields["weight"], rows)
    target = checks.vector(where, "target", fields["target"], rows)
    return Penalty(x, u, weight, target, bool(fields["terminal"]))


def _terms(
    where: str, fields: Mapping[str, Any], members: Mapping[str, Subsystem | Neighbor]
) -> tuple[dict[str, Array], dict[str, Array], int]:
    """The matrices on states and on inputs, and their common number of rows."""
    terms: dict[str, dict[str, Array]] = {"x": {}, "u": {}}
    rows = None
    for signal, checked in terms.items():
        given = {} if fields[signal] is None else fields[signal]
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{where}: {signal} must be a dict from subsystem name to matrix, "
                f"got {type(given).__name__}"
            )
        for member, value in given.items():
            if member not in members:
                raise ValueError(
                    f"{where}: {signal}: {checks.unknown('subsystem', member, members)}"
                )
            size = getattr(members[member], f"n_{signal}")
            if size == 0:
                raise ValueError(f"{where}: u names subsystem {member!r}, which has no input")
            checked[member] = checks.matrix(where, f"{signal}[{member!r}]", value, rows, size)
            rows = len(checked[member])
    if not rows:
        raise ValueError(f"{where}: give at least one row in x or u")
    if not isinstance(fields["terminal"], bool | np.bool_):
        raise TypeError(f"{where}: terminal must be True or False, got {fields['terminal']!r}")
    if fields["terminal"] and terms["u"]:
        raise ValueError(f"{where}: terminal=True acts on x(N) alone, so u must be left out")
    return terms["x"], terms["u"], rows
