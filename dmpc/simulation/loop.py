"""The closed loop itself: measure, solve, apply, record."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.design.mirror import Mirror
from dmpc.model import checks
from dmpc.model.network import Network
from dmpc.model.schedules import Schedules
from dmpc.model.signals import Signal
from dmpc.simulation.controller import Controller
from dmpc.simulation.noise import Noise
from dmpc.simulation.plant.base import Plant
from dmpc.simulation.run import Run
from dmpc.simulation.score import Start

Known = Callable[[int], Mapping[str, Any] | None]


@dataclass(frozen=True, kw_only=True)
class Study:
    """The checked arguments of `simulate`. Column k of the `schedules` belongs to step k."""

    net: Network
    plant: Plant
    x0: Array
    before: Start
    first: dict[str, Any]  # the keywords for the first step alone
    schedules: Schedules
    known: Known | None
    preview: bool
    start: int
    input_noise: Noise
    process_noise: Noise
    measurement_noise: Noise


class Loop:
    """Takes a controller and a plant through a study, one step at a time."""

    def __init__(self, mpc: Controller, study: Study, steps: int) -> None:
        net = study.net
        self.done = 0
        self._mpc, self._study = mpc, study
        observer = getattr(mpc, "observer", None)
        self._observed = observer is not None
        self._skips = getattr(observer, "missing", None) == "skip"
        self._time: Array = np.arange(study.start, study.start + steps + 1.0) * net.dt
        self._d = study.schedules.get("d", Signal("d", net._subsystems).operating_point[:, None])
        # Time is the first axis here, so that a step writes to adjacent memory.
        self._x = np.empty((steps + 1, len(study.x0)))
        self._u = np.empty((steps, net.n_u))
        self._y = np.full((steps + 1, net.n_y if study.plant.output else 0), np.nan)
        self._estimates = np.zeros((steps + 1, net.n_x if self._observed else 0))
        self._status, self._method = np.empty((2, steps), object)
        self._iterations, self._seconds = np.empty(steps, np.int64), np.empty(steps)
        self._disagreement: list[float] = []
        self._x[0] = study.x0

    def measure(self) -> None:
        """Read the plant's first output."""
        self._read(0, self._study.before.u_prev)

    def control(self) -> None:
        """Let the controller choose this step's input."""
        k, mpc = self.done, self._mpc
        measured = self._study.measurement_noise((self._y if self._observed else self._x)[k])
        keywords = self._keywords(self._study.start + k)
        if k == 0:
            keywords = self._study.first | keywords
        started = time.perf_counter()
        u = mpc.step(measured, **keywords)
        self._seconds[k] = time.perf_counter() - started
        self._u[k], plan = u, mpc.plan
        self._status[k], self._method[k] = plan.status, plan.method
        self._iterations[k] = plan.iterations
        if hasattr(plan, "disagreement"):
            self._disagreement.append(plan.disagreement)
        if self._observed:
            self._estimates[k : k + 2] = plan.states[:, :2].T

    def advance(self) -> None:
        """Apply this step's input to the plant."""
        k, study = self.done, self._study
        u = study.input_noise(self._u[k])
        x = study.plant.advance(self._x[k], u, self._disturbance(k), self._time[k])
        self._x[k + 1] = study.process_noise(_checked("next state", x, self._x.shape[1]))
        self._read(k + 1, u)

    def run(self, failure: str | None, mirror: Mirror | None) -> Run:
        """The record of the steps that are done. `mirror` fetches the neighbours' signals."""
        study, k = self._study, self.done
        net, states, inputs = study.net, self._x[: k + 1].T, self._u[:k].T
        x = states if study.plant.layout is net else self._estimates[: k + 1].T
        u = inputs
        if mirror is not None:
            x, u = mirror.extend("x", x), mirror.extend("u", u)
        return Run(
            time=self._time[: k + 1],
            states=states,
            inputs=inputs,
            status=self._status[:k],
            method=self._method[:k],
            iterations=self._iterations[:k],
            solve_time=self._seconds[:k],
            estimates=self._estimates[:k].T if self._observed else None,
            disagreement=np.array(self._disagreement[:k]) if self._disagreement else None,
            failure=failure,
            _net=net,
            _layout=study.plant.layout,
            _outputs=self._y[: k + 1].T if study.plant.output else None,
            _schedules=study.schedules.since(study.start),
            _index=(study.schedules.index, study.start),
            _before=study.before,
            _scored=(x, u),
        )

    def _keywords(self, step: int) -> dict[str, Any]:
        """What the controller is told of references, disturbances and schedules."""
        study = self._study
        known = None if study.known is None else study.known(step)
        if known is not None:
            if not isinstance(known, Mapping):
                raise TypeError(
                    "known must return a dict of keywords for step, such as {'buy': ...} or "
                    f"{{'forecast': ...}}, or None; got {type(known).__name__}"
                )
            return dict(known)
        if not study.schedules:
            return {}
        return {"forecast": study.schedules.window(step, self._mpc.horizon, study.preview)}

    def _disturbance(self, k: int) -> Array:
        return self._d[:, min(self._study.start + k, self._d.shape[1] - 1)]

    def _read(self, k: int, u: Array) -> None:
        """Record y(k). The input of the step before is still applied."""
        if self._study.plant.output is not None:
            y = self._study.plant.output(self._x[k], u, self._disturbance(k), self._time[k])
            self._y[k] = _checked("output", y, self._y.shape[1], self._skips)


def _checked(what: str, value: Any, size: int, may_be_missing: bool = False) -> Array:
    if type(value) is not np.ndarray or value.shape != (size,) or value.dtype != float:
        value = checks.numbers("plant", f"its {what}", value)
        if value.squeeze().ndim > 1 or value.size != size:
            raise ValueError(f"plant: its {what} must have length {size}, got shape {value.shape}")
        value = value.ravel()
    if not checks.all_finite(value):
        for entry in np.flatnonzero(np.isinf(value) if may_be_missing else ~np.isfinite(value)):
            found = "NaN" if np.isnan(value[entry]) else "infinite"
            raise ValueError(f"plant: entry {entry} of its {what} is {found}")
    return value
