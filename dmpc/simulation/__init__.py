"""Closed loops and horizon sweeps."""
