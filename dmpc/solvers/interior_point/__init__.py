"""`newton`: an interior-point method for the problems on which dual gradient methods stall."""

from dmpc.linalg.kernels import prepare
from dmpc.solvers.interior_point.method import Newton

__all__ = ["Newton", "prepare"]
