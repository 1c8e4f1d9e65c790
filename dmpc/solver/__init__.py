"""Solvers for separable convex problems. They know nothing of networks or controllers."""
