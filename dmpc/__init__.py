"""Distributed model predictive control for networks of linear subsystems."""

from dmpc.analysis.run import Run
from dmpc.analysis.simulate import simulate
from dmpc.analysis.sweep import Sweep
from dmpc.analysis.tune import tune_horizon
from dmpc.distributed.link import CommunicationError
from dmpc.model.network import Network
from dmpc.model.parts import Soft
from dmpc.mpc.controller import MPC
from dmpc.mpc.observer import Observer
from dmpc.mpc.plan import Plan, SolveError, SolveWarning
from dmpc.mpc.steady import steady_state
from dmpc.mpc.terminal import design_terminal
from dmpc.solver.costs import LocalCost, Logistic, Quadratic
from dmpc.solver.problem import Problem
from dmpc.solver.result import Result
from dmpc.solver.solve import solve
from dmpc.solver.status import Status

__version__ = "0.1.0"

__all__ = [
    "MPC",
    "CommunicationError",
    "LocalCost",
    "Logistic",
    "Network",
    "Observer",
    "Plan",
    "Problem",
    "Quadratic",
    "Result",
    "Run",
    "Soft",
    "SolveError",
    "SolveWarning",
    "Status",
    "Sweep",
    "design_terminal",
    "simulate",
    "solve",
    "steady_state",
    "tune_horizon",
]
