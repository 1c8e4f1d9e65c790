"""Certificates of infeasibility and of unboundedness, in the user's terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmpc._types import Array, Index
from dmpc.horizon import tables as t
from dmpc.horizon.describe import SIDES
from dmpc.horizon.horizon import Horizon
from dmpc.model.parts import Constraint, Meter, Subsystem
from dmpc.model.schedules import EMPTY, Schedules
from dmpc.qp.general import Certificate

_WORDS = {"x": "state", "u": "input", "du": "rate", "y": "output"}
_SIDES = SIDES | {t.TERMINAL: ("terminal", "terminal"), t.BLOCKING: ("moves", "moves")}
_SIGNALS = {"x": "x", "u": "u", "du": "u", "y": "y", "terminal": "x", "moves": "u"}
_RAY_NOISE = 1e-6  # of a ray's largest entry: smaller ones are what an interior point leaves


@dataclass(frozen=True)
class Conflict:
    """One of a set of limits that cannot all hold.

    `name` is the subsystem, constraint or meter (`part` says which), `limit` the argument that set
    the limit (or "terminal" or "moves"), `index` its entry, and `steps` the steps at which it takes
    part. `values` has its value at each of those, and `value` at the first. `signal` and `unit` are
    the entry's, if it has them, and `time` is that of the first step in a forecast's time index.
    Widening this limit alone by `shortfall` would end the conflict, though others may remain.
    """

    name: str
    limit: str
    index: int
    steps: tuple[int, ...]
    value: float
    shortfall: float
    values: tuple[float, ...] = ()
    part: str = "subsystem"
    signal: str | None = None
    unit: str | None = None
    time: str | None = None

    @property
    def step(self) -> int:
        """The first step at which the limit takes part."""
        return self.steps[0]

    def __str__(self) -> str:
        kind, _, side = self.limit.partition("_")
        entry, unit = repr(self.signal or self.index), f" {self.unit}" if self.unit else ""
        low, high = min(self.values, default=self.value), max(self.values, default=self.value)
        value = (f"{low:g} to {high:g}" if low < high else f"{self.value:g}") + unit
        if self.limit == "terminal":
            limit = f"the terminal equality on state x[{entry}]"
        elif self.limit == "moves":
            limit = f"the hold that moves= puts on input u[{entry}]"
        elif side:
            limit = f"the {_WORDS[kind]} limit {self.limit}[{entry}] = {value}"
        else:
            row = f" of row {self.index}" if self.part == "constraint" else ""
            limit = f"the {self.limit} limit {value}{row}"
        time = f" ({'from ' * (len(self.steps) > 1)}{self.time})" if self.time else ""
        return (
            f"{self.part} {self.name!r}: {limit} at {_in_words(self.steps)}{time} is short by "
            f"{self.shortfall:.4g}{unit}"
        )

    __repr__ = __str__


def conflicts(
    horizon: Horizon, certificate: Certificate, schedules: Schedules = EMPTY
) -> list[Conflict]:
    """The limits that a certificate, with a column a stage, gives weight to on this rank."""
    # Only a forecast's index is sure to begin now; a keyword's may begin at t = 1.
    found, times = [], schedules.index if schedules.foreseen and schedules.index is not None else ()
    for name, sides, index, first, weights in _weighted_limits(horizon, certificate):
        for limit, sign in zip(sides, (-1, 1), strict=True):
            stages = np.flatnonzero(sign * weights > 0)
            if len(stages):
                values = _values(horizon, schedules, name, limit, index, stages)
                shortfall = float(certificate.margin / abs(weights[stages].sum()))
                steps = tuple((stages + first).tolist())
                time = str(times[steps[0]]) if steps[0] < len(times) else None
                naming = *_naming(horizon, name, limit, index), time
                found.append(
                    Conflict(name, limit, index, steps, values[0], shortfall, values, *naming)
                )
    return found


def advice(found: tuple[Conflict, ...]) -> str:
    """What to try."""
    limits = {conflict.limit.partition("_")[0] for conflict in found}
    remedies = ["widen one of these limits by its shortfall"]
    if limits & {"x", "y", "lower", "upper"}:
        remedies.append("make the state, output or coupled limits soft with soft=")
    if "terminal" in limits:
        remedies.append("lengthen the horizon or drop terminal='equality'")
    if "moves" in limits:
        remedies.append("allow more moves")
    if "du" in limits:
        remedies.append("check the previous input, u_prev")
    return "Try this: " + ", or ".join(remedies) + "."


def unlimited_inputs(horizon: Horizon, ray: Array) -> list[str]:
    """A sentence for each of this rank's inputs that a ray of falling cost moves."""
    moves = ray[horizon.inputs]
    noise = _RAY_NOISE * horizon.halo.link.largest(np.abs(moves).max(initial=0.0))
    found = []
    for entry in np.flatnonzero((np.abs(moves) > noise).any(axis=1)):
        name, _, index = horizon.locate(horizon.inputs[entry])
        label = _naming(horizon, name, "u", index)[1] or index
        for sign, verb, limit in ((1, "rise", "u_max"), (-1, "fall", "u_min")):
            if steps := tuple(np.flatnonzero(sign * moves[entry] > noise).tolist()):
                found.append(
                    f"subsystem {name!r}: the input u[{label!r}] can {verb} without end at "
                    f"{_in_words(steps)}, where it has no {limit}"
                )
    return found


def _weighted_limits(
    horizon: Horizon, certificate: Certificate
) -> Iterator[tuple[str, tuple[str, str], int, int, Array]]:
    """Each limit's part, keywords, index, step of stage 0, and weights by stage."""
    for variable in np.flatnonzero(certificate.bounds.any(axis=1)).tolist():
        name, signal, index = horizon.locate(variable)
        if signal != t.SLACK:
            sides = ("u_min", "u_max") if signal == t.U else ("x_min", "x_max")
            yield name, sides, index, int(signal == t.X), certificate.bounds[variable]
    for row in np.flatnonzero(certificate.rows.any(axis=1) & ~horizon.qp.structural):
        name = horizon.names[horizon.qp.row_block[row]]
        kind, _, index, _ = horizon.tables.rows[:, row].tolist()
        if kind in _SIDES:
            part = horizon.net._joint.get(name)
            on_input = kind in (t.RATE_LIMIT, t.BLOCKING) or isinstance(part, Meter)
            on_input |= isinstance(part, Constraint) and bool(part.with_input[index])
            yield name, _SIDES[kind], index, int(not on_input), certificate.rows[row]


def _values(
    horizon: Horizon, schedules: Schedules, name: str, limit: str, index: int, stages: Index
) -> tuple[float, ...]:
    if limit in ("terminal", "moves"):
        return (math.nan,) * len(stages)
    if limit not in schedules:
        return (float(getattr(horizon.net._find(name), limit)[index]),) * len(stages)
    signal = _SIGNALS.get(limit.partition("_")[0], "row")
    part = horizon.number[name] - (len(horizon.net) if signal == "row" else 0)
    line = schedules[limit][horizon.layout.entry_starts(signal)[part] + index]
    return tuple(line[np.minimum(stages, len(line) - 1)].tolist())


def _naming(
    horizon: Horizon, name: str, limit: str, index: int
) -> tuple[str, str | None, str | None]:
    """The kind of part, and the name and unit of the limited signal."""
    part = horizon.net._find(name)
    if not isinstance(part, Subsystem):
        return type(part).__name__.lower(), None, None
    signal = _SIGNALS[limit.partition("_")[0]]
    names = part.names(signal)
    return "subsystem", names[index] if names else None, part.unit(signal, index)


def _in_words(steps: tuple[int, ...]) -> str:
    """Runs of consecutive steps, as in "step 0 to step 5, step 9"."""
    runs = np.split(np.array(steps), np.flatnonzero(np.diff(steps) != 1) + 1)
    if len(runs) == len(steps):
        return f"step {', '.join(map(str, steps))}"
    return ", ".join(f"step {r[0]}" + (f" to step {r[-1]}" if len(r) > 1 else "") for r in runs)
