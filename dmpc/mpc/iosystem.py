"""The controller as a python-control block.

Inside `interconnect`, python-control calls a block's output function several times a step, first
with made-up zeros, until the signals repeat exactly. So the block is a pure function of its time,
state and input: the state holds what the controller remembers, every solve starts cold, and
failures are reported by the update function, which sees only settled signals.
"""

import copy
import warnings
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.display.text import some
from dmpc.model.labels import add_aliases, port_names, signal_names
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.mpc import ports
from dmpc.mpc.plan import SolveError, SolveWarning

_REMEMBERED_SOLVES = 8  # more than the different inputs that `interconnect` tries in a step


def to_iosystem(
    mpc: Any,
    name: str | None,
    references: Any,
    deviations: bool,
    full_state: bool,
    u_prev: Any,
    schedules: dict[str, Any],
) -> Any:
    """A block from the measurement, then the `references`, to the input.

    The zero state stands for the controller as it is now. See `MPC.to_iosystem`.
    """
    import control

    net = mpc._net
    if mpc._link.size > 1:
        raise TypeError("a controller that spans MPI ranks cannot become a python-control block")
    if full_state and mpc.observer is not None:
        raise ValueError("full_state has no effect with an observer, which takes the outputs")
    reader = ScheduleReader(net)
    inputs = [ports.measurement(net, reader, mpc.observer is not None)]
    inputs += ports.further(net, reader, references)
    first = {"u_prev": u_prev, "paid": schedules.pop("paid", None)}
    block = _Block(mpc, reader, inputs, deviations, copy.deepcopy(first), reader.read(schedules))
    if not full_state:
        _warn_of_an_open_loop(inputs[0].labels, port_names(net, "y"))
    system = control.nlsys(
        block.update,
        block.output,
        inputs=[label for port in inputs for label in port.labels],
        outputs=port_names(net, "u"),
        states=block.size,
        dt=net.dt,
        name=name,
    )
    numbered = [label for port in inputs for label in port.numbered]
    add_aliases(system, inputs=numbered, outputs=signal_names(net, "u"))
    return system


def _warn_of_an_open_loop(measured: list[str], outputs: list[str]) -> None:
    put_out = set(outputs)
    if missing := [label for label in measured if label not in put_out]:
        warnings.warn(
            f"without an observer the block takes states that are no outputs ({some(missing)}), "
            "so the loop stays open unless the plant puts them out. Build the controller with "
            "observer=True; or pass full_state=True to to_iosystem, and connect a plant that puts "
            "out its states, such as net.to_statespace(full_state=True)",
            stacklevel=4,
        )


class _Step(NamedTuple):
    u: Array
    state: Array
    error: Exception | None
    warnings: list[Warning | str]


class _Block:
    """The state is a flag for "started", then the controller's packed memory."""

    def __init__(
        self,
        mpc: Any,
        reader: ScheduleReader,
        inputs: list[ports.Port],
        deviations: bool,
        first: dict[str, Any],
        schedules: Schedules,
    ) -> None:
        self._mpc = copy.deepcopy(mpc)
        keywords = {*schedules, *(port.keyword for port in inputs)}
        self._packing = mpc._packing(rates=not keywords.isdisjoint(("du_min", "du_max")))
        self._memory = mpc._memory
        self._first, self._schedules = first, schedules
        self._ports = inputs[1:]
        self._edges = np.cumsum([len(port.labels) for port in inputs])[:-1]
        self._input_origin = deviations * np.concatenate([port.origin for port in inputs])
        self._output_origin = deviations * reader.signals["u"].operating_point
        self._solved: dict[tuple[int, bytes], _Step] = {}
        self.size = 1 + self._packing.size

        # What cannot be read fails now, not in the middle of a simulation.
        if first["u_prev"] is not None:
            reader.signals["u"].vector("u_prev", first["u_prev"])
        reader.read({"paid": first["paid"]})
        for port in self._ports:
            if port.keyword in schedules:
                raise ValueError(f"{port.keyword} is both an input of the block and a schedule")

    def output(self, t: float, state: Array, signals: Array, params: Any) -> Array:
        return self._step(t, state, signals).u - self._output_origin

    def update(self, t: float, state: Array, signals: Array, params: Any) -> Array:
        step = self._step(t, state, signals)
        if isinstance(step.error, SolveError):
            raise SolveError(f"at t = {t:g}, {step.error}", step.error.plan)
        if step.error is not None:
            raise ValueError(f"at t = {t:g}, {step.error}") from step.error
        for warning in step.warnings:
            warnings.warn(warning, stacklevel=2)
        return step.state.copy()

    def _step(self, t: float, state: Array, signals: Array) -> _Step:
        state, signals = np.array(state, dtype=float), np.array(signals, dtype=float)
        k = max(round(t / self._mpc._net.dt), 0) if self._schedules else 0
        key = k, state.tobytes() + signals.tobytes()
        step = self._solved.pop(key, None) or self._solve(k, state, signals)
        self._solved[key] = step
        if len(self._solved) > _REMEMBERED_SOLVES:
            del self._solved[next(iter(self._solved))]
        return step

    def _solve(self, k: int, state: Array, signals: Array) -> _Step:
        mpc, started = self._mpc, bool(state[0])
        mpc.reset()
        mpc._memory = self._packing.unpack(state[1:]) if started else self._memory
        if started and self._schedules.matrices:  # an observer predicts with those of the last step
            before = self._schedules.window(max(k - 1, 0), mpc.horizon, True)
            mpc._memory = mpc._memory._replace(matrices=before.matrices)
        measured, *given = np.split(signals + self._input_origin, self._edges)
        keywords = {} if started else dict(self._first)
        keywords["forecast"] = self._schedules.window(k, mpc.horizon, True)
        for port, values in zip(self._ports, given, strict=True):
            if port.entry is None:
                keywords[port.keyword] = values[:, None]
            else:
                keywords.setdefault(port.keyword, {})[port.entry] = float(values[0])
        with warnings.catch_warnings(record=True) as caught, mpc._true_state():
            warnings.simplefilter("always", SolveWarning)
            try:
                u = mpc.step(measured, **keywords)
            except SolveError as error:
                return _Step(np.nan_to_num(error.plan.inputs[:, 0]), state, error, [])
            except ValueError as error:  # made-up zeros may cross limits, or leave f's domain
                return _Step(self._output_origin, state, error, [])
        after = np.r_[1.0, self._packing.pack(mpc._memory)]
        return _Step(u, after, None, [warning.message for warning in caught])
