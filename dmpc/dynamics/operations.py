"""The operations that a trace may hold, each with its partial derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """`partials(result, *operands)` has one entry for each operand."""

    value: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] = lambda y, *operands: (0,) * len(operands)


class Table(NamedTuple):
    """The name of np.interp in one table, or of its slope."""

    points: tuple[float, ...]
    values: tuple[float, ...]
    slope: bool = False


def operation(name: str | Table) -> Operation:
    if isinstance(name, str):
        return OPERATIONS[name]
    points, values = np.array(name.points), np.array(name.values)
    if name.slope:
        slopes = np.concatenate([[0.0], np.diff(values) / np.diff(points), [0.0]])
        return Operation(lambda a: slopes[points.searchsorted(a, side="right")])
    return Operation(
        lambda a: np.interp(a, points, values), lambda y, a: (a.apply(name._replace(slope=True)),)
    )


def _truth(test: np.ufunc) -> Operation:
    """Truth is 0.0 or 1.0, so that it can be a factor."""
    return Operation(lambda *operands: test(*operands) * 1.0)


OPERATIONS = {
    "add": Operation(np.add, lambda y, a, b: (1, 1)),
    "subtract": Operation(np.subtract, lambda y, a, b: (1, -1)),
    "multiply": Operation(np.multiply, lambda y, a, b: (b, a)),
    "divide": Operation(np.divide, lambda y, a, b: (1 / b, -y / b)),
    "power": Operation(np.power, lambda y, a, b: (b * a ** (b - 1), y * np.log(a))),
    "remainder": Operation(np.remainder, lambda y, a, b: (1, -np.floor(a / b))),
    "negative": Operation(np.negative, lambda y, a: (-1,)),
    "absolute": Operation(np.absolute, lambda y, a: (np.sign(a),)),
    "sqrt": Operation(np.sqrt, lambda y, a: (0.5 / y,)),
    "cbrt": Operation(np.cbrt, lambda y, a: (1 / (3 * y * y),)),
    "exp": Operation(np.exp, lambda y, a: (y,)),
    "expm1": Operation(np.expm1, lambda y, a: (y + 1,)),
    "log": Operation(np.log, lambda y, a: (1 / a,)),
    "log1p": Operation(np.log1p, lambda y, a: (1 / (1 + a),)),
    "sin": Operation(np.sin, lambda y, a: (np.cos(a),)),
    "cos": Operation(np.cos, lambda y, a: (-np.sin(a),)),
    "tan": Operation(np.tan, lambda y, a: (1 + y * y,)),
    "arcsin": Operation(np.arcsin, lambda y, a: (1 / np.sqrt(1 - a * a),)),
    "arccos": Operation(np.arccos, lambda y, a: (-1 / np.sqrt(1 - a * a),)),
    "arctan": Operation(np.arctan, lambda y, a: (1 / (1 + a * a),)),
    "arctan2": Operation(np.arctan2, lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "sinh": Operation(np.sinh, lambda y, a: (np.cosh(a),)),
    "cosh": Operation(np.cosh, lambda y, a: (np.sinh(a),)),
    "tanh": Operation(np.tanh, lambda y, a: (1 - y * y,)),
    "arcsinh": Operation(np.arcsinh, lambda y, a: (1 / np.sqrt(1 + a * a),)),
    "hypot": Operation(np.hypot, lambda y, a, b: (a / y, b / y)),
    "logaddexp": Operation(np.logaddexp, lambda y, a, b: (np.exp(a - y), np.exp(b - y))),
    "maximum": Operation(np.maximum, lambda y, a, b: (a >= b, a < b)),
    "minimum": Operation(np.minimum, lambda y, a, b: (a <= b, a > b)),
    "fmax": Operation(np.fmax, lambda y, a, b: (y == a, y != a)),
    "fmin": Operation(np.fmin, lambda y, a, b: (y == a, y != a)),
    "where": Operation(np.where),  # its derivative selects too, so that a NaN stays in its branch
    "sign": Operation(np.sign),
    "floor": Operation(np.floor),
    "ceil": Operation(np.ceil),
} | {
    test.__name__: _truth(test)
    for test in (
        *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
        *(np.logical_and, np.logical_or, np.logical_not),
    )
}

# NumPy's functions that are written with the operations above.
REWRITTEN: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "fabs": abs,
    "float_power": np.power,
    "log2": lambda a: np.log(a) / np.log(2),
    "log10": lambda a: np.log(a) / np.log(10),
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": lambda a: a * (np.pi / 180),
    "rad2deg": lambda a: a * (180 / np.pi),
    "degrees": lambda a: a * (180 / np.pi),
    "copysign": lambda a, b: abs(a) * (1 - 2 * (b < 0)),
    "clip": lambda a, lower, upper: np.minimum(np.maximum(a, lower), upper),
    "expit": lambda a: 0.5 + 0.5 * np.tanh(0.5 * a),
    "bitwise_and": np.logical_and,
    "bitwise_or": np.logical_or,
    "invert": np.logical_not,
}
