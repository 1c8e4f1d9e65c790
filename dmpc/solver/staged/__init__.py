"""The problem whose stages repeat along a horizon, and the compiled kernels that solve it."""
