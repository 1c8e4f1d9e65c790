"""Preconditioned conjugate gradients on the dual function."""
