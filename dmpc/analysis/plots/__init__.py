"""Matplotlib plots. Importing this package imports Matplotlib."""

from dmpc.analysis.plots.graph import plot_network
from dmpc.analysis.plots.signals import plot_plan

__all__ = ["plot_network", "plot_plan"]
