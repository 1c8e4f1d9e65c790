"""Matplotlib plots. Importing this package imports Matplotlib."""

from dmpc.display.plots.graph import plot_network
from dmpc.display.plots.signals import plot_plan

__all__ = ["plot_network", "plot_plan"]
