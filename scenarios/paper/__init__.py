"""The experiments of Necoara and Nedelcu, "On linear convergence of a distributed dual gradient
algorithm for linearly constrained separable convex problems" (2013).
"""

from scenarios.paper.problems import random_problem
from scenarios.paper.report import main

__all__ = ["main", "random_problem"]
