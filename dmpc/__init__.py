"""Distributed model predictive control for networks of linear subsystems."""

from importlib import import_module
from typing import Any

_HOMES = {
    "CommunicationError": "distributed.link",
    "Network": "model.network",
    "Soft": "model.parts",
    "Status": "solver.status",
    "Problem": "solver.problem",
    "Quadratic": "solver.costs",
    "Logistic": "solver.costs",
    "LocalCost": "solver.costs",
    "Result": "solver.result",
    "solve": "solver.solve",
    "MPC": "mpc.controller",
    "Plan": "mpc.plan",
    "SolveError": "mpc.plan",
    "SolveWarning": "mpc.plan",
    "Observer": "mpc.observer",
    "steady_state": "mpc.steady",
    "design_terminal": "mpc.terminal",
    "simulate": "analysis.simulate",
    "Run": "analysis.run",
    "tune_horizon": "analysis.tune",
    "Sweep": "analysis.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"dmpc.{_HOMES[name]}"), name)
