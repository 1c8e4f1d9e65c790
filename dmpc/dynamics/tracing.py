"""From a user's function to a tape, by calling it once with symbols for each of its branches."""

import math
from collections.abc import Callable, Hashable
from itertools import count
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from dmpc.dynamics.operations import OPERATIONS, REWRITTEN
from dmpc.dynamics.symbols import Graph, Node, Symbols, apply, as_symbols
from dmpc.dynamics.tape import Tape, extract, tape_of
from dmpc.dynamics.term import Term

# A tape evaluates every branch at every point, and a loop that ends on a value has no last branch.
_MOST_BRANCHES = 64


class Trace(NamedTuple):
    tape: Tape
    reads: list[int]  # the entries of the three signals that are the tape's arguments
    leaves: list[Node]  # what the tape's data are: constants, or entries of the float parameters

    def data(self, term: Term) -> list[float]:
        """The tape's data for a term with the traced function."""
        flat: list[float] = []
        for value in term.params.values():
            if isinstance(value, float):
                flat.append(value)
            elif _varies(value):
                flat += value.ravel().tolist()
        return [flat[k] if kind == "parameter" else k for kind, k in self.leaves]


class Tracer:
    """Traces each function once for all values of its float parameters, where that is possible."""

    def __init__(self, refused: dict[int, str]) -> None:
        self.refused = refused  # by its id, why a function must be called point by point
        self._traces: dict[Hashable, Trace | str] = {}

    def __call__(self, term: Term, most_nodes: float) -> Trace | None:
        if id(term.function) in self.refused:
            return None
        for symbolic in (True, False):  # a branch or a table may need a parameter's value
            params = tuple((key, _key(value, symbolic)) for key, value in term.params.items())
            key = (id(term.function), term.sizes, params)
            if key not in self._traces:
                self._traces[key] = _trace(term, symbolic, most_nodes)
            if isinstance(trace := self._traces[key], Trace):
                return trace
        self.refused[id(term.function)] = str(trace)
        return None


def _varies(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float)


def _key(value: Any, symbolic: bool) -> Any:
    if _varies(value):
        shape = getattr(value, "shape", ())
        return shape if symbolic else (shape, np.asarray(value).tobytes())
    return (type(value), value) if isinstance(value, int | str) else id(value)


def _trace(term: Term, symbolic: bool, most_nodes: float) -> Trace | str:
    """The trace, or the reason why there is none."""
    graph, call = Graph(most_nodes), term.adapted(_with_stand_ins)

    def run() -> list[Any]:
        arguments, parameters = count(), count()

        def fresh(kind: str, numbers: Any, shape: tuple[int, ...]) -> Any:
            symbols = [graph.symbol(kind, next(numbers)) for _ in range(math.prod(shape))]
            return np.array(symbols, object).reshape(shape).view(Symbols)[()]

        signals = [fresh("argument", arguments, (size,)) for size in term.sizes]
        params = {
            key: fresh("parameter", parameters, np.shape(v)) if symbolic and _varies(v) else v
            for key, v in term.params.items()
        }
        result = np.asarray(call(*signals, params), dtype=object)
        if not fits(result.shape, term.sizes[0]):
            graph.refuse(f"it returns shape {result.shape}")
        return [a[()] if isinstance(a, np.ndarray) else a for a in result.flat]

    try:
        with np.errstate(all="ignore"):
            outputs = _explore(graph, run, {}, count(1))
            program, reads, leaves = extract(graph, outputs, term.sizes[0])
            return graph.refusal or Trace(tape_of(program), reads, leaves)
    except Exception as error:  # plain calls will show whether the function itself is at fault
        return graph.refusal or f"with symbols it raises {type(error).__name__}: {error}"


def fits(shape: tuple[int, ...], size: int) -> bool:
    """Whether a result of this shape is a vector of `size` entries."""
    return shape in ((size,), (size, 1), (1, size)) or (size == 1 and shape == ())


def _explore(
    graph: Graph, run: Callable[[], list[Any]], decided: dict[int, bool], branches: Any
) -> list[Any]:
    """The outputs of all branches that agree with `decided`, joined by np.where."""
    choices = dict(decided)

    def choose(node: int) -> bool:
        if node not in choices and next(branches) >= _MOST_BRANCHES:
            graph.refuse(f"it has over {_MOST_BRANCHES} branches")
        return choices.setdefault(node, True)

    graph.choose = choose
    outputs = run()
    while len(choices) > len(decided):
        node, _ = choices.popitem()
        otherwise = _explore(graph, run, choices | {node: False}, branches)
        condition = graph.symbol(*graph.nodes[node])
        outputs = [
            apply("where", condition, *pair) for pair in zip(outputs, otherwise, strict=True)
        ]
    return outputs


class _StandIn:
    """A module, with some of its functions replaced."""

    def __init__(self, module: Any, replaced: dict[str, Any]) -> None:
        self._module = module
        self.__dict__.update(replaced)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _array(make: Callable[..., Any]) -> Callable[..., Any]:
    def array(values: Any, dtype: Any = None, **options: Any) -> Any:
        plain = make(values, **options)
        if plain.dtype == object and dtype in (None, float):
            return as_symbols(plain)
        return make(values, dtype, **options)

    return array


def _zeros(shape: Any, dtype: Any = float) -> Any:
    return np.full(shape, 0.0, object).view(Symbols) if dtype is float else np.zeros(shape, dtype)


_MATH = {name: name for name in (*OPERATIONS, *REWRITTEN) if hasattr(math, name)}
_MATH |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh")}
_MATH = {name: same for name, same in _MATH.items() if name != "remainder"} | {"pow": "power"}
_MATH_FUNCTIONS = {name: getattr(np, same) for name, same in _MATH.items()}
_ARRAYS = {"array": _array(np.array), "asarray": _array(np.asarray)}
_STAND_INS = {
    id(np): _StandIn(np, _ARRAYS | {"zeros": _zeros, "empty": _zeros}),
    id(math): _StandIn(math, _MATH_FUNCTIONS),
} | {id(getattr(math, name)): function for name, function in _MATH_FUNCTIONS.items()}


def _with_stand_ins(function: Any) -> Any:
    """A copy of the function in which `math.sin` takes symbols, and `np.zeros` can hold them."""
    if not isinstance(function, FunctionType):
        return function
    names = function.__globals__
    used = {name: id(names[name]) for name in function.__code__.co_names if name in names}
    replaced = {name: _STAND_INS[key] for name, key in used.items() if key in _STAND_INS}
    twin = FunctionType(
        function.__code__, names | replaced, None, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin
