"""Distributed model predictive control for networks of linear subsystems."""

from dmpc.distributed.link import CommunicationError
from dmpc.model.network import Network
from dmpc.model.parts import Soft
from dmpc.solver.status import Status

__all__ = [
    "CommunicationError",
    "Network",
    "Soft",
    "Status",
]
