"""The checks that make the parts across subsystems: constraints, penalties and meters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.model import checks, naming
from dmpc.model.building.subsystem import make_soft
from dmpc.model.parts import SELL_ABOVE_BUY, Constraint, Member, Meter, Penalty


def make_constraint(
    name: str, fields: Mapping[str, Any], members: Mapping[str, Member]
) -> Constraint:
    """Check the arguments of `Network.constrain`."""
    where = f"constraint {name!r}"
    x, u, rows = _terms(where, fields, members)
    if fields["lower"] is None and fields["upper"] is None:
        raise ValueError(f"{where}: give lower, upper or both")
    lower, upper = checks.limits(where, ("lower", "upper"), fields["lower"], fields["upper"], rows)
    soft = make_soft(where, fields["soft"])
    return Constraint(x, u, lower, upper, soft, _terminal(where, fields, u))


def make_penalty(name: str, fields: Mapping[str, Any], members: Mapping[str, Member]) -> Penalty:
    """Check the arguments of `Network.penalize`."""
    where = f"penalty {name!r}"
    x, u, rows = _terms(where, fields, members)
    weight = checks.weight(where, "weight", fields["weight"], rows)
    target = checks.vector(where, "target", fields["target"], rows)
    return Penalty(x, u, weight, target, _terminal(where, fields, u))


def make_meter(name: str, fields: Mapping[str, Any], members: Mapping[str, Member]) -> Meter:
    """Check the arguments of `Network.meter`."""
    where = f"meter {name!r}"
    x, u, rows = _terms(where, fields, members)
    if rows != 1:
        raise ValueError(f"{where}: it has one flow, so x and u must have one row, got {rows}")
    for key in ("base", "buy", "sell", "lower", "upper"):
        if np.size(fields[key]) > 1:
            raise ValueError(
                f"{where}: {key} must be one number here; give a schedule to step or simulate, "
                f"as {key}={{{name!r}: values}}"
            )
    base, buy, peak = (_number(where, key, fields[key]) for key in ("base", "buy", "peak"))
    sell = None if fields["sell"] is None else _number(where, "sell", fields["sell"])
    if sell is not None and sell > buy:
        raise ValueError(f"{where}: sell = {sell:g} is above buy = {buy:g}; {SELL_ABOVE_BUY}")
    if peak < 0:
        raise ValueError(f"{where}: peak is a charge, so it must be ≥ 0, got {peak:g}")
    lower, upper = checks.limits(where, ("lower", "upper"), fields["lower"], fields["upper"], 1)
    return Meter(x, u, base, buy, sell, peak, lower, upper, make_soft(where, fields["soft"]))


def _number(where: str, name: str, value: Any) -> float:
    return 0.0 if value is None else float(checks.vector(where, name, value, 1)[0])


def _terms(
    where: str, fields: Mapping[str, Any], members: Mapping[str, Member]
) -> tuple[dict[str, Array], dict[str, Array], int]:
    """The matrices on states and on inputs, and their common number of rows."""
    terms: dict[str, dict[str, Array]] = {"x": {}, "u": {}}
    rows = None
    for signal, checked in terms.items():
        given = {} if fields[signal] is None else fields[signal]
        if naming.is_series(given):
            given = naming.as_dict(f"{where}: {signal}", given)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{where}: {signal} must be a dict from subsystem name to matrix, "
                f"got {type(given).__name__}"
            )
        for member, value in given.items():
            part = members.get(member)
            if part is None:
                raise ValueError(
                    f"{where}: {signal}: {checks.unknown('subsystem', member, members)}"
                )
            size = part.n_x if signal == "x" else part.n_u
            if size == 0:
                raise ValueError(f"{where}: u names subsystem {member!r}, which has no input")
            field = f"{signal}[{member!r}]"
            value = naming.by_columns(f"{where}: {field}", value, part.names(signal))
            checked[member] = checks.matrix(where, field, value, rows, size)
            rows = len(checked[member])
    if not rows:
        raise ValueError(f"{where}: give at least one row in x or u")
    return terms["x"], terms["u"], rows


def _terminal(where: str, fields: Mapping[str, Any], u: Mapping[str, Array]) -> bool:
    if not isinstance(fields["terminal"], bool | np.bool_):
        raise TypeError(f"{where}: terminal must be True or False, got {fields['terminal']!r}")
    if fields["terminal"] and u:
        raise ValueError(f"{where}: terminal=True acts on x(N) alone, so u must be left out")
    return bool(fields["terminal"])
