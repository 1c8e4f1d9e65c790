"""A Kalman filter whose covariance is kept in blocks of states."""

import numpy as np

from dmpc._types import Array, Mask
from dmpc.linalg.small_blocks import Blocks, Sparse, diagonal, flip, riccati

# The variance of a state that no sensor shows grows for ever. It is capped at this multiple of the
# noise, where the gain no longer depends on it and rounding still leaves it definite.
_MAX_VARIANCE = 1e12
_SETTLED = 1e-8  # the relative distance at which a covariance counts as the steady one


class Kalman:
    """The gains of the blocks' own filters, which ignore the couplings between blocks.

    `rows` names the signal of `blocks` whose states each block corrects. `process` and `sensor`
    are standard deviations. A covariance is one flat vector, or `None` for the steady one.
    """

    def __init__(
        self, blocks: Blocks, rows: str, A: Sparse, C: Sparse, process: Array, sensor: Array
    ) -> None:
        self._blocks, self._kinds = blocks.having(rows + "y"), rows + "y"
        self._C = list(self._blocks.take(C, "yx"))
        self._W = list(self._blocks.take(diagonal(process**2), "xx"))
        self._V = list(self._blocks.take(diagonal(sensor**2), "yy"))
        self._cap = _MAX_VARIANCE * np.r_[process, sensor].max(initial=0) ** 2
        self._steady = self.steady_covariance(A)
        self.size = len(self._steady)
        self.gain, self._corrected = self.correct(None, np.ones(len(sensor), bool))

    def steady_covariance(self, A: Sparse) -> Array:
        """The covariance before a measurement, after a long time with this A and all sensors."""
        blocks = zip(self._blocks.take(A, "xx"), self._C, self._W, self._V, strict=True)
        return _flat(
            [riccati(flip(A), flip(C) @ np.linalg.solve(V, C), W) for A, C, W, V in blocks]
        )

    def correct(self, covariance: Array | None, present: Mask) -> tuple[Sparse, Array]:
        """The gain for the sensors that are present, and the covariance after their measurement."""
        stacks = self._stacks(self._steady if covariance is None else covariance)
        gains, corrected = [], []
        for P, C, V, y in zip(stacks, self._C, self._V, self._blocks.entries("y"), strict=True):
            C = C * present[y][:, :, None]
            gains.append(K := flip(np.linalg.solve(V + C @ P @ flip(C), C @ P)))
            kept = np.eye(P.shape[1]) - K @ C
            corrected.append(kept @ P @ flip(kept) + K @ V @ flip(K))  # Joseph's form
        return self._blocks.put(gains, self._kinds), _flat(corrected)

    def predict(self, covariance: Array | None, A: Sparse) -> Array | None:
        """The covariance one step after a measurement."""
        stacks, ahead = self._stacks(self._corrected if covariance is None else covariance), []
        for P, F, W in zip(stacks, self._blocks.take(A, "xx"), self._W, strict=True):
            P = F @ P @ flip(F) + W
            factors = np.sqrt(self._cap / np.maximum(np.einsum("kii->ki", P), self._cap))
            ahead.append((P + flip(P)) / 2 * factors[:, :, None] * factors[:, None, :])
        flat = _flat(ahead)
        noise = _SETTLED * self._cap / _MAX_VARIANCE
        return None if np.allclose(flat, self._steady, _SETTLED, _SETTLED * noise) else flat

    def _stacks(self, covariance: Array) -> list[Array]:
        pieces = np.split(covariance, np.cumsum([W.size for W in self._W], dtype=int))
        return [piece.reshape(W.shape) for piece, W in zip(pieces, self._W, strict=False)]


def _flat(stacks: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *stacks], axis=None)
