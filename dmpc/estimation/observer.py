"""The estimator that a controller runs: its start, prediction and correction."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.comm.link import Link
from dmpc.design.scaled import ScaledModel, typical_points
from dmpc.dynamics.term import DynamicsError
from dmpc.estimation.bumpless import at_rest, resting_estimate
from dmpc.estimation.gain import observer_gain
from dmpc.estimation.load import LoadModel, output_inverse
from dmpc.estimation.target import SteadyTarget
from dmpc.estimation.tuning import Observer
from dmpc.horizon.targets import Targets
from dmpc.linalg.small_blocks import Sparse, diagonal
from dmpc.model.delays import Expansion
from dmpc.model.network import Network
from dmpc.model.schedules import Matrices

__all__ = ["Estimator", "Observer"]

_HALVINGS = 20  # of a correction that leaves the domain of a nonlinear f


class _Parts(NamedTuple):
    """Views of an estimator's memory, in the plant's units."""

    x: Array
    innovation: Array  # y − C x before a correction, filtered in offset-free mode, else zero
    correction: Array  # of x, filtered alike
    unseen: Array  # 1 for each measurement that has yet to set the estimate
    update_offset: Array  # what the next prediction must add to be that of the former network
    covariance: Array  # scaled; empty or zero for the steady one


class Estimator:
    """Estimates the state and, in offset-free mode, a constant load.

    Its methods are pure functions of a memory: a vector of `size` numbers, which a covariance
    follows once A has been scheduled. Without an observer, the measurement is the state. The
    estimate includes the hidden states of `expansion`.
    """

    def __init__(
        self,
        net: Network,
        observer: Observer | None,
        offset_free: bool,
        link: Link,
        expansion: Expansion[Network] | None = None,
    ) -> None:
        if link.size > 1 and link.total(net._nonlinear):
            raise ValueError(
                "observer and offset_free do not work with local=True on a nonlinear network; "
                "give each rank the whole network"
            )
        self._tuning, self._kind = observer or Observer(), "y" if observer else "x"
        self._rate = self._tuning.load_rate if offset_free else 0.0
        self._x0: Any = self._tuning.x0  # `adopt` fits it to a changed network
        for point in typical_points(net):
            try:
                self._design(ScaledModel(net, link, expansion, point), observer, offset_free)
                break
            except ValueError as error:
                failure = error
        else:
            raise failure
        n_x, n_measured = self._gain.shape
        varies = self._model.transition or self._tuning.missing == "skip"
        sizes = [n_x, n_measured, n_x, n_measured, n_x]
        edges = list(accumulate(sizes, initial=0))
        self._slices = tuple(map(slice, edges, [*edges[1:], None]))
        self.size = edges[-1] + (self._kalman.size if self._kalman and varies else 0)

    def _design(self, model: ScaledModel, observer: Observer | None, offset_free: bool) -> None:
        self._model, self._inverse = model, output_inverse(model)
        self._sensor, self._gain, self._kalman = Sparse(model.embedding.T), model.embedding, None
        if observer:
            self._sensor, (self._gain, self._kalman) = model.C, observer_gain(model, observer)
        self._loads = LoadModel(model, self._inverse) if offset_free and observer else None
        self._target = SteadyTarget(model, self._inverse) if offset_free else None

    def first_estimate(self) -> Array | None:
        """The user's x0, checked against the network."""
        with self._model.link.together():
            x = self._model.lumped.signals["x"].series("the observer's x0", self._x0)
            if x.shape[1] != 1:
                raise ValueError(f"observer: x0 must be one vector, got shape {x.shape}")
        return None if self._x0 is None else x[:, 0]

    def begin(self, measured: Array, u_prev: Array | None, targets: Targets) -> Array:
        """The memory after the first measurement.

        With `u_prev` the plant is taken to rest at that input. Without it, the last input is the
        operating point, and a linear subsystem is taken to rest only if its outputs fit that.
        """
        model, lumped, x0 = self._model, self._model.lumped, self.first_estimate()
        flags = [u_prev is not None, x0 is not None]
        resting, any_x0 = model.link.reduce(maxima=flags)[1] > 0
        u, d = self._inputs(u_prev, targets.d if resting else None)
        x = measured if self._kind == "x" else lumped.point[0] if x0 is None else x0
        past = x if resting else lumped.signals["x"].operating_point
        memory, parts = self._blank(model.constant(past, *map(model.unscale, "ud", (u, d))))
        parts.x[model.states], parts.unseen[:] = x, x0 is None
        if any_x0 or (not resting and (self._kind == "x" or model.transition)):
            return self.correct(memory, measured)

        model, present = model.scheduled(targets.schedules.matrices, 0), ~np.isnan(measured)
        y = np.where(present, lumped.scale(self._kind, measured), 0)
        guess = model.scale("x", parts.x)
        rest: Array | None = guess
        if self._kind == "y":
            rest = resting_estimate(model, lambda A: self._steady(A, present)[0], guess, y, u, d)
        if rest is None:
            return self.correct(memory, measured)
        predicted = model.next(rest, u, d)
        innovation = present * (y - self._sensor @ predicted)
        if self._kind == "y":
            fits = resting | at_rest(model, y, innovation)
            parts.x[:] = np.where(fits, model.unscale("x", rest), parts.x)
        if resting and self._rate:
            parts.innovation[:] = innovation * lumped.units[self._kind]
            parts.correction[:], parts.unseen[:] = (rest - predicted) * model.units["x"], ~present
        else:
            memory = self.correct(memory, measured)
        if model.transition and self._kalman:
            A = model.linearized(model.scale("x", self._parts(memory).x), u, d).A
            memory = self._with_covariance(memory, self._steady(A, present)[1])
        return memory

    def predict(
        self, memory: Array, u: Array | None, d: Array | None, matrices: Matrices | None = None
    ) -> Array:
        """The memory one step later. Column 0 of `d` and of the scheduled `matrices` holds."""
        model = self._model.scheduled(matrices, 0) if matrices else self._model
        memory = memory.copy()
        parts, inputs = self._parts(memory), self._inputs(u, d)
        x, covariance = model.scale("x", parts.x), _unless_steady(parts.covariance)
        parts.x[:] = model.unscale("x", model.next(x, *inputs)) + parts.update_offset
        parts.update_offset[:] = 0
        varies = model.transition or model.A is not self._model.A or covariance is not None
        if self._kalman and varies:
            A = model.linearized(x, *inputs).A
            memory = self._with_covariance(memory, self._kalman.predict(covariance, A))
        return memory

    def correct(self, memory: Array, measured: Array) -> Array:
        """The memory after a measurement, in which NaN is a sensor to leave out."""
        model, lumped, memory = self._model, self._model.lumped, memory.copy()
        parts, x_unit, unit = self._parts(memory), model.units["x"], lumped.units[self._kind]
        x = model.scale("x", parts.x)
        innovation = lumped.scale(self._kind, measured) - self._sensor @ x
        if np.count_nonzero(memory[self._slices[3].start :]) or math.isnan(measured @ measured):
            innovation, move, step = self._unsteady_correction(parts, innovation)
        else:
            move = step = self._gain @ innovation
        if self._rate:
            parts.innovation[:] += self._rate * (innovation * unit - parts.innovation)
            parts.correction[:] += self._rate * (move * x_unit - parts.correction)
        if self._kind == "x":
            parts.x[model.states] = measured
        else:
            parts.x[:] += x_unit * self._in_domain(x, step)
        return memory

    def retarget(self, memory: Array, targets: Targets, u: Array | None) -> tuple[Array, Targets]:
        """The estimated state, and the targets to solve for. `u` is the last input."""
        if self._target is None:
            return memory[self._slices[0]].copy(), targets
        parts, model = self._parts(memory), self._model
        if targets.schedules.matrices:
            model = model.scheduled(targets.schedules.matrices, 0)
        state, load, bias = parts.x.copy(), parts.correction / model.units["x"], None
        now = (model.scale("x", state), *self._inputs(u, targets.d)) if model.transition else None

        if self._loads:
            innovation = parts.innovation / model.units["y"]
            try:
                shift, load, bias = self._loads(innovation, load, model.response(now))
                state += model.units["x"] * shift
            except DynamicsError:  # the estimate stays, and the outputs take the rest as a bias
                bias = innovation - model.C @ load
        return state, self._target(targets, load, bias, now)

    def adopt(
        self, previous: "Estimator", ahead: Array | None, u: Array | None, d: Array | None
    ) -> Array | None:
        """A memory that predicts from `u` and `d` what `previous` did for the subsystems that stay.

        `ahead` is that prediction, or `None` before the first step.
        """
        model, before, measured = self._model, previous._model, self._kind
        new, old = model.lumped.signals, before.lumped.signals
        staying = [
            name
            for name in new["x"].spans.keys() & old["x"].spans.keys()
            if all(new[k].spans[name][1] == old[k].spans[name][1] for k in ("x", measured))
        ]
        if (x0 := previous._x0) is not None and (isinstance(x0, Mapping) or x0.ndim):
            first = old["x"].series("x0", x0)
            x0 = {name: first[old["x"].slices[name]] for name in staying}
        self._x0 = x0
        if ahead is None:
            return None

        def entries(signal: Any) -> Any:
            return np.r_[(slice(0), *(signal.slices[name] for name in staying))]

        (memory, mine), theirs = self._blank(model.point[0]), previous._parts(ahead)
        mine.unseen[:] = 1
        states = model.states[entries(new["x"])], before.states[entries(old["x"])]
        sensors = entries(new[measured]), entries(old[measured])
        for part, former, (to, of) in zip(mine, theirs, (states, sensors) * 2, strict=False):
            part[to] = former[of]
        if model.expansion:
            in_transit = theirs.x[before.expansion.hidden] if before.expansion else None
            mine.x[model.expansion.hidden] = model.expansion.adopt(before.expansion, in_transit)
        mine.update_offset[:] = mine.x - self._parts(self.predict(memory, u, d)).x
        return memory

    def _parts(self, memory: Array) -> _Parts:
        return _Parts(*map(memory.__getitem__, self._slices))

    def _blank(self, x: Array) -> tuple[Array, _Parts]:
        memory = np.zeros(self.size)
        memory[: len(x)] = x
        return memory, self._parts(memory)

    def _with_covariance(self, memory: Array, covariance: Array | None) -> Array:
        fixed = memory[: self._slices[-1].start]
        return np.r_[fixed, np.zeros(self.size - len(fixed)) if covariance is None else covariance]

    def _inputs(self, u: Array | None, d: Array | None) -> tuple[Array, Array]:
        """The scaled input and first disturbance."""
        model = self._model
        return (
            np.zeros(model.signals["u"].size) if u is None else model.scale("u", u),
            np.zeros(model.signals["d"].size) if d is None else model.scale("d", d[:, 0]),
        )

    def _steady(self, A: Sparse, present: Mask) -> tuple[Sparse, Array | None]:
        """The gain and the covariance after a measurement, had A always been the same."""
        if self._kalman is None or self._model.transition is None:
            return Sparse(self._gain @ diagonal(present)), None
        return self._kalman.correct(self._kalman.steady_covariance(A), present)

    def _unsteady_correction(self, parts: _Parts, error: Array) -> tuple[Array, Array, Array]:
        """With a varying gain, or sensors that are out or new: the innovation, its correction,
        and the estimate's whole step. It updates the covariance and the unseen sensors."""
        model, gain, present = self._model, self._gain, ~np.isnan(error)
        covariance, unseen = _unless_steady(parts.covariance), present & (parts.unseen > 0)
        if self._kalman and (covariance is not None or not present.all()):
            gain, parts.covariance[:] = self._kalman.correct(covariance, present)
        # A passing change of the gain acts only on what is new in the innovation, and a sensor
        # that is left out has nothing new. So neither disturbs an estimated load.
        lasting = parts.innovation / model.lumped.units[self._kind]
        innovation = np.where(present & ~unseen, error, lasting)
        usual = self._gain @ lasting
        if model.transition:
            usual = gain @ lasting if present.all() else parts.correction / model.units["x"]
        move = step = usual + gain @ (innovation - lasting)
        if unseen.any():
            inverse = self._gain if self._kind == "x" else output_inverse(model, unseen)
            step, parts.unseen[unseen] = move + inverse @ np.where(unseen, error, 0), 0
        return innovation, move, step

    def _in_domain(self, x: Array, step: Array) -> Array:
        """The correction, halved until f and its derivatives exist there."""
        model = self._model
        if model.transition is None:
            return step
        for fraction in 0.5 ** np.arange(_HALVINGS):
            with suppress(DynamicsError):
                model.transition.linearize(
                    model.unscale("x", x + fraction * step), *model.point[1:]
                )
                return fraction * step
        return step


def _unless_steady(covariance: Array) -> Array | None:
    return covariance if np.count_nonzero(covariance) else None
