"""The observer's gain: as local as the network allows, and checked on the coupled network.

The estimate moves by K (y − C x), so its error follows e⁺ = A (I − K C) e.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.design.scaled import ScaledModel
from dmpc.linalg.small_blocks import Blocks, Sparse, diagonal, flip, riccati

MAX_CENTRAL_STATES = 600
_MAX_PATCH_STATES = 60
_MAX_STEPS = 30_000
_STABLE = 1 - 1e-7
_BRISK = 0.98  # a gain with which the error falls this fast ends the search


class _Decay(NamedTuple):
    rate: float  # the factor by which the slowest error changes in a step
    error: Array  # its shape


def design_gain(model: ScaledModel, noise: tuple[Array, Array] | None) -> Sparse:
    """A stabilising Kalman gain for the noise levels of states and outputs, or for any."""
    best, margin = None, 0.0
    for gain in _candidates(model, noise):
        decay = _decay(model, gain)
        # A gain from further down the list is less local, and must be clearly better.
        if decay.rate < _STABLE and 1 - decay.rate > 4 * margin:
            best, margin = gain, 1 - decay.rate
        if margin >= 1 - _BRISK:
            break
    if best is None:
        raise ValueError(_diagnosis(model, decay))
    return best


def check_gain(model: ScaledModel, gain: Sparse) -> None:
    """Raise unless the error dies out with this gain."""
    decay = _decay(model, gain)
    if not decay.rate < _STABLE:
        raise ValueError(
            f"observer: with this gain the estimate of {model.blame('x', decay.error)} does not "
            f"converge: its error changes by the factor {decay.rate:.4g} a step. The gain K is "
            "that of x ← x + K (y − C x); leave it out to have one designed"
        )


def _candidates(model: ScaledModel, noise: tuple[Array, Array] | None) -> Iterator[Sparse]:
    n_y, n_x = model.C.shape
    process, sensor = noise or (np.ones(n_x), np.ones(n_y))

    def kalman(blocks: Blocks, rows: str, doubt: float) -> Sparse:
        W, V = diagonal(process**2), diagonal((doubt * sensor) ** 2)
        given = (model.A, "xx"), (model.C, "yx"), (W, "xx"), (V, "yy")
        return blocks.map(_kalman, rows + "y", *given)

    # Trusting the sensors cuts the couplings that pass through measured states; doubting them
    # serves a network that is stable by itself.
    doubts = (1.0,) if noise else (1.0, 0.03, 30.0)
    for doubt in doubts:
        yield kalman(model.blocks, "x", doubt)
    if model.link.size > 1 or len(model.names) == 1:
        return
    patches = _patches(model)
    for doubt in doubts[:2]:
        yield kalman(patches, "o", doubt)
    if _is_small(model):
        yield kalman(Blocks.consecutive({"x": np.array([0, n_x]), "y": np.array([0, n_y])}), "x", 1)


def _kalman(A: Array, C: Array, W: Array, V: Array) -> Array:
    covariance = riccati(flip(A), flip(C) @ np.linalg.solve(V, C), W)
    sensed = C @ covariance
    return flip(np.linalg.solve(V + sensed @ flip(C), sensed))


def _patches(model: ScaledModel) -> Blocks:
    """Each subsystem with its neighbours. The signal "o" is its own state, which comes first."""
    x, y = (model.signals[kind].starts for kind in "xy")
    owner = np.repeat(np.arange(len(model.names)), np.diff(x))
    member = Sparse((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    graph = Sparse(member.T @ (abs(model.A) + abs(model.A.T)) @ member)
    states, outputs = np.split(np.arange(x[-1]), x[1:-1]), np.split(np.arange(y[-1]), y[1:-1])
    patches = []
    for k, near in enumerate(np.split(graph.indices, graph.indptr[1:-1])):
        others = near[near != k]
        near = np.r_[k, others[np.cumsum(x[others + 1] - x[others]) <= _MAX_PATCH_STATES]]
        patches.append(
            {
                "o": states[k],
                "x": np.concatenate([states[j] for j in near]),
                "y": np.concatenate([outputs[j] for j in near]),
            }
        )
    return Blocks.listed(patches, {"o": x[-1], "x": x[-1], "y": y[-1]})


def _is_small(model: ScaledModel) -> bool:
    return model.link.size == 1 and model.A.shape[0] <= MAX_CENTRAL_STATES


def _decay(model: ScaledModel, gain: Sparse) -> _Decay:
    """The slowest mode of the error: from eigenvalues, or by following a random error.

    A Gaussian error has a share below 1e-10 in a given mode with a probability of about 1e-10.
    So when its norm has fallen below that, no mode is unstable.
    """
    n_x = model.A.shape[0]
    correction = Sparse(diagonal(np.ones(n_x)) - gain @ model.C)
    if _is_small(model):
        values, vectors = np.linalg.eig((model.A @ correction).toarray())
        slowest = np.abs(values).argmax()
        return _Decay(float(abs(values[slowest])), vectors[:, slowest])

    def norm(vector: Array) -> float:
        return math.sqrt(model.link.total(float(vector @ vector)))

    error = np.random.default_rng(model.link.rank).standard_normal(n_x)
    sizes = [norm(error)]
    while True:
        for _ in range(5):
            error = model.act("x", correction @ error)
        sizes.append(norm(error))
        half, steps = len(sizes) // 2, 5 * (len(sizes) - 1)
        rate = (sizes[-1] / sizes[half - 1]) ** (0.2 / (len(sizes) - half))
        if sizes[-1] < 1e-10:
            return _Decay((sizes[-1] / sizes[0]) ** (1 / steps), error)
        stalled = steps >= 1000 and sizes[-1] * min(rate, 1) ** (_MAX_STEPS - steps) > 1e-10
        if stalled or not sizes[-1] < 1e8 * sizes[0]:
            return _Decay(max(rate, 1.0), error)


def _diagnosis(model: ScaledModel, decay: _Decay) -> str:
    """Why the last candidate failed. A mode that no output shows is a mode of every observer."""
    who = model.blame("x", decay.error)
    if _is_small(model):
        if np.abs(model.C @ decay.error).max(initial=0) < 1e-5:
            return (
                f"observer: the model is not detectable: a mode of {who} does not die out "
                f"(|λ| = {decay.rate:.6g}), and no output shows it. Measure it through C"
            )
        return (
            f"observer: the model is not detectable to working accuracy: no gain makes the "
            f"estimate of {who} converge. Measure more of it through C, or check the noise levels"
        )
    return (
        f"observer: no local gain makes the estimate of {who} converge. Either the model is not "
        "detectable, or it needs a central gain, which is designed only for a whole network of at "
        f"most {MAX_CENTRAL_STATES} states. Measure more there through C"
    )
