"""Scalars that record what NumPy code does with them."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dmpc.dynamics.operations import OPERATIONS, REWRITTEN, Table, operation

Node = tuple[Any, ...]  # an operation's name and its operands' numbers, or a leaf


class Untraceable(Exception):
    """The function does something that symbols cannot record."""


class Graph:
    """The operations recorded so far, each once, and the branch that is being followed."""

    def __init__(self, most_nodes: float = np.inf) -> None:
        self.nodes: list[Node] = []
        self.most_nodes = most_nodes
        self.refusal = ""  # stays set even if the user's code catches the exception
        self.choose: Callable[[int], bool] = lambda node: self.refuse("it branches")
        self._numbers: dict[Node, int] = {}

    def symbol(self, *node: Any) -> "Symbol":
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            if number > self.most_nodes:
                self.refuse("it has too many operations for so few points")
        return Symbol(self, number)

    def number(self, value: Any) -> int:
        """The node of a symbol or of a constant."""
        if isinstance(value, Symbol) and value.graph is self:
            return value.node
        if not isinstance(value, Real | np.bool_):
            self.refuse(f"it computes with a {type(value).__name__}")
        return self.symbol("constant", float(value)).node

    def refuse(self, reason: str) -> Any:
        self.refusal = reason
        raise Untraceable(reason)


def apply(name: Any, *operands: Any) -> Any:
    """Record an operation. Zeros and ones drop out, which reveals the Jacobian's pattern."""
    graph = next((a.graph for a in operands if isinstance(a, Symbol)), None)
    if name in REWRITTEN:
        return REWRITTEN[name](*operands)
    if graph is None:
        return float(operation(name).value(*map(float, operands)))
    a, b = operands[0], operands[-1]
    first, last = (None if isinstance(value, Symbol) else value for value in (a, b))
    if (name == "multiply" and 0 in (first, last)) or (name == "divide" and first == 0):
        return 0.0
    if (name, last) in (("add", 0), ("subtract", 0), ("multiply", 1), ("divide", 1), ("power", 1)):
        return a
    if (name, first) in (("add", 0), ("multiply", 1)):
        return b
    if name == "power" and last in (0, 2, 3):  # np.power is many times slower than a product
        return 1.0 if last == 0 else a * a if last == 2 else a * a * a
    if name == "where" and first is not None:
        return operands[1] if first else b
    numbers = [graph.number(value) for value in operands]
    if name == "where" and numbers[1] == numbers[2]:
        return b
    return graph.symbol(name, *numbers)


def elementwise(name: Any, *operands: Any) -> Any:
    each = np.frompyfunc(partial(apply, name), len(operands), 1)
    return as_symbols(each(*(np.asarray(value, dtype=object) for value in operands)))


def as_symbols(value: Any) -> Any:
    """An array of objects as `Symbols`, and anything else as it is."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


class _Dispatch:
    """NumPy's hooks, for a symbol and for an array of them."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out, name = options.pop("out", None), ufunc.__name__
        options.pop("dtype", None)
        if options.pop("where", True) is not True:
            raise Untraceable(f"it gives np.{name} a mask")
        if name in OPERATIONS or name in REWRITTEN:
            identity = {} if ufunc.identity is None else {"identity": ufunc.identity}
            ufunc = np.frompyfunc(partial(apply, name), ufunc.nin, 1, **identity)
        result = getattr(ufunc, method)(*(np.asarray(a, dtype=object) for a in inputs), **options)
        if out is None:
            return as_symbols(result)
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3:
            return elementwise("where", *args)
        if function is np.interp and len(args) == 3 and not options:
            points, values = (tuple(map(float, column)) for column in args[1:])
            return elementwise(Table(points, values), args[0])
        plain = np.empty(0).__array_function__(function, (np.ndarray,), args, options)
        return as_symbols(plain)


class Symbols(_Dispatch, np.ndarray):
    """An array of symbols and numbers."""


class Symbol(_Dispatch):
    """A node of a graph, which stands in for a float."""

    __slots__ = ("graph", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def __bool__(self) -> bool:
        return self.graph.choose(self.node)

    def __float__(self) -> float:
        return self.graph.refuse("it needs a signal as a plain number")

    def __pos__(self) -> "Symbol":
        return self

    def apply(self, name: Any) -> Any:
        return apply(name, self)

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        return np.asarray([self], dtype=object).view(Symbols).clip(min, max, **options)[0]

    item = __pos__


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        scalars = all(isinstance(value, Symbol | float | int) for value in operands)
        return (apply if scalars else elementwise)(name, *operands[:: -1 if reflected else 1])

    return method


_OPERATORS = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "pow": "power",
    "mod": "remainder",
    "and": "logical_and",
    "or": "logical_or",
    "neg": "negative",
    "abs": "absolute",
    "invert": "logical_not",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
for _operator, _name in _OPERATORS.items():
    setattr(Symbol, f"__{_operator}__", _method(_name))
    setattr(Symbol, f"__r{_operator}__", _method(_name, reflected=True))
for _name in {*OPERATIONS, *REWRITTEN} - {"clip"}:  # np.sin of plain objects calls each one's sin
    setattr(Symbol, _name, _method(_name))
Symbol.__hash__ = Symbol.__float__  # type: ignore[method-assign, assignment]
