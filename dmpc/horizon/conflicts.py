"""A certificate of infeasibility, in the user's terms."""

from dataclasses import dataclass

import numpy as np

from dmpc.horizon import tables as t
from dmpc.horizon.horizon import Horizon
from dmpc.model.parts import Constraint
from dmpc.solver.qp import Certificate


@dataclass(frozen=True)
class Conflict:
    """One of a set of limits that cannot all hold.

    `name` is the subsystem or constraint, `limit` the argument that set the limit (or "terminal"),
    `index` its entry and `value` its value. Widening this limit alone, at this step, by
    `shortfall` would lift the conflict, though others may remain.
    """

    name: str
    limit: str
    index: int
    step: int
    value: float
    shortfall: float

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
        return f"{limit} at step {self.step} is short by {self.shortfall:.4g}"

    __repr__ = __str__


_WORDS = {"x": "state", "u": "input", "du": "rate", "y": "output"}
_SIGNALS = {t.OUTPUT_LIMIT: "y", t.STATE_LIMIT: "x", t.RATE_LIMIT: "du"}


def conflicts(horizon: Horizon, certificate: Certificate) -> list[Conflict]:
    """The limits that a certificate, with a column a stage, gives weight to on this rank."""
    found = []

    def add(name: str, signal: str, index: int, step: int, weight: float) -> None:
        net = horizon.net
        if signal == "terminal":
            limit, value = signal, float("nan")
        else:
            sides = (f"{signal}_min", f"{signal}_max") if signal else ("lower", "upper")
            limit = sides[int(weight > 0)]
            value = float(net[name][limit][index])
        shortfall = float(certificate.margin / abs(weight))
        found.append(Conflict(name, limit, int(index), int(step), value, shortfall))

    for variable, stage in np.argwhere(certificate.bounds):
        name, signal, index = horizon.locate(variable)
        if signal != t.SLACK:
            weight = certificate.bounds[variable, stage]
            add(name, "u" if signal == t.U else "x", index, stage + (signal == t.X), weight)
    for row, stage in np.argwhere(certificate.rows * ~horizon.qp.structural[:, None]):
        name, weight = horizon.names[horizon.qp.row_block[row]], certificate.rows[row, stage]
        kind, _, index, _ = horizon.tables.rows[:, row]
        joint = horizon.net._joint.get(name)
        if isinstance(joint, Constraint):
            on_input = any(matrix[index].any() for matrix in joint.u.values())
            add(name, "", index, stage + (not on_input), weight)
        else:
            add(name, _SIGNALS.get(kind, "terminal"), index, stage + (kind != t.RATE_LIMIT), weight)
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
