"""Sample periods, with python-control's conventions."""

import math
from numbers import Real
from typing import Any

import numpy as np


def period(dt: Any) -> float:
    """`dt` as `True`, 0 or a Python float."""
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    advice = "give the sample period, True for an unspecified one, or 0 for continuous time"
    if dt is None:
        raise ValueError(f"dt=None is ambiguous: {advice}")
    if not isinstance(dt, Real):
        raise TypeError(f"dt is {dt!r}: {advice}")
    if not 0 <= float(dt) < math.inf:
        raise ValueError(f"dt is {dt!r}: {advice}")
    return float(dt) or 0


def common_period(where: str, network: float, system: Any) -> float:
    """The period of a network that takes in a python-control system with period `system`."""
    if system is None:
        raise ValueError(f"{where}: its dt=None is ambiguous; build the system with dt={network}")
    system = period(system)
    if network and not system:
        raise ValueError(
            f"{where}: it is continuous, but the network has dt={network}; sample it first, or "
            "build Network(dt=0) and call net.sample(dt)"
        )
    if network and (network is True or system is True):
        return system if network is True else network
    if not math.isclose(network, system, rel_tol=1e-7):
        raise ValueError(
            f"{where}: its period is dt={system}, but the network has dt={network}; "
            "sample all subsystems with one period"
        )
    return network
