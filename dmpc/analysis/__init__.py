"""Closed-loop simulation, horizon sweeps and plots."""
