"""Offset-free control: explaining a lasting prediction error, and aiming in spite of it."""

import numpy as np
from scipy import sparse

from dmpc._types import Array
from dmpc.design.equilibria import Equilibria
from dmpc.design.scaled import ScaledModel
from dmpc.horizon.targets import Targets
from dmpc.linalg.small_blocks import Sparse, diagonal, flip
from dmpc.model.network import Network
from dmpc.model.signals import held


class Explanation:
    """Reads an observer's lasting innovation e as a constant load on the model.

    At rest the estimate obeys x = A x + B u + K e, and y = C x + (I − C K) e. That is an exact
    model of the plant's rest, whatever the cause of e, so any stable observer serves and no
    disturbance states need to be detectable. Shifting the estimate then moves the error of y
    into the load, and the load towards where inputs and disturbances enter.
    """

    def __init__(self, model: ScaledModel, gain: Sparse, inverse: Sparse) -> None:
        self._model, self._gain = model, gain
        unexplained = diagonal(np.ones(gain.shape[1])) - model.C @ gain
        self._shift = Sparse(inverse @ unexplained)
        bias = Sparse(unexplained - model.C @ self._shift)  # sensors that contradict each other
        self._bias = bias if np.abs(bias.data).max(initial=0) > 1e-9 else None
        given = (model.A, "xx"), (model.B, "xu"), (model.E, "xd"), (inverse @ model.C, "xx")
        self._redirect = model.blocks.map(_redirect, "xx", *given)

    def __call__(self, innovation: Array) -> tuple[Array, Array, Array | None]:
        """The shift of the estimate, the load, and the bias of the outputs."""
        shift = self._shift @ innovation
        load = self._gain @ innovation + shift - self._model.act("x", shift)
        more = self._redirect @ load
        load += more - self._model.act("x", more)
        return shift + more, load, None if self._bias is None else self._bias @ innovation


def _redirect(A: Array, B: Array, E: Array, measured: Array) -> Array:
    """The shift of unmeasured states that cancels a load outside the range of B and E.

    Directions that would take a large shift are left alone.
    """
    eye = np.eye(A.shape[1])
    entries = np.concatenate([B, E, np.zeros_like(A[:, :, :1])], axis=2)
    entries /= np.maximum(np.linalg.norm(entries, axis=1, keepdims=True), 1e-300)
    outside = eye - entries @ np.linalg.pinv(entries, 1e-6)
    left, sizes, right = np.linalg.svd(outside @ (eye - A) @ (eye - measured))
    gains = (sizes > 0.1) / np.maximum(sizes, 0.1)
    return -flip(right) * gains[:, None, :] @ flip(left) @ outside


class Aim:
    """Replaces references by the steady state that comes nearest to them under a load."""

    def __init__(self, net: Network, model: ScaledModel, inverse: Sparse) -> None:
        self._model = model
        weighted = [part.Qy is not None for part in net._subsystems.values()]
        self._by_output = np.repeat(weighted, np.diff(model.signals["y"].starts)).astype(bool)
        implied = model.blocks.map(
            _output_weight, "yy", (model.Q, "xx"), (model.C, "yx"), (inverse, "xy")
        )
        weight = sparse.csr_array(model.Qy + diagonal(1.0 - self._by_output) @ implied)
        inputs, weights = model.link.reduce(sums=[model.B.nnz, weight.diagonal().sum()])[0]
        if not inputs:
            raise ValueError(
                "offset_free: no input acts on the network, so no offset can be removed"
            )
        if not weights:
            raise ValueError(
                "offset_free: no output has a weight, so none can be held on its reference; give "
                "Qy, or a Q that weighs what C measures"
            )
        self._equilibria = Equilibria(model, weight)

    def __call__(self, targets: Targets, load: Array, bias: Array | None) -> Targets:
        """`load` and `bias` are scaled vectors; the targets are in the plant's units."""
        model = self._model
        given = dict(zip("xuyd", targets[:4], strict=True))
        widths = [value.shape[1] for value in given.values() if value is not None]
        steps = int(model.link.largest(max(widths, default=1)))
        x, u, y, d = (
            np.zeros((model.signals[kind].size, steps))
            if value is None
            else held(model.scale(kind, value), steps)
            for kind, value in given.items()
        )
        offset = 0.0 if bias is None else bias[:, None]
        goal = y - offset
        if targets.x_ref is not None:
            follows_y = self._by_output[:, None] & (targets.y_ref is not None)
            goal = np.where(follows_y, goal, model.C @ x)
        x, u = self._equilibria.nearest(x, u, goal, load[:, None] + model.act("d", d))
        return targets._replace(
            x_ref=model.unscale("x", x),
            u_ref=model.unscale("u", u),
            y_ref=model.unscale("y", model.C @ x + offset),
            load=(model.units["x"] * load)[:, None],
            bias=None if bias is None else (model.units["y"] * bias)[:, None],
        )


def _output_weight(Q: Array, C: Array, inverse: Array) -> Array:
    """The weight of an output error: the least that Q charges for any state with that error."""
    size = np.maximum(np.abs(Q).max(axis=(1, 2), keepdims=True), 1e-300)
    eye, Q = np.eye(Q.shape[1]), Q / size
    free = eye - inverse @ C
    cheapest = inverse - free @ np.linalg.solve(free @ Q @ free + 1e-13 * eye, free @ Q @ inverse)
    weight = flip(cheapest) @ Q @ cheapest
    return size * np.where(np.abs(weight) > 1e-20, weight, 0)
