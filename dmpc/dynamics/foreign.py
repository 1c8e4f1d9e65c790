"""python-control systems and CasADi functions as `f`. Neither package is imported for others."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from dmpc._numbers import unknown


def is_system(f: object) -> bool:
    return hasattr(f, "updfcn")


def is_casadi(f: object) -> bool:
    return hasattr(f, "sparsity_in")


class TimeIsNotAvailable:
    """Given to a system as t, so that one which reads the time fails with this name."""


def system_call(update: Callable[..., Any], defaults: dict[str, Any]) -> Callable[..., Any]:
    """g(x, a, b, params)."""
    t = TimeIsNotAvailable()
    return lambda x, a, b, params: update(t, x, np.concatenate([a, b]), defaults | params)


def system_fields(where: str, system: Any) -> dict[str, Any]:
    """Its period, its signals' names (or their number, if they have none), and C."""
    fields = {"dt": system.dt}
    for key, letter in (("states", "x"), ("inputs", "u"), ("outputs", "y")):
        count, labels = getattr(system, f"n{key}"), getattr(system, f"{key[:-1]}_labels")
        if count is not None and (key != "outputs" or system.outfcn is not None):
            unnamed = labels == [f"{letter}[{k}]" for k in range(count)]
            fields[key] = count if unnamed else labels
    if system.outfcn is not None and None not in (system.nstates, system.ninputs):
        fields["C"] = _output_matrix(where, system)
    return fields


def _output_matrix(where: str, system: Any) -> Any:
    """C, from the outputs at unit states. States of many sizes then test that they are C x."""
    n, random = system.nstates, np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            C = np.transpose([system.output(0, x, np.zeros(system.ninputs)) for x in np.eye(n)])
            for size in (1e-6, 1.0, -1.0, 1e6):
                x, u = (size * random.uniform(0.5, 2, k) for k in (n, system.ninputs))
                if not (abs(system.output(0, x, u) - C @ x) <= 1e-9 * abs(C) @ abs(x)).all():
                    raise ValueError("it is not")
    except Exception as error:
        raise ValueError(
            f"{where}: the system's output must be y = C x ({error}); leave its output function "
            "out, or make the output a state"
        ) from error
    return None if np.array_equal(C, np.eye(n)) else C


def check_system(where: str, system: Any, sizes: Sequence[int]) -> None:
    """A system's inputs are the second signal followed by the third."""
    for kind, count, wanted in (
        ("states", system.nstates, sizes[0]),
        ("inputs", system.ninputs, sizes[1] + sizes[2]),
    ):
        if count not in (None, wanted):
            raise ValueError(
                f"{where}: the system has {count} {kind}, but must have {wanted}; its inputs are "
                "u and then d, or for a coupling x_source and then u_source"
            )


def casadi_sizes(function: Any) -> dict[str, Any]:
    """The sizes of its leading arguments, as far as they can only be signals."""
    sizes = {}
    for k, key in enumerate(("states", "inputs", "disturbances")[: function.n_in()]):
        if k == 0 or function.name_in(k) in (f"i{k}", "xud"[k]):
            sizes[key] = function.numel_in(k)
    return sizes


def casadi_arity(where: str, function: Any, params: dict[str, Any], sizes: Sequence[int]) -> int:
    """The number of leading arguments that are signals. `params` name the others."""
    names = function.name_in()
    for key in params:
        if key not in names:
            raise ValueError(f"{where}: params: {unknown('CasADi argument', key, names)}")
    arity = len(names) - len(params)
    if not 1 <= arity <= 3 or set(names[arity:]) != set(params):
        raise ValueError(
            f"{where}: the CasADi Function takes {names}, but must take one to three signals, "
            "followed by the arguments that params names"
        )
    for k, size in enumerate([*sizes[:arity], *(np.size(params[key]) for key in names[arity:])]):
        if function.numel_in(k) != size:
            raise ValueError(
                f"{where}: argument {names[k]!r} of the CasADi Function has "
                f"{function.numel_in(k)} entries, but would be given {size}"
            )
    if function.n_out() != 1:
        raise ValueError(f"{where}: the CasADi Function must have one output")
    return arity


def casadi_call(function: Any, arity: int) -> Callable[..., Any]:
    """g(x, a, b, params). Symbols, which CasADi cannot take, pass through its instructions."""
    names = function.name_in()[arity:]

    def call(x: Any, a: Any, b: Any, params: dict[str, Any]) -> Any:
        arguments = [*(x, a, b)[:arity], *(params[name] for name in names)]
        if x.dtype == object:
            return _interpret(function, [np.ravel(value, order="F") for value in arguments])
        return function(*arguments).full()

    return call


def _interpret(function: Any, arguments: list[Any]) -> list[Any]:
    import casadi

    function = function if function.is_a("SXFunction") else function.expand()
    result: list[Any] = [0.0] * function.numel_out(0)
    work: dict[int, Any] = {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if code == casadi.OP_CONST:
            work[writes[0]] = function.instruction_constant(k)
        elif code == casadi.OP_INPUT:
            work[writes[0]] = arguments[reads[0]][function.sparsity_in(reads[0]).find()[reads[1]]]
        elif code == casadi.OP_OUTPUT:
            result[function.sparsity_out(0).find()[writes[1]]] = work[reads[0]]
        else:
            work[writes[0]] = _operations()[code](*(work[place] for place in reads))
    return result


@cache
def _operations() -> dict[int, Callable[..., Any]]:
    import casadi

    same = ("add", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")
    table = {name: getattr(np, name) for name in (*same, "fabs", "fmin", "fmax", "hypot")}
    table |= {name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")}
    table |= {
        "sub": np.subtract,
        "mul": np.multiply,
        "div": np.divide,
        "neg": np.negative,
        "pow": np.power,
        "constpow": np.power,
        "sq": np.square,
        "inv": np.reciprocal,
        "twice": lambda a: 2 * a,
        "lt": np.less,
        "le": np.less_equal,
        "eq": np.equal,
        "ne": np.not_equal,
        "not": np.logical_not,
        "and": np.logical_and,
        "or": np.logical_or,
        "if_else_zero": lambda condition, a: np.where(condition, a, 0.0),
    }
    return {getattr(casadi, f"OP_{name.upper()}"): value for name, value in table.items()}
