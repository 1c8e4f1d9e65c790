"""The nonlinear part of the dynamics at all stages of a horizon."""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.horizon import tables as t
from dmpc.horizon.horizon import Horizon
from dmpc.model.signals import held
from dmpc.nonlinear.terms import functions_of
from dmpc.qp.staged import StagedQP

_INSIDE = 1e-10  # of an input's range or its limit: far below any tol, and above rounding


class Point(NamedTuple):
    """Values of the variables, with φ there. Column t of the last three belongs to stage t + 1."""

    z: Array  # (variables with ghosts, steps + 1)
    signals: Array  # what φ reads: x(t) and u(t) in the order of the variables, and then d(t)
    value: Array
    jacobian: Array  # without lines if it was not asked for


class Stages:
    """Evaluates φ for one rank's subsystems. All ranks must make the same calls."""

    def __init__(self, horizon: Horizon, tolerance: float) -> None:
        self._horizon, self._tolerance, self.link = horizon, tolerance, horizon.halo.link
        net, self._count = horizon.net, len(horizon.qp.variable_block)
        members = [horizon.number[name] for name in (*net._subsystems, *net._neighbors)]
        x, u, d = horizon.starts[np.ix_([t.X, t.U, t.D], members)]
        self.set_disturbance(None)
        point = np.concatenate([horizon.layout.operating_point[:, 0], self._d[:, 0]])
        starts = {"x": x, "u": u, "d": d + self._count}
        self.functions, self._constant = functions_of(
            net, starts, point, horizon.steps, self._count
        )
        roles = np.tile([t.U, t.X, t.SLACK], len(horizon.names))
        self.is_state = roles.repeat(horizon.tables.sizes[: t.SLACK + 1].T.ravel()) == t.X
        self.deadline = math.inf  # of the solve; evaluations can take longer than its QPs
        self.undefined = ""  # what was not finite, the last time that something was not

    def set_limits(self, qp: StagedQP) -> None:
        """Keep the inputs just inside their limits, where a table or a saturation often ends."""
        inputs, zeros = self._horizon.inputs, np.zeros(qp.steps)
        lb, ub = qp.lb[inputs] + zeros, qp.ub[inputs] + zeros
        nearer = np.nan_to_num(np.minimum(abs(lb), abs(ub)), posinf=0.0)
        margin = _INSIDE * np.minimum(ub - lb, np.maximum(nearer, 1.0))
        self._low, self._high = lb + margin, ub - margin

    def set_disturbance(self, d: Array | None) -> None:
        horizon = self._horizon
        own = horizon.signals["d"].operating_point[:, None] if d is None else d
        whole = np.zeros((horizon.tables.sizes[t.D].sum(), horizon.steps))
        whole[: len(own)] = held(own, horizon.steps)
        horizon.disturbance_halo.share(whole)
        self._d = whole

    def at(self, own: Array, derive: bool = True, first: int = 0) -> Point | None:
        """The point with these own variables from stage `first` on, or None if φ is not finite."""
        z, signals = self.extended(own, first)
        with self.link.together("the evaluation of f"):
            value, jacobian = self.functions(signals, derive, self._tolerance)
            error = self.functions.undefined(signals, value, jacobian)
        if self.link.total(error is not None):
            self.undefined = max(self.link.gather_json(str(error or "")), key=bool)
            return None
        return Point(z, signals, value - self._constant[self.functions.states, None], jacobian)

    def late(self) -> bool:
        return self.deadline < math.inf and self.link.largest(perf_counter() >= self.deadline) > 0

    def verify(self, own: Array) -> bool:
        """Whether the functions still are what was traced. If not, they have been traced again."""
        signals = self.extended(own)[1]
        with self.link.together("the evaluation of f"):
            changed = not self.functions.verify(signals)
        return not self.link.total(changed)

    def extended(self, own: Array, first: int = 0) -> tuple[Array, Array]:
        """A point's `z` and `signals`."""
        z = np.zeros((self._count, own.shape[1]))
        z[: len(own)] = own
        inputs, steps = self._horizon.inputs, slice(first, first + own.shape[1] - 1)
        z[inputs, 1:] = np.minimum(
            np.maximum(z[inputs, 1:], self._low[:, steps]), self._high[:, steps]
        )
        self._horizon.halo.share(z)
        read = np.where(self.is_state[:, None], z[:, :-1], z[:, 1:])
        return z, np.concatenate([read, self._d[:, first : first + read.shape[1]]])
