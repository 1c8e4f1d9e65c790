"""Matplotlib plots. Import these modules only when a plot is asked for."""

from typing import Any

from dmpc.mpc import views


def plot_plan(plan: Any, subsystems: Any = None, **more: Any) -> Any:
    return views.plot(plan, subsystems, *map(more.get, ("signals", "run", "step", "ax")))
