"""A plain function as the plant."""

import inspect
from collections.abc import Callable
from typing import Any

from dmpc._types import Array
from dmpc.simulation.plant.base import Map

_RULE = "a plant function takes (x, u), and may have further parameters named d and t"


def function_step(function: Callable[..., Any]) -> Map:
    """`function`, called with the arguments that its signature asks for."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # some compiled functions show none
        return lambda x, u, d, t: function(x.copy(), u.copy())
    parameters = signature.parameters
    extra = [name for name in "dt" if name in parameters]
    others = [name for name in parameters if name not in extra]
    roles = iter("ux" if others[:2] == ["u", "x"] else "xu")
    order = [
        name if name in extra else next(roles, "")
        for name, parameter in parameters.items()
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ] + list(roles)
    order = order[: max(order.index("x"), order.index("u")) + 1]
    keywords = [name for name in extra if name not in order]
    try:
        signature.bind(*order, **dict.fromkeys(keywords))
    except TypeError:
        raise TypeError(
            f"plant: {_RULE}; this one takes {signature}. Wrap a python-control update function "
            "in control.nlsys"
        ) from None

    def advance(x: Array, u: Array, d: Array, t: float) -> Any:
        values = {"x": x.copy(), "u": u.copy(), "d": d.copy(), "t": t}
        return function(*map(values.get, order), **{name: values[name] for name in keywords})

    return advance
