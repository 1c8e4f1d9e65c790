"""The observer's gain: as local as the network allows, and checked on the coupled network.

The estimate moves by K (y − C x), so its error follows e⁺ = A (I − K C) e. Past inputs that are
still under way are known: they have no error, and play no part here.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.design.scaled import ScaledModel
from dmpc.estimation.kalman import Kalman
from dmpc.estimation.tuning import Observer, gain_matrix, noise_levels
from dmpc.linalg.small_blocks import Blocks, Sparse, diagonal, rescaled

MAX_CENTRAL_STATES = 600
_MAX_EXTENDED_STATES = 100  # up to here, a nonlinear network's whole covariance is cheap to update
_MAX_PATCH_STATES = 60
_LEAST_PROCESS_NOISE = 1e-4  # of the best sensor's: without any, an integrator's gain would vanish
# Factors on the default sensor noise. Trusting the sensors cuts the couplings that pass through
# measured states; distrusting them serves a network that is stable by itself.
_SENSOR_FACTORS = 1.0, 0.03, 30.0

_STABLE = 1 - 1e-7
_FAST = 0.98  # a gain with which the error falls this fast ends the search
_CLEARLY_BETTER = 4  # the factor on the stability margin that a less local gain must win by
_UNOBSERVED = 1e-5  # of a unit mode, in the outputs
# A Gaussian error has less than this fraction in a given mode with about that probability. So
# when its norm has fallen below it, no mode is unstable.
_DIED_OUT = 1e-10
_DIVERGED = 1e8
_MAX_STEPS = 30_000
_TRANSIENT = 1000  # steps, beside the dead time, before an error can be called stalled
_STRIDE = 5  # steps between two norms, each of which is a global sum


class _Decay(NamedTuple):
    rate: float  # the factor by which the slowest error changes in a step
    error: Array  # its shape


def observer_gain(model: ScaledModel, observer: Observer) -> tuple[Sparse, Kalman | None]:
    """The user's gain, or a designed one with its filter, for scaled signals."""
    lumped, gain, noise = model.lumped, None, None
    x, y = lumped.units["x"], lumped.units["y"]
    with model.link.together():
        if observer.gain is not None:
            gain = model.embedding @ rescaled(1 / x, gain_matrix(observer.gain, lumped.net), y)
        elif observer.sensor_noise is not None:
            process = noise_levels("process_noise", observer.process_noise, lumped.signals["x"]) / x
            sensor = noise_levels("sensor_noise", observer.sensor_noise, lumped.signals["y"]) / y
            noise = np.maximum(process, _LEAST_PROCESS_NOISE * sensor.min(initial=1.0)), sensor
    choice = 0 if gain is not None else 1 if noise else 2
    if model.link.largest(choice) != -model.link.largest(-choice):
        raise ValueError("observer: all ranks must give a gain, or noise levels, or neither")
    if gain is None:
        kalman = _design(model, noise)
        return kalman.gain, kalman
    decay = _decay(model, gain)
    if not decay.rate < _STABLE:
        raise ValueError(
            f"observer: with this gain the estimate of {model.blame(decay.error)} does not "
            f"converge: its error changes by the factor {decay.rate:.4g} a step. The gain K is "
            "that of x ← x + K (y − C x); leave it out to have one designed"
        )
    return gain, None


def _design(model: ScaledModel, noise: tuple[Array, Array] | None) -> Kalman:
    """A stable filter for the noise levels of states and outputs, or for any."""
    # An error that circles through dead time is slow under every gain.
    fast = _STABLE if _delayed_states(model) else _FAST
    best, margin = None, 0.0
    for kalman in _candidates(model, noise):
        decay = _decay(model, kalman.gain)
        if decay.rate < _STABLE and 1 - decay.rate > _CLEARLY_BETTER * margin:
            best, margin = kalman, 1 - decay.rate
        if margin >= 1 - fast:
            break
    if best is None:
        raise ValueError(_diagnosis(model, decay))
    return best


def _candidates(model: ScaledModel, noise: tuple[Array, Array] | None) -> Iterator[Kalman]:
    """Filters for each subsystem, for each with its neighbours, and for the whole network."""
    n_y, n_x = model.C.shape
    process, sensor = noise or (np.ones(len(model.states)), np.ones(n_y))
    process, factors = model.embedding @ process, (1.0,) if noise else _SENSOR_FACTORS

    def kalman(blocks: Blocks, rows: str, factor: float) -> Kalman:
        return Kalman(blocks, rows, model.A, model.C, process, factor * sensor)

    everything = {"x": np.flatnonzero(~model.known), "y": np.arange(n_y)}
    whole = Blocks.listed([everything], {"x": n_x, "y": n_y})
    if model.transition and len(everything["x"]) <= _MAX_EXTENDED_STATES:
        yield kalman(whole, "x", 1.0)
        return
    for factor in factors:
        yield kalman(model.blocks, "x", factor)
    if model.link.size > 1 or len(model.net) == 1:
        return
    patches = _patches(model)
    for factor in factors[:2]:
        yield kalman(patches, "o", factor)
    if _is_small(model):
        yield kalman(whole, "x", 1.0)


def _patches(model: ScaledModel) -> Blocks:
    """Each subsystem with its neighbours. The signal "o" is its own state, which comes first."""
    x, y = (model.signals[kind].starts for kind in "xy")
    owner = np.repeat(np.arange(len(model.net)), np.diff(x))
    member = Sparse((np.ones(len(owner)), (np.arange(len(owner)), owner)))
    graph = Sparse(member.T @ (abs(model.A) + abs(model.A.T)) @ member)
    states = [own[~model.known[own]] for own in np.split(np.arange(x[-1]), x[1:-1])]
    outputs, sizes = np.split(np.arange(y[-1]), y[1:-1]), np.array(list(map(len, states)))
    patches = []
    for k, near in enumerate(np.split(graph.indices, graph.indptr[1:-1])):
        others = near[near != k]
        near = np.r_[k, others[np.cumsum(sizes[others]) <= _MAX_PATCH_STATES]]
        patches.append(
            {
                "o": states[k],
                "x": np.concatenate([states[j] for j in near]),
                "y": np.concatenate([outputs[j] for j in near]),
            }
        )
    return Blocks.listed(patches, {"o": x[-1], "x": x[-1], "y": y[-1]})


def _is_small(model: ScaledModel) -> bool:
    return model.link.size == 1 and int((~model.known).sum()) <= MAX_CENTRAL_STATES


def _delayed_states(model: ScaledModel) -> int:
    """The number of past states that couplings still have to deliver, on all ranks."""
    return int(model.link.total(np.count_nonzero(~model.known) - len(model.states)))


def _decay(model: ScaledModel, gain: Sparse) -> _Decay:
    """The slowest mode of the error. Eigenvalues would cost the cube of a dead time."""
    correction = Sparse(diagonal(np.ones(len(model.known))) - gain @ model.C)
    if not _is_small(model):
        return _simulated_decay(model, correction)
    if _delayed_states(model) and (decay := _simulated_decay(model, correction)).rate < _STABLE:
        return decay
    estimated, error = ~model.known, np.zeros(len(model.known))
    values, vectors = np.linalg.eig(Sparse(model.A @ correction)[estimated][:, estimated].toarray())
    slowest = np.abs(values).argmax()
    mode = vectors[:, slowest]
    error[estimated] = max(mode.real, mode.imag, key=lambda part: float(part @ part))
    return _Decay(float(abs(values[slowest])), error)


def _simulated_decay(model: ScaledModel, correction: Sparse) -> _Decay:
    """Follows a random error until it has died out, diverged or stalled."""

    def norm(vector: Array) -> float:
        return math.sqrt(model.link.total(float(vector @ vector)))

    error = np.random.default_rng(model.link.rank).standard_normal(len(model.known)) * ~model.known
    widest = model.link.largest(np.diff(model.signals["x"].starts).max(initial=0))
    transient = min(_TRANSIENT + 2 * (_delayed_states(model) + widest), _MAX_STEPS)
    sizes = [norm(error)]
    while True:
        for _ in range(_STRIDE):
            error = model.act("x", correction @ error)
        sizes.append(norm(error))
        half, steps = len(sizes) // 2, _STRIDE * (len(sizes) - 1)
        if sizes[-1] < _DIED_OUT:
            return _Decay((sizes[-1] / sizes[0]) ** (1 / steps), error)
        rate = (sizes[-1] / sizes[half - 1]) ** (1 / _STRIDE / (len(sizes) - half))
        at_the_end = sizes[-1] * min(rate, 1) ** (_MAX_STEPS - steps)
        if (steps >= transient and at_the_end > _DIED_OUT) or not sizes[-1] < _DIVERGED * sizes[0]:
            return _Decay(max(rate, 1.0), error)


def _diagnosis(model: ScaledModel, decay: _Decay) -> str:
    """Why the last candidate failed. A mode that no output shows is a mode of every observer."""
    who = model.blame(decay.error)
    if _is_small(model):
        if np.abs(model.C @ decay.error).max(initial=0) < _UNOBSERVED:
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
