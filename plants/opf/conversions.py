"""The statements with which a case file converts its tables' units, as MATPOWER's feeders do.

Three kinds are read: the names of columns, a scalar, and whole columns times a factor.

    [F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
    Zbase = mpc.bus(1, 10)^2 / mpc.baseMVA;
    mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / Zbase;

Their arithmetic is parsed and worked out here, and never executed.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dmpc._types import Array

MAX_STATEMENTS = 200
_MAX_LENGTH = 500  # characters of a statement, which bounds the depth of its parse tree

# The columns that MATPOWER's index functions return, by name and in their order.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P "
        "LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 "
        "PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]),
}
_NAMING = re.compile(r"\[([\w\s,~]++)\]\s*+=\s*+(idx_\w++)\s*+(?:\(\s*+\))?")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin")}


class Conversions:
    """Applies a file's statements in their order. `matrix` gives a field's values, to be changed
    in place, or raises KeyError."""

    def __init__(self, matrix: Callable[[str], Array]) -> None:
        self._structure, self._matrix = "", matrix
        self._scalars: dict[str, float] = {"pi": math.pi}
        self._count = 0

    def apply(self, statement: str, structure: str) -> bool:
        """Whether the statement is a conversion of this structure that could be worked out."""
        self._structure = structure
        statement, self._count = " ".join(statement.split()), self._count + 1
        if len(statement) > _MAX_LENGTH or self._count > MAX_STATEMENTS:
            return False
        if statement == "define_constants":
            for names, columns in _INDICES.values():
                self._scalars.update(zip(names.split(), columns, strict=True))
            return True
        with suppress(SyntaxError, LookupError, ArithmeticError), np.errstate(all="raise"):
            if naming := _NAMING.fullmatch(statement):
                given, columns = naming[1].replace(",", " ").split(), _INDICES[naming[2]][1]
                self._scalars.update(zip(given, columns, strict=False))
                return len(given) <= len(columns) and self._structure not in given
            target, _, value = statement.partition("=")
            self._assign(_parse(target), _parse(value))
            return True
        return False

    def _assign(self, target: ast.expr, value: ast.expr) -> None:
        if isinstance(target, ast.Name) and target.id != self._structure:
            self._scalars[target.id] = self._scalar(value)
            return
        (matrix, columns), scaled = self._columns(target), self._scaled(value)
        if scaled.shape != (len(matrix), len(columns)):
            raise SyntaxError
        matrix[:, columns] = scaled

    def _scaled(self, node: ast.expr) -> Array:
        """Whole columns, times or over scalars."""
        match node:
            case ast.BinOp(left, ast.Div(), right):
                return self._scaled(left) / self._scalar(right)
            case ast.BinOp(left, ast.Mult(), right):
                if any(getattr(part, "value", None) is ... for part in ast.walk(right)):
                    left, right = right, left
                return self._scaled(left) * self._scalar(right)
        matrix, columns = self._columns(node)
        return matrix[:, columns]

    def _columns(self, node: ast.expr) -> tuple[Array, list[int]]:
        """The matrix and the columns of `mpc.table(:, columns)`."""
        match node:
            case ast.Call(field, [ast.Constant(rows), given], []) if rows is ...:
                listed = given.elts if isinstance(given, ast.List) else [given]
                return self._field(field), [self._index(entry) for entry in listed]
        raise SyntaxError

    def _field(self, node: ast.expr) -> Array:
        match node:
            case ast.Attribute(ast.Name(structure), name) if structure == self._structure:
                return self._matrix(name)
        raise SyntaxError

    def _index(self, node: ast.expr) -> int:
        number = self._scalar(node)
        if number < 1 or number % 1:
            raise IndexError
        return int(number) - 1

    def _scalar(self, node: ast.expr) -> float:
        function: Callable[..., Any]
        match node:
            case ast.Constant(number) if type(number) in (int, float):
                return _finite(float, number)
            case ast.Name(name):
                return self._scalars[name]
            case ast.Attribute() if self._field(node).size == 1:
                return _finite(float, self._field(node).item())
            case ast.Call(ast.Attribute() as field, [row, column], []):
                return _finite(float, self._field(field)[self._index(row), self._index(column)])
            case ast.Call(ast.Name(name), [argument], []) if name not in self._scalars:
                function, operands = _FUNCTIONS[name], [argument]
            case ast.UnaryOp(sign, operand):
                function, operands = _OPERATORS[type(sign)], [operand]
            case ast.BinOp(left, sign, right):
                function, operands = _OPERATORS[type(sign)], [left, right]
            case _:
                raise SyntaxError
        return _finite(function, *map(self._scalar, operands))


def _finite(function: Callable[..., float], *operands: Any) -> float:
    with suppress(ValueError):
        if math.isfinite(value := function(*operands)):
            return value
    raise ArithmeticError


def _parse(text: str) -> ast.expr:
    """MATLAB's arithmetic as Python's parse tree, with `...` for all rows."""
    # MATLAB reads a^b^c from the left and Python from the right, so it is refused.
    chained = re.search(r"\^[ +-]*+(?:[\w.]++ ?)?(?:\(.*\))? ?\.?\^", text)
    if chained or "**" in text or not re.fullmatch(r"[\w .,:()\[\]*/^+-]+", text, re.ASCII):
        raise SyntaxError
    text = re.sub(r"\[([\w ,]*)\]", lambda m: f"[{','.join(m[1].replace(',', ' ').split())}]", text)
    text = re.sub(r"\.([*/^])", r"\1", text).replace("^", "**").replace(":", "...")
    return ast.parse(text.strip(), mode="eval").body
