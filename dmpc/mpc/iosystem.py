"""The controller as a python-control block.

Inside `interconnect`, python-control calls a block's output function several times a step, first
with made-up zeros, until the signals repeat exactly. So the block is a pure function of its state
and input: the state carries what the controller remembers, every solve starts cold, and failures
are reported by the update function, which sees only settled signals.
"""

import copy
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.model import checks
from dmpc.model.signals import Signal
from dmpc.model.statespace import signal_names
from dmpc.mpc.plan import SolveError, SolveWarning

if TYPE_CHECKING:
    from dmpc.mpc.controller import MPC

_REFERENCES = ("x_ref", "u_ref", "y_ref", "d")
_REMEMBERED_SOLVES = 8


def to_iosystem(
    mpc: "MPC",
    *,
    name: str | None = None,
    references: str | Iterable[str] = (),
    deviations: bool = False,
) -> Any:
    """A block from the measurement, then the `references`, to the input.

    With `deviations`, its signals are deviations from the operating point, as those of
    `Network.to_statespace` are. The zero state stands for the controller as it is now.
    """
    import control

    if not isinstance(references, Iterable):
        raise TypeError(f"references must be names out of {_REFERENCES}, got {references!r}")
    wanted = [references] if isinstance(references, str) else list(references)
    net = mpc._net
    for key in wanted:
        if key not in _REFERENCES:
            raise ValueError(f"references: {checks.unknown('signal', key, _REFERENCES)}")
        if wanted.count(key) > 1:
            raise ValueError(f"references: {key!r} is named twice")
        if not getattr(net, f"n_{key[0]}"):
            raise ValueError(f"references: the network has no signal {key[0]}, so {key!r} is empty")

    labels = signal_names(net, "y")
    if mpc.observer is None:
        # A subsystem without C puts out its state, under the names of its outputs.
        outputs, labels = Signal("y", net._subsystems), signal_names(net, "x")
        as_output = signal_names(net, "y")
        for member, entries in Signal("x", net._subsystems).slices.items():
            if net._subsystems[member].C is None:
                labels[entries] = as_output[outputs.slices[member]]
    for key in wanted:
        labels += signal_names(net, key[0], key[1:])
    block = _Block(copy.deepcopy(mpc), wanted, deviations)
    return control.nlsys(
        block.update,
        block.output,
        inputs=labels,
        outputs=signal_names(net, "u"),
        states=block.size,
        dt=net.dt,
        name=name,
    )


class _Step(NamedTuple):
    u: Array
    state: Array
    error: SolveError | None
    warnings: list[Warning | str]


class _Block:
    """The state is a flag for "started", then the controller's memories that matter."""

    def __init__(self, mpc: "MPC", references: list[str], deviations: bool) -> None:
        self._mpc, self._references = mpc, references
        self._first = mpc._u_prev, mpc._d_prev, mpc._estimate, mpc._held, mpc._failed
        self._solved: dict[bytes, _Step] = {}

        net, signals = mpc._net, mpc._planner.signals
        kinds = ["x" if mpc.observer is None else "y", *(key[0] for key in references)]
        self._ports = np.cumsum([signals[kind].size for kind in kinds])[:-1]
        self._input_origin = deviations * np.concatenate(
            [signals[k].operating_point for k in kinds]
        )
        self._output_origin = deviations * signals["u"].operating_point
        self._resting_d = signals["d"].operating_point[:, None]

        estimator, holds = mpc._estimator, mpc._options.on_failure == "hold"
        moves = any(p.S is not None or p.du_min is not None for p in net._subsystems.values())
        self._edges = np.cumsum(
            [
                1,
                net.n_u if moves or estimator else 0,
                net.n_d if estimator else 0,
                estimator.size if estimator else 0,
                1 + net.n_u * (mpc.horizon - 1) if holds else 0,
            ]
        )
        self.size = int(self._edges[-1])

    def output(self, t: float, state: Array, signals: Array, params: Any) -> Array:
        return self._step(state, signals).u - self._output_origin

    def update(self, t: float, state: Array, signals: Array, params: Any) -> Array:
        step = self._step(state, signals)
        if step.error is not None:
            raise SolveError(f"at t = {t:g}, {step.error}", step.error.plan)
        for warning in step.warnings:
            warnings.warn(warning, stacklevel=2)
        return step.state.copy()

    def _step(self, state: Array, signals: Array) -> _Step:
        state, signals = np.array(state, dtype=float), np.array(signals, dtype=float)
        key = state.tobytes() + signals.tobytes()
        step = self._solved.pop(key, None) or self._solve(state, signals)
        self._solved[key] = step
        if len(self._solved) > _REMEMBERED_SOLVES:
            del self._solved[next(iter(self._solved))]
        return step

    def _solve(self, state: Array, signals: Array) -> _Step:
        self._restore(state)
        measured, *given = np.split(signals + self._input_origin, self._ports)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SolveWarning)
            try:
                u = self._mpc.step(measured, **dict(zip(self._references, given, strict=True)))
            except SolveError as error:
                return _Step(np.nan_to_num(error.plan.inputs[:, 0]), state, error, [])
        return _Step(u, self._memory(), None, [warning.message for warning in caught])

    def _restore(self, state: Array) -> None:
        mpc = self._mpc
        mpc.reset()
        started, u, d, estimate, held = np.split(state, self._edges[:-1])
        if not started[0]:
            mpc._u_prev, mpc._d_prev, mpc._estimate, mpc._held, mpc._failed = self._first
            return
        if len(u):
            mpc._u_prev = u
        if len(estimate):
            mpc._u_prev, mpc._d_prev, mpc._estimate = u, d[:, None], estimate
        if len(held):
            mpc._failed = held[0] < mpc.horizon - 1
            mpc._held = held[1:].reshape(len(self._output_origin), mpc.horizon - 1)[
                :, : int(held[0])
            ]

    def _memory(self) -> Array:
        """The state after a step that returned an input."""
        mpc, state = self._mpc, np.zeros(self.size)
        started, u, d, estimate, held = np.split(state, self._edges[:-1])
        started[0] = 1
        if len(u):
            u[:] = mpc._u_prev
        if len(estimate):
            d[:] = (self._resting_d if mpc._d_prev is None else mpc._d_prev)[:, 0]
            estimate[:] = mpc._estimate
        if mpc._held is not None:
            n_u, left = mpc._held.shape
            held[0] = left
            held[1:].reshape(n_u, mpc.horizon - 1)[:, :left] = mpc._held
        return state
