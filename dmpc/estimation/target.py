"""Offset-free control, second half: the steady state that meets the references under a load."""

import warnings
from collections.abc import Hashable

import numpy as np

from dmpc._types import Array, Mask
from dmpc.design.equilibria import Equilibria
from dmpc.design.scaled import Point, ScaledModel
from dmpc.horizon.targets import Targets
from dmpc.linalg.small_blocks import Sparse, diagonal, flip
from dmpc.model.schedules import Schedules
from dmpc.model.signals import held

_WEIGHTS = {"Q": "x", "R": "u", "Qy": "y"}
_REGULARISATION = 1e-13  # on Q, for unmeasured states that have no weight
_NO_WEIGHT = 1e-20  # of Q: what is left of a weight that such states take over entirely


class SteadyTarget:
    """The target calculation: it replaces references by the nearest steady state, step by step.

    Each step has its own scheduled matrices, weights and input limits. Where no state or output
    has a weight, as in economic control, there is no target, and only the load is passed on.
    """

    def __init__(self, model: ScaledModel, inverse: Sparse) -> None:
        self._model, parts = model, model.net._subsystems.values()
        self._inverse = Sparse(model.embedding.T @ inverse)
        self._C_of_states = Sparse(model.lumped.C @ model.embedding.T)  # without D
        has_Qy = [part.Qy is not None for part in parts]
        self._has_Qy = np.repeat(has_Qy, np.diff(model.signals["y"].starts)).astype(bool)
        self._limits = {
            key: np.concatenate([np.zeros(0), *(getattr(part, key) for part in parts)])[:, None]
            for key in ("u_min", "u_max")
        }
        weight = self._weight(model, self._has_Qy)
        priced = any(part.x_price is not None or part.u_price is not None for part in parts)
        counts = [
            model.B.nnz,
            weight.diagonal().sum(),
            model.Q.diagonal().sum(),
            priced or bool(model.net._meters),
            (model.C - self._C_of_states).count_nonzero(),
        ]
        acts, self._tracks, on_states, economic, self._feedthrough = (
            model.link.reduce(counts)[0] > 0
        )
        if not acts:
            raise ValueError(
                "offset_free: no input acts on the network, so no offset can be removed"
            )
        if on_states and not (self._tracks or economic):
            raise ValueError(
                "offset_free: no output has a weight, so none can be held on its reference; give "
                "Qy, or a Q that weighs what C measures"
            )
        self._usual = Equilibria(model, weight, reused=model.transition is None)
        self._has_spare_inputs = self._usual.has_spare_inputs()
        self._recent: dict[Hashable, Equilibria] = {}

    def __call__(
        self, targets: Targets, load: Array, bias: Array | None, now: Point | None
    ) -> Targets:
        """`load`, `bias` and a nonlinear network's point `now` are scaled; targets are not."""
        model, schedules = self._model, targets.schedules
        loaded = targets._replace(
            load=(model.units["x"] * load)[:, None],
            bias=None if bias is None else (model.units["y"] * bias)[:, None],
        )
        steps, varying = self._extent(targets)
        if not (self._tracks or varying):
            return loaded
        x, u, y, d = map(self._scaled, "xuyd", targets[:4], [steps] * 4)
        offset = 0.0 if bias is None else bias[:, None]
        has_Qy = self._has_Qy | schedules.given["Qy"] if "Qy" in schedules else self._has_Qy
        # If only one of x_ref and y_ref is given, it serves for all subsystems.
        follows_y, goal = has_Qy | (targets.y_ref is not None), y - offset
        if targets.x_ref is not None:
            follows_y = has_Qy & (targets.y_ref is not None)
            goal = np.where(follows_y[:, None], goal, self._C_of_states @ x)
        box = None
        if self._has_spare_inputs or varying or model.transition:
            box = np.array(
                [self._scaled("u", schedules.get(*side), steps) for side in self._limits.items()]
            )

        solvers = [self._usual] * steps
        if varying or self._feedthrough:
            solvers = self._solvers(schedules, steps if varying else 1, has_Qy, follows_y)
        if box is None or not (model.transition or varying):
            x, u = solvers[0].nearest(x, u, goal, load[:, None] + model.act("d", d), box)
        else:
            start = np.concatenate(now[:2]) if now else np.zeros(0)
            for t in range(steps):
                given = np.r_[x[:, t], u[:, t]], goal[:, t], load, d[:, t], start, held(box, 1, t)
                if (found := self._one_step(solvers[min(t, len(solvers) - 1)], *given)) is None:
                    return loaded
                start, x[:, t], u[:, t] = found, found[: len(x)], found[len(x) :]
        x, u, y = map(model.unscale, "xuy", (x, u, model.C @ x + offset))
        return Targets(x, u, y, *loaded[3:])

    def _scaled(self, kind: str, value: Array | None, steps: int) -> Array:
        if value is None:
            return np.zeros((self._model.signals[kind].size, steps))
        value = self._model.scale(kind, value)
        return value if value.shape[1] == steps else held(value, steps)

    def _extent(self, targets: Targets) -> tuple[int, bool]:
        """The number of steps that differ, and whether matrices or weights are scheduled."""
        schedules, given, changes = targets.schedules, [*targets[:4]], []
        if schedules:
            changes = [M for by_pair in schedules.matrices.values() for M in by_pair.values()]
            changes += [schedules[key] for key in _WEIGHTS if key in schedules]
            given += [*map(schedules.get, self._limits), *changes]
        steps = max([value.shape[-1] for value in given if value is not None], default=1)
        return int(self._model.link.largest(steps)), self._model.link.total(len(changes)) > 0

    def _one_step(
        self,
        solver: Equilibria,
        near: Array,
        goal: Array,
        load: Array,
        d: Array,
        start: Array,
        box: Array,
    ) -> Array | None:
        """One steady state (x, u), or `None` and a warning."""
        if self._model.transition is None:
            x, u = np.split(near[:, None], [len(load)])
            load = load + self._model.act("d", d)
            return np.concatenate(solver.nearest(x, u, goal[:, None], load[:, None], box))[:, 0]
        steady, found = solver.nonlinear(near, goal, load, d, start, box)
        if not found:
            warnings.warn(
                "offset_free: no steady state was found that meets the reference under the "
                "estimated load, so this step follows the references as they were given",
                RuntimeWarning,
                stacklevel=2,
            )
        return steady if found else None

    def _solvers(
        self, schedules: Schedules, steps: int, has_Qy: Mask, follows_y: Mask
    ) -> list[Equilibria]:
        """One for each step. A receding horizon meets most of them again at the next call."""
        earlier, self._recent, solvers = self._recent, {}, []
        arrays = {key: schedules[key] for key in _WEIGHTS if key in schedules}
        blocks = {(key, p): M for key, Ms in schedules.matrices.items() for p, M in Ms.items()}
        for t in range(steps):
            numbers = (
                held(array, 1, t).tobytes() for array in (*arrays.values(), *blocks.values())
            )
            key = *arrays, *blocks, *numbers, has_Qy.tobytes(), follows_y.tobytes()
            solver = self._recent.get(key) or earlier.get(key)
            # Ranks solve together, so they could only reuse a solver if all did for the same step.
            if solver is None or self._model.link.size > 1:
                model = self._at(schedules, t, follows_y)
                solver = Equilibria(model, self._weight(model, has_Qy))
            self._recent[key] = solver
            solvers.append(solver)
        return solvers

    def _at(self, schedules: Schedules, t: int, follows_y: Mask) -> ScaledModel:
        """The model at step t, whose C leaves out D where the goal comes from x_ref."""
        model = self._model
        fields = {"C": diagonal(follows_y) @ (model.C - self._C_of_states) + self._C_of_states}
        for key, kind in _WEIGHTS.items():
            if key in schedules:
                old = getattr(model, key)
                new = held(schedules[key], 1, t)[:, 0] * model.units[kind] ** 2
                given = schedules.given[key]
                fields[key] = diagonal(~given) @ old + diagonal(given * new)
        return model.scheduled(schedules.matrices, t).replace(**fields)

    def _weight(self, model: ScaledModel, has_Qy: Mask) -> Sparse:
        """Qy, or else the weight that Q implies."""
        lumped, Q = model.lumped, Sparse(model.embedding.T @ model.Q @ model.embedding)
        given = (Q, "xx"), (lumped.C, "yx"), (self._inverse, "xy")
        implied = lumped.blocks.map(_output_weight, "yy", *given)
        return Sparse(model.Qy + diagonal(~has_Qy) @ implied)


def _output_weight(Q: Array, C: Array, inverse: Array) -> Array:
    """The weight of an output error: the least that Q charges for any state with that error."""
    size = np.maximum(np.abs(Q).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    eye, Q = np.eye(Q.shape[1]), Q / size
    free = eye - inverse @ C
    spare = np.linalg.solve(free @ Q @ free + _REGULARISATION * eye, free @ Q @ inverse)
    cheapest = inverse - free @ spare
    weight = flip(cheapest) @ Q @ cheapest
    return size * np.where(np.abs(weight) > _NO_WEIGHT, weight, 0)
