"""Distributed model predictive control for networks of coupled subsystems."""

from dmpc.agents.agent import Agent
from dmpc.agents.ensemble import Agents
from dmpc.agents.links import Links
from dmpc.comm.link import CommunicationError
from dmpc.design.steady import steady_state
from dmpc.design.terminal import design_terminal
from dmpc.dynamics.term import DynamicsError
from dmpc.estimation.observer import Observer
from dmpc.model.network import Network
from dmpc.model.parts import Soft
from dmpc.mpc.controller import MPC
from dmpc.mpc.plan import Plan, SolveError, SolveWarning
from dmpc.problem.problem import Problem
from dmpc.problem.result import Result
from dmpc.problem.solve import solve
from dmpc.qp.costs import LocalCost, Logistic, Quadratic
from dmpc.qp.status import Status
from dmpc.simulation.run import Run
from dmpc.simulation.simulate import simulate
from dmpc.simulation.sweep import Sweep
from dmpc.simulation.tune import tune_horizon

__version__ = "0.1.0"

__all__ = [
    "MPC",
    "Agent",
    "Agents",
    "CommunicationError",
    "DynamicsError",
    "Links",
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
