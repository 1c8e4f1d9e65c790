"""A certificate of infeasibility, in the user's terms."""

import math
from dataclasses import dataclass

import numpy as np

from dmpc._types import Array
from dmpc.horizon import tables as t
from dmpc.horizon.horizon import Horizon
from dmpc.qp.general import Certificate


@dataclass(frozen=True)
class Conflict:
    """One of a set of limits that cannot all hold.

    `name` is the subsystem or constraint, `limit` the argument that set the limit (or "terminal"),
    `index` its entry, `value` its value and `steps` the steps at which it takes part. Widening this
    limit alone by `shortfall` would lift the conflict, though others may remain.
    """

    name: str
    limit: str
    index: int
    steps: tuple[int, ...]
    value: float
    shortfall: float

    @property
    def step(self) -> int:
        """The first step at which the limit takes part."""
        return self.steps[0]

    def __str__(self) -> str:
        signal, _, side = self.limit.partition("_")
        if self.limit == "terminal":
            limit = f"subsystem {self.name!r}: the terminal equality on state x[{self.index}]"
        elif side:
            limit = (
                f"subsystem {self.name!r}: the {_WORDS[signal]} limit "
                f"{self.limit}[{self.index}] = {self.value:g}"
            )
        else:
            limit = (
                f"constraint {self.name!r}: the {self.limit} limit {self.value:g} "
                f"of row {self.index}"
            )
        return f"{limit} at {_in_words(self.steps)} is short by {self.shortfall:.4g}"

    __repr__ = __str__


def _in_words(steps: tuple[int, ...]) -> str:
    if len(steps) > 1 and steps[-1] - steps[0] == len(steps) - 1:
        return f"step {steps[0]} to step {steps[-1]}"
    return f"step {', '.join(map(str, steps))}"


_WORDS = {"x": "state", "u": "input", "du": "rate", "y": "output"}
_SIDES = {
    t.TERMINAL: ("terminal", "terminal"),
    t.OUTPUT_LIMIT: ("y_min", "y_max"),
    t.STATE_LIMIT: ("x_min", "x_max"),
    t.RATE_LIMIT: ("du_min", "du_max"),
    t.CONSTRAINT: ("lower", "upper"),
}


def conflicts(horizon: Horizon, certificate: Certificate) -> list[Conflict]:
    """The limits that a certificate, with a column a stage, gives weight to on this rank."""
    found = []

    def add(name: str, sides: tuple[str, str], index: int, first: int, weights: Array) -> None:
        for limit, sign in zip(sides, (-1, 1), strict=True):
            stages = np.flatnonzero(sign * weights > 0)
            if len(stages):
                value = math.nan if limit == "terminal" else horizon.net[name][limit][index]
                shortfall = certificate.margin / abs(weights[stages].sum())
                steps = tuple((stages + first).tolist())
                found.append(
                    Conflict(name, limit, int(index), steps, float(value), float(shortfall))
                )

    for variable in np.flatnonzero(certificate.bounds.any(axis=1)).tolist():
        name, signal, index = horizon.locate(variable)
        if signal != t.SLACK:
            sides = ("u_min", "u_max") if signal == t.U else ("x_min", "x_max")
            add(name, sides, index, signal == t.X, certificate.bounds[variable])
    for row in np.flatnonzero(certificate.rows.any(axis=1) & ~horizon.qp.structural):
        name = horizon.names[horizon.qp.row_block[row]]
        kind, _, index, _ = horizon.tables.rows[:, row]
        on_input = kind == t.RATE_LIMIT or (
            kind == t.CONSTRAINT and any(M[index].any() for M in horizon.net[name]["u"].values())
        )
        add(name, _SIDES[kind], index, not on_input, certificate.rows[row])
    return found


def advice(found: tuple[Conflict, ...]) -> str:
    """What to try."""
    limits = {conflict.limit.partition("_")[0] for conflict in found}
    remedies = ["widen one of these limits by its shortfall"]
    if limits & {"x", "y", "lower", "upper"}:
        remedies.append("make the state, output or coupled limits soft with soft=")
    if "terminal" in limits:
        remedies.append("lengthen the horizon or drop terminal='equality'")
    if "du" in limits:
        remedies.append("check the previous input, u_prev")
    return "Try this: " + ", or ".join(remedies) + "."
