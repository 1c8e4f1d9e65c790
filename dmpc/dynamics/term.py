"""A function that a user gives as `f`, with its parameters."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.dynamics import foreign

Matrices = tuple[Array | None, Array | None, Array | None]
_Parameter = inspect.Parameter


class DynamicsError(ValueError):
    """A function given as `f` raised, or returned something that cannot be used."""


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """One summand of a subsystem's right side: f(x, u, d), or f(x, x_source, u_source).

    A term with a `period` is part of x′, and is integrated over that period together with the
    subsystem's other terms. It then also holds the part's continuous `matrices` A, B and E.
    """

    function: Any  # None if there are only matrices
    params: dict[str, Any]
    sizes: tuple[int, int, int]  # of the three signals
    arity: int = 3  # how many of them a plain function takes
    period: float = 0.0
    matrices: Matrices = (None, None, None)

    def adapted(self, convert: Callable[[Any], Any] = lambda f: f) -> Callable[..., Any]:
        """The function as g(three signals, params). `convert` is applied to its Python code."""
        function, arity = self.function, self.arity
        if foreign.is_casadi(function):
            return foreign.casadi_call(function, arity)
        if foreign.is_system(function):
            return foreign.system_call(convert(function.updfcn), function.params)
        function = convert(function)
        return lambda x, a, b, params: function(*(x, a, b)[:arity], **params)

    def __repr__(self) -> str:
        """The same in every process, as the ranks' checksum needs."""
        function = self.function
        name = getattr(function, "__qualname__", type(function).__name__)
        shown = [
            f"{key}={np.asarray(value).tolist()}" if isinstance(value, Real | np.ndarray) else key
            for key, value in self.params.items()
        ]
        parts = [] if function is None else [f"{name}({', '.join(shown)})"]
        pairs = zip("ABE", self.matrices, strict=True)
        parts += [f"{key}={matrix.tolist()}" for key, matrix in pairs if matrix is not None]
        return " + ".join(parts) + (f" integrated over {self.period:g}" if self.period else "")


def declared(where: str, f: Any) -> dict[str, Any]:
    """The arguments of `Network.add` that `f` brings with it, and a system's `dt`."""
    if foreign.is_casadi(f):
        return foreign.casadi_sizes(f)
    return foreign.system_fields(where, f) if foreign.is_system(f) else {}


def make_term(where: str, f: Any, params: Any, sizes: tuple[int, int, int]) -> Term:
    """Check `f` and `params`. Where `f` is a term already, `params` change some of its own."""
    if not isinstance(params, Mapping | None):
        raise TypeError(f"{where}: params must be a dict by name, got {type(params).__name__}")
    given = {key: _parameter(where, key, value) for key, value in (params or {}).items()}
    if not isinstance(f, Term):
        return Term(f, given, sizes, _arity(where, f, given, sizes))
    if f.function is None and given:
        raise ValueError(f"{where}: params are given, but there is no f to take them")
    if f.function is None or (not given and f.sizes == sizes):
        return f
    given = f.params | given
    return replace(f, params=given, sizes=sizes, arity=_arity(where, f.function, given, sizes))


def sampled_term(term: Term | None, matrices: Matrices, period: float) -> Term:
    """A part's continuous function and matrices, to be integrated over `period`."""
    A, B, E = (matrix if matrix is not None and matrix.any() else None for matrix in matrices)
    return replace(term or Term(None, {}, (0, 0, 0)), period=period, matrices=(A, B, E))


def _parameter(where: str, key: Any, value: Any) -> Any:
    """The value, copied if it is an array or a list, so that later changes do not reach it."""
    if not isinstance(key, str):
        raise TypeError(f"{where}: the keys of params must be strings, got {key!r}")
    if isinstance(value, float) and math.isnan(value):
        raise ValueError(f"{where}: params[{key!r}] is NaN")
    if isinstance(value, np.ndarray | list):
        value = value.copy()
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value


def _arity(where: str, f: Any, params: dict[str, Any], sizes: tuple[int, int, int]) -> int:
    """How many signals `f` takes. It raises if `f` cannot be called with them and `params`."""
    if foreign.is_casadi(f):
        return foreign.casadi_arity(where, f, params, sizes)
    if foreign.is_system(f):
        foreign.check_system(where, f, sizes)
        return 3
    if not callable(f):
        raise TypeError(
            f"{where}: f must be a function, a python-control nlsys or a CasADi Function, "
            f"got {type(f).__name__}"
        )
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):  # compiled code need not have one
        return 3
    arity = 0
    for argument in list(signature.parameters.values())[:3]:
        if argument.kind is _Parameter.VAR_POSITIONAL:
            arity = 3
        optional = argument.default is not _Parameter.empty and not any(sizes[arity:])
        if argument.kind > _Parameter.POSITIONAL_OR_KEYWORD or argument.name in params or optional:
            break
        arity += 1
    try:
        signature.bind(*range(max(arity, 1)), **params)
    except TypeError as error:
        raise TypeError(
            f"{where}: f({', '.join(signature.parameters)}) cannot take params {list(params)}: "
            f"{error}. It is called as f(x, u, d, **params), or for a coupling as "
            "f(x, x_source, u_source, **params)"
        ) from None
    return max(arity, 1)
