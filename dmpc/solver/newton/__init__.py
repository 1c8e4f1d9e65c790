"""`newton`: an interior-point method for the problems on which dual gradient methods stall."""

from dmpc.solver.newton.kernels import prepare
from dmpc.solver.newton.method import Newton

__all__ = ["Newton", "prepare"]
