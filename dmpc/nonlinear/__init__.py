"""Nonlinear networks: their next state, and sequential quadratic programming over a horizon."""
