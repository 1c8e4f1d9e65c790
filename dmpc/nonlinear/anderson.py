"""Anderson acceleration of a fixed-point iteration z ← g(z) (Walker and Ni, 2011)."""

from collections import deque

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link

_DEPTH = 10  # earlier iterates that are kept
_REGULARIZATION = 1e-10  # of the least-squares problem, scaled to a unit diagonal


class Anderson:
    """Holds the latest values of g, each with the part of g(z) − z that is to vanish."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._history: deque[tuple[Array, Array]] = deque(maxlen=_DEPTH + 1)

    def add(self, image: Array, residual: Array) -> None:
        self._history.append((image, residual))

    def restart(self, keep: int = 0) -> None:
        while len(self._history) > keep:
            self._history.popleft()

    def extrapolate(self, scale: Array) -> Array | None:
        """The combination of the images whose residual, divided by `scale`, is least."""
        *earlier, (image, residual) = self._history
        if not earlier:
            return None
        lines = np.array([*((residual - r) / scale for _, r in earlier), residual / scale])
        lines = lines.reshape(len(lines), -1)
        gram = self._link.reduce((lines @ lines.T).ravel())[0].reshape(len(lines), -1)
        norms = np.sqrt(gram.diagonal()[:-1]) + 1e-150
        matrix = gram[:-1, :-1] / np.outer(norms, norms) + _REGULARIZATION * np.eye(len(norms))
        factors = np.linalg.solve(matrix, gram[:-1, -1] / norms) / norms
        return image - sum(c * (image - g) for c, (g, _) in zip(factors, earlier, strict=True))
